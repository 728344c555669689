"""Clocks in pieces, with pieces missing, or one for each channel."""

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, times, written

FRAME = plant(200, start="2024-03-14 22:00")


def stamped(pattern, frame=FRAME, header="time,flow,heat\n"):
    rows = zip(frame["time"].dt.strftime(pattern), frame["flow"], frame["heat"], strict=True)
    return header + "".join(f"{time},{flow},{heat}\n" for time, flow, heat in rows)


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("Year,DOY,MST", "%Y,%j,%H%M"),
        ("Year,Day,HHMM", "%Y,%j,%H%M"),
        ("Year,DOY,Hour", "%Y,%j,%H%M"),
        ("year,month,day,CET", "%Y,%m,%d,%H%M%S"),
        ("Date,EST", "%Y-%m-%d,%H%M"),
    ],
)
def test_the_time_of_day_is_known_by_how_it_counts(tmp_path, names, pattern):
    path = written(tmp_path, stamped(pattern, header=f"{names},flow,heat\n"))
    assert_reads_as(read(path), FRAME)
    assert_reads_as(read(path, time=names), FRAME)


def test_a_channel_after_the_date_is_no_time_of_day(tmp_path):
    frame = plant(step="6h").assign(flow=np.arange(50) % 7)
    assert read(written(tmp_path, stamped("%Y-%m-%d", frame))).channels == ("flow", "heat")


@pytest.mark.parametrize(
    "pattern",
    ["%Y,%m,%d,%H,%M", "%Y,%j,%m,%d,%H,%M", "%Y,%j,%H%M", "%Y,%j,%H,%M", "%d,%m,%Y,%H,%M", "%y,%m,%d,%H,%M"],
)
def test_date_parts_need_no_header(tmp_path, pattern):
    path = written(tmp_path, stamped(pattern, header=""))
    table = read(path)
    np.testing.assert_array_equal(table.time, FRAME["time"])
    np.testing.assert_array_equal(table.values, FRAME[["flow", "heat"]])
    every_column = [str(number) for number in range(pattern.count(",") + 3)]
    assert read(path, every_column).time is None


@pytest.mark.parametrize("pattern", ["%m/%d  %H:%M:%S", "%d-%m %H:%M", "%d.%m. %H:%M", "%b %d %H:%M:%S"])
def test_dates_with_no_year_take_the_titles_and_pass_new_year(tmp_path, monkeypatch, pattern):
    monkeypatch.setattr("tsad.io.formats.delimited._PIECE_BYTES", 500)
    frame = plant(120, start="2023-12-30", step="1h")
    text = stamped(pattern, frame, "Started: 30 Dec 2023\n\ntime,flow,heat\n")
    assert_reads_as(read(written(tmp_path, text)), frame)


def test_date_parts_need_no_year(tmp_path):
    frame = plant(99, start="2001-12-30", step="1h")
    assert_reads_as(read(written(tmp_path, stamped("%m,%d,%H", frame, "month,day,hour,flow,heat\n"))), frame)


@pytest.mark.parametrize("year", [2023, 2024])
def test_dates_with_no_year_have_no_gap_in_february(tmp_path, year):
    table = read(written(tmp_path, stamped("%m/%d %H:%M", plant(99, start=f"{year}-02-27", step="1h"))))
    assert set(np.diff(table.time)) == {np.timedelta64(1, "h")}


@pytest.mark.parametrize("form", [None, "%d/%m/%Y %H:%M:%S"])
def test_24_o_clock_is_the_next_midnight(tmp_path, form):
    text = "time,flow\n14/03/2024 23:00:00,1.5\n14/03/2024 24:00:00,2.5\n15/03/2024 01:00:00,3.5\n"
    expected = times("2024-03-14T23", "2024-03-15T00", "2024-03-15T01")
    np.testing.assert_array_equal(read(written(tmp_path, text), time_format=form).time, expected)


@pytest.mark.parametrize(("name", "month"), [("f\ufffdvr.", 2), ("ao?t", 8), ("dÃ©c", 12), ("M\ufffdrz", 3)])
def test_a_month_may_have_lost_its_accent(tmp_path, name, month):
    text = "time;flow\n" + "".join(f"{day}-{name}-2024 06:00;1,5\n" for day in (20, 21))
    assert read(written(tmp_path, text)).time[0] == pd.Timestamp(2024, month, 20, 6)


def test_a_time_format_that_fits_nothing_is_refused(tmp_path):
    path = written(tmp_path, stamped("%d/%m/%Y %H:%M", header="logged,flow,heat\n"))
    for time in (None, "logged"):
        assert "'14/03/2024 22:00' in column 'logged'" in refusal(path, time_format="%Y%m%d", time=time)
    assert "--time-format 'ms'" in refusal(FRAME[["flow", "heat"]], time_format="ms")


def test_a_models_time_format_leaves_plain_times_alone(tmp_path):
    for data in (FRAME, written(tmp_path, FRAME.to_csv(index=False))):
        assert_reads_as(read(data, ["flow", "heat"], time_format="%d.%m.%Y %H%M"), FRAME)
    assert read(FRAME[["flow", "heat"]], ["flow", "heat"], time_format="%d.%m.%Y").time is None


@pytest.mark.parametrize(
    "names", ["X_Value,a,X_Value,b", "t1,a,t2,b", "a time,a,b time,b", "Time (s),a,Time (s),b"]
)
def test_a_time_column_for_each_channel_is_no_channel(tmp_path, names):
    rows = "".join(f"{n / 4},{n % 3}.5,{n / 4},{n % 5}.5\n" for n in range(40))
    table = read(written(tmp_path, f"Step,0.25,Step,0.25\n***End***,,,\n{names}\n{rows}"))
    assert (table.channels, table.plan.step) == (("a", "b"), 0.25)


def test_channels_with_their_own_elapsed_times_are_aligned(tmp_path):
    rows = "".join(f"{n * 100},{n}.5,{n * 200},{-n}.5\n" for n in range(40))
    table = read(written(tmp_path, f"Time (ms),a,Time (ms),b\n{rows}"))
    np.testing.assert_array_equal(table.values[:3], [[0.5, 0.5], [1.5, np.nan], [2.5, -1.5]])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_the_step_is_that_of_the_rows_that_are_kept(tmp_path, zone):
    frame = pd.concat([plant(1500, "2024-03-01", "2min"), plant(300, "2024-03-04", "1min")])
    path = written(tmp_path, frame.to_csv(index=False))
    assert read(path, start="2024-03-04", zone=zone).plan.step == 60
    assert read(path, end="2024-03-03", zone=zone).plan.step == 120
    assert read(frame[-700:], start="2024-03-04", zone=zone).plan.step == 60


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "%b %e %H:%M:%S"),
        ("time flow heat", "%b %e %H:%M:%S"),
        ("date time flow heat", "%b %d %H:%M"),
        ("month day time flow heat", "%b %d %H:%M:%S"),
        ("time flow heat", "%d %b %Y %H:%M:%S"),
        ("time flow heat", "%B %d, %Y %I:%M:%S %p"),
        ("time flow heat", "%a %b %e %H:%M:%S %Y"),
    ],
)
def test_a_time_that_spaces_cut_into_words_is_one_clock(tmp_path, header, form):
    frame = plant(1500, start="2001-03-09 06:00")
    lines = [f"{time:{form}} {flow} {heat}" for time, flow, heat in frame.itertuples(index=False)]
    table = read(written(tmp_path, "\n".join([header, *lines, ""]).lstrip()))
    assert_reads_as(table, frame if header else frame.rename(columns={"flow": "3", "heat": "4"}))


@pytest.mark.parametrize("reading", [{}, {"time": "date"}, {"time": "date", "series": "site"}])
@pytest.mark.parametrize("order", ["site", "date"])
def test_in_a_daily_fleet_the_column_after_the_date_is_no_hour(reading, order):
    days = plant(60, "2024-03-14", "1D").rename(columns={"time": "date"})
    parts = [days.assign(flow=days["flow"] / 10 + 12 * site, site=site) for site in (0, 1)]
    frame = pd.concat(parts).sort_values(order, kind="stable")
    for columns in (["date", "flow", "heat", "site"], ["date", "site", "flow", "heat"]):
        plan = read(frame[columns], **reading).plan
        assert (plan.time_column, plan.channels) == ("date", ("flow", "heat"))


@pytest.mark.parametrize("days", [0.25, 0.5, 7])
def test_spreadsheet_dates_may_be_a_round_step_apart(days):
    table = read(plant().assign(time=45_365 + days * np.arange(50)))
    assert (table.time[0], table.plan.step) == (np.datetime64("2024-03-14"), days * 86_400)
    assert read(plant().assign(time=days * np.arange(50))).plan.step == days


def test_whole_numbers_that_could_be_days_or_seconds_are_asked_about():
    frame = plant().assign(time=45_365 + np.arange(50))
    assert "--time-format excel" in refusal(frame)
    assert [read(frame, time_format=form).plan.step for form in ("excel", "number")] == [86_400, 1]


@pytest.mark.parametrize("name", ["time", "t", "", "Reading Date"])
@pytest.mark.parametrize(("step", "decimals"), [("1min", 5), ("15min", 5), ("1h", 3)])
def test_spreadsheet_dates_may_be_rounded(tmp_path, name, step, decimals):
    frame = plant(100, step=step)
    days = ((frame["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).round(decimals)
    table = read(written(tmp_path, frame.assign(time=days).to_csv(index=False, header=[name, "a", "b"])))
    assert np.abs(table.time - frame["time"]).max() < pd.Timedelta("1D") / 10**decimals


@pytest.mark.parametrize("step", [0.002, 0.1, 0.1003, 2])
def test_seconds_since_midnight_are_no_spreadsheet_dates(step):
    assert read(plant().assign(time=45_365 + step * np.arange(50))).plan.step == pytest.approx(step)


@pytest.mark.parametrize(
    ("names", "pattern", "step"),
    [
        ("date,HH", "%Y-%m-%d", "1D"),
        ("date,Time (h)", "%Y-%m-%d", "1D"),
        ("year,month,day,hr", "%Y,%m,%d", "1D"),
        ("year,month,day,hour,min", "%Y,%m,%d,%H", "1h"),
    ],
)
def test_a_reading_may_be_named_like_a_part_of_the_time(tmp_path, names, pattern, step):
    frame = plant(60, "2024-03-14", step)
    frame["flow"] = (frame["flow"] / 4).round(2)
    table = read(written(tmp_path, stamped(pattern, frame, f"{names},heat\n")))
    assert_reads_as(table, frame.rename(columns={"flow": names.split(",")[-1]}))
