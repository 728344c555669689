import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import plant, read, refusal, times, written

TIME = pd.date_range("2024-03-14 11:58", periods=5, freq="1min")
SECONDS = (TIME - pd.Timestamp(0)).total_seconds().astype(int)


def column(folder, cells, name="time"):
    return written(
        folder, f"{name};flow\n" + "".join(f"{cell};{index % 3}.5\n" for index, cell in enumerate(cells))
    )


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%Y/%m/%d %H:%M",
            "%d.%m.%y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%Y %H:%M:%S.000",
            "%Y%m%dT%H%M%S",
        ),
        *("%b %d, %Y @ %H:%M:%S.000", "%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M"),
        *(
            "%Y-%m-%d_%H-%M-%S",
            "%Y年%m月%d日 %H:%M",
            "%d. März %Y %H:%M",
            "%Y-%m-%d %H:%M:%S,000",
            "%H:%M %d/%m/%Y",
        ),
        *("%B %dth, %Y at %I:%M%p", "%Y-%m-%d %H:%M:%S UTC", " %Y-%m-%d  %H:%M ", "%Y-%m-%d-%H.%M.%S.%f"),
    ],
)
def test_written_times(tmp_path, form):
    np.testing.assert_array_equal(read(column(tmp_path, [time.strftime(form) for time in TIME])).time, TIME)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("Date;Time", "%d/%m/%Y;%H.%M.%S"),
        ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ("Time;Date", "%I:%M %p;%m/%d/%y"),
        ("date;time", "%Y%m%d;%H%M"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
    ],
)
def test_times_in_several_columns(tmp_path, name, form):
    table = read(column(tmp_path, TIME.strftime(form), name))
    np.testing.assert_array_equal(table.time, TIME)
    assert table.channels == ("flow",)


@pytest.mark.parametrize(
    "numbers",
    [SECONDS, SECONDS * 1000, SECONDS * 10**6, SECONDS * 10**9, SECONDS * 1.0, SECONDS / 86_400 + 25_569],
)
def test_epochs_and_spreadsheet_dates(tmp_path, numbers):
    np.testing.assert_array_equal(read(column(tmp_path, numbers, "timestamp")).time, TIME)


def test_elapsed_time_is_a_plain_number(tmp_path):
    table = read(column(tmp_path, [45_000, 45_010, 45_020], "Time (ms)"))
    assert (table.plan.clock, table.plan.step, table.time.tolist()) == (
        "number",
        0.01,
        [45_000, 45_010, 45_020],
    )
    table = read(column(tmp_path, ["23:59:58", "23:59:59", "00:00:00"]))
    assert table.time.tolist() == [86_398, 86_399, 86_400]
    table = read(written(tmp_path, "".join(f"{row / 360:.3f} {row % 7}\n" for row in range(400))))
    assert (table.channels, round(1 / table.plan.step)) == (("1",), 360)


def test_durations_and_temperatures_are_not_clocks():
    table = read(
        pd.DataFrame({"response_time": [1.0, 2, 3, 4], "T": [20.0, 21, 19, 20], "ramp": [0, 1, 2, 3]})
    )
    assert (table.channels, table.time) == (("response_time", "T", "ramp"), None)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M"])
@pytest.mark.parametrize(("rows", "step"), [(60, "1h"), (1500, "1min"), (2000, "10min")])
def test_day_and_month_are_told_apart_once_for_the_column(tmp_path, form, rows, step):
    time = pd.date_range("2024-02-01", periods=rows, freq=step)
    np.testing.assert_array_equal(read(column(tmp_path, time.strftime(form))).time, time)


def test_monthly_rows_are_not_taken_for_days_of_january(tmp_path):
    time = pd.date_range("2020-01-01", periods=40, freq="MS")
    np.testing.assert_array_equal(read(column(tmp_path, time.strftime("%d/%m/%Y"))).time, time)


def test_one_doubtful_day_needs_the_flag_or_its_neighbours(tmp_path):
    path = column(tmp_path, ["01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:02"])
    assert "--date-order" in refusal(path)
    assert read(path, date_order="mdy").time[0] == times("2024-01-02T10:00")
    written(tmp_path, path.read_text().replace("01/02", "02/02"), "next.csv")
    assert read(tmp_path, continuous=True).time[0] == times("2024-02-01T10:00")


def test_a_column_that_changes_its_order_is_refused(tmp_path):
    assert "--date-order" in refusal(
        column(tmp_path, ["13/02/2024", "14/02/2024", "02/15/2024", "16/02/2024"])
    )


def test_offsets_become_utc(tmp_path):
    for cells in (
        ["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00"],
        ["27.10.2024 02:30 CEST", "27.10.2024 02:00 CET"],
    ):
        table = read(column(tmp_path, cells))
        np.testing.assert_array_equal(table.time, times("2024-10-27T00:30", "2024-10-27T01:00"))
        assert table.plan.zone == "+02:00"
    table = read(plant().set_index("time").tz_localize("Asia/Tokyo"))
    assert (table.plan.zone, table.time[0]) == ("Asia/Tokyo", np.datetime64("2024-03-13T21:00"))


def test_an_unknown_form_names_the_flag_that_reads_it(tmp_path):
    path = column(tmp_path, TIME.strftime("%Yd%j/%H%M"))
    assert "--time-format" in refusal(path)
    np.testing.assert_array_equal(read(path, time_format="%Yd%j/%H%M").time, TIME)
    assert read(path, time="none").time is None


def test_an_hour_is_not_taken_for_a_missing_year(tmp_path):
    table = read(column(tmp_path, TIME.strftime("%b %d %H:%M:%S")))
    assert list(pd.DatetimeIndex(table.time).strftime("%Y %m %d %X")) == list(TIME.strftime("2001 %m %d %X"))


def test_a_row_without_a_time_keeps_its_place_and_loses_its_readings(tmp_path, caplog):
    table = read(column(tmp_path, ["2024-03-14", "", "2024-03-16", "2024-0#-17", "2024-03-18"]))
    np.testing.assert_array_equal(table.time, times(*(f"2024-03-{day}" for day in (14, 14, 16, 16, 18))))
    assert np.isnan(table.values).all(1).tolist() == [False, True, False, True, False]
    assert "2 rows with no time" in caplog.text


def test_the_clock_that_ticks_is_chosen():
    frame = plant().rename(columns={"time": "measured"})
    frame.insert(0, "Date", pd.Timestamp("2024-05-01 12:00"))
    assert (read(frame).plan.time_column, read(frame).plan.left_out) == ("measured", {"Date": "another time"})
