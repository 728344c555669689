"""The habits of particular exporters, each checked against the table that it was written from."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions

HOURLY = plant(40, step="1h")
ROW = "{t},{a},{b}"


def lines(row, frame=HOURLY):
    return "".join(row.format(t=t, a=a, b=b, i=i) + "\n" for i, t, a, b in frame.itertuples())


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,flow,heat", "{t:%Y%m%d:%H%M},{a},{b}"),
        ("time,flow,heat", "{t:%d%b%Y:%H:%M:%S},{a},{b}"),
        ("time,flow,heat", "DT#{t:%Y-%m-%d-%H:%M:%S},{a},{b}"),
        ("time,flow,heat", "{t:%Y_%m_%d_%H_%M_%S},{a},{b}"),
        ("time,flow,heat", "{t} Europe/London,{a},{b}"),
        ("time,flow,heat", "{t},+ {a},+  {b}"),
        ("time,flow,heat", "{t},{a}D+00,{b}D+00"),
        ("Date,Time,flow,heat", "{t:%Y-%m-%d,%H:%M - %H}:59,{a},{b}"),
        ("Date,Time,flow,heat", "{t:%d.%m.%Y},{t.hour}:0:0.000,{a},{b}"),
        ("Date,Time,AM/PM,flow,heat", "{t:%m/%d/%Y,%I:%M:%S,%p},{a},{b}"),
        ("Date Time flow heat", "{t:%m/%d/%Y %I:%M:%S %p} {a} {b}"),
        ("Date Time AM/PM flow heat", "{t:%m/%d/%Y %I:%M:%S %p} {a} {b}"),
        ("Date,Hour Ending,flow,heat", "{t:%m/%d/%Y,%H},{a},{b}"),
        ("YY MM DD hh flow heat", "{t:%y %m %d %H} {a} {b}"),
        ("year,doy,hour,flow,heat", "{t:%Y,%j,%H},{a},{b}"),
        ("YYYYMMDD,HH,flow,heat", "{t:%Y%m%d,%H},{a},{b}"),
        ("site_no,time,Millitm,flow,F_flow,heat,heat code", "164,{t},0,{a},0,{b},1"),
        ("flow heat UTC", "{a} {b} {t}"),
        ("TIMESTAMP_START,TIMESTAMP_END,flow,heat", "{t:%Y%m%d%H%M,%Y%m%d%H}59,{a},{b}"),
        ("X,time,flow,flow quality,heat", "{i},{t},{a},192,{b}"),
        ("STATIONS_ID;MESS_DATUM;QN_9;flow;heat", "44;{t:%Y%m%d%H};3;{a};{b}"),
        ("Number,Date&Time,ms,flow,heat", "{i},{t},0,{a},{b}"),
        ('"time,flow,heat"', '"{t},{a},{b}"'),
        ("time,measurement,field,host,value", "{t},s,f,flow,{a}\n{t},s,f,heat,{b}"),
        ("VarName;TimeString;VarValue", "flow;{t};{a}\nheat;{t};{b}\n$RT_OFF$;{t};0"),
        (",_time,_value,_field", ",{t},{a},flow\n#datatype,dateTime,double,string\n,{t},{b},heat"),
    ],
)
def test_exporters_give_the_same_table(tmp_path, head, row):
    assert_reads_as(read(written(tmp_path, f"{head}\n{lines(row)}")), HOURLY)


@pytest.mark.parametrize(
    ("form", "morning", "afternoon"), [("%I:%M %p", "a. m.", "p. m."), ("%p %I:%M", "오전", "오후")]
)
def test_halves_of_the_day_in_other_languages(tmp_path, form, morning, afternoon):
    text = lines(f"{{t:%Y-%m-%d {form}}},{{a}},{{b}}").replace("AM", morning).replace("PM", afternoon)
    assert_reads_as(read(written(tmp_path, "time,flow,heat\n" + text)), HOURLY)


def test_a_header_may_have_a_time_of_its_own(tmp_path):
    frame = plant(30, "2024-03-14 12:45")
    head = "Linux 6.1 (web)\n\n12:44:00 PM  CPU  flow  heat\n"
    table = read(written(tmp_path, head + lines("{t:%I:%M:%S %p}  all  {a}  {b}", frame)))
    assert table.channels == ("flow", "heat")
    np.testing.assert_array_equal(table.time, 45_900 + 60 * np.arange(30))


def test_a_date_written_once_holds_for_the_rows_below(tmp_path):
    dates = HOURLY["time"].dt.strftime("%Y-%m-%d")
    report = HOURLY.assign(time=HOURLY["time"].dt.strftime("%H:%M"))
    report.insert(0, "date", dates.mask(dates.duplicated()))
    table = read(written(tmp_path, report.to_csv(index=False)))
    assert_reads_as(table, HOURLY)
    assert table.plan.step == 3600


@pytest.mark.parametrize(
    "head", ["flow Time,flow,heat Time,heat", "Time,flow,Time,heat", "flow,Value,heat,Value"]
)
def test_tags_with_their_own_times_are_matched_by_time(tmp_path, head):
    later = HOURLY[5:].reset_index(drop=True)
    pairs = pd.concat([HOURLY[["time", "flow"]], later[["time", "heat"]]], axis=1)
    table = read(written(tmp_path, f"{head}\n{pairs.to_csv(index=False, header=False)}"))
    assert_reads_as(table, HOURLY.assign(heat=HOURLY["heat"].mask(HOURLY.index < 5)))


def test_an_unrelated_second_time_makes_no_pairs(tmp_path):
    text = "time,flow,serviced,heat\n" + lines("{t},{a},2023-01-15,{b}")
    assert_reads_as(read(written(tmp_path, text)), HOURLY)


def test_units_that_change_with_size_are_converted(tmp_path):
    text = "traffic,delay\n900 kB/s,250 ms\n950 kB/s,1.5 s\n1.2 MB/s,300 ms\n"
    np.testing.assert_allclose(read(written(tmp_path, text)).values, [[900, 250], [950, 1500], [1200, 300]])


@pytest.mark.parametrize("cut", ["2024-03-1", "2024-03-15 2"])
def test_a_line_cut_within_its_time_is_skipped(tmp_path, caplog, cut):
    assert_reads_as(read(written(tmp_path, "time,flow,heat\n" + lines(ROW) + cut)), HOURLY)
    assert cut in caplog.text


def test_a_number_cut_short_is_missing(tmp_path):
    table = read(written(tmp_path, "time,flow,heat\n" + lines(ROW) + "2024-03-15 22:00:00,5"))
    assert len(table) == 41
    assert np.isnan(table.values[-1]).all()


@pytest.mark.parametrize(("time", "stamp"), [("time,", "{t},"), ("", "")])
def test_a_second_header_that_moves_columns_is_refused(tmp_path, time, stamp):
    first, second = lines(stamp + "{a},{b}", HOURLY[:35]), lines(stamp + "{b},{a}", HOURLY[35:])
    assert "split the file" in refusal(
        written(tmp_path, f"{time}flow,heat\n{first}{time}heat,flow\n{second}")
    )


def test_rows_above_a_longer_header_are_never_dropped_silently(tmp_path):
    first, second = lines("{t},{a}", HOURLY[:15]), lines(ROW, HOURLY[15:])
    table = read(written(tmp_path, f"time,flow\n{first}time,flow,heat\n{second}"))
    assert_reads_as(table, HOURLY.assign(heat=HOURLY["heat"].mask(HOURLY.index < 15)))
    assert "columns change" in refusal(written(tmp_path, f"time,heat\n{first}time,flow,heat\n{second}"))


def test_merged_cells_name_every_column_below_them(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "Pump 1", None, "Pump 2", None])
    book.active.append([None, "Flow", "Heat", "Flow", "Heat"])
    for time, flow, heat in HOURLY.itertuples(index=False):
        book.active.append([time, flow, heat, flow, heat])
    book.save(tmp_path / "report.xlsx")
    assert read(tmp_path / "report.xlsx").channels == tuple(
        f"Pump {number} {name}" for number in (1, 2) for name in ("Flow", "Heat")
    )


def test_short_json_lists_become_channels(tmp_path):
    text = "".join(json.dumps({"axes": [row, -row]}) + "\n" for row in (0.5, 1.5))
    table = read(written(tmp_path, text, "data.jsonl"))
    assert table.channels == ("axes.0", "axes.1")
    assert table.values.tolist() == [[0.5, -0.5], [1.5, -1.5]]


def test_a_stray_space_within_a_label_is_ignored(tmp_path):
    path = written(tmp_path, "flow,Normal/Attack\n1.5,Normal\n2.5,A ttack\n")
    assert read(path, label="Normal/Attack").label.tolist() == [False, True]


def test_a_long_table_of_several_assets_is_pointed_out(tmp_path, caplog):
    caplog.set_level("INFO")
    table = read(written(tmp_path, "time,host,tag,value\n" + lines("{t},a,flow,{a}\n{t},b,flow,{b}")))
    assert table.channels == ("a flow", "b flow")
    assert "--series" in caplog.text


def test_daily_files_lend_their_date_order_to_the_users_times(tmp_path):
    for day in (1, 2, 3):
        rows = lines("{t:%d/%m/%Y %H:%M},{a},{b}", plant(24, f"2024-02-0{day}", "1h"))
        written(tmp_path, "time,flow,heat\n" + rows, f"{day}.csv")
    recordings = open_recordings(tmp_path, ReadOptions.of(start="03/02/2024"))
    assert [sum(map(len, each.chunks())) for each in recordings] == [0, 0, 24]


@pytest.mark.parametrize(
    ("names", "first"),
    [
        ([f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)], "00:00"),
        ([f"{hour % 12 or 12}:00 {'AP'[hour // 12]}M" for hour in range(24)], "00:00"),
        ([f"{hour % 24}:00" for hour in range(1, 25)], "01:00"),
        ([f"HE{hour:02}" for hour in range(1, 25)], "00:00"),
        ([str(hour) for hour in range(1, 25)], "00:00"),
        ([f"kWh {hour:02}:00" for hour in range(24)], "00:00"),
        ([f"{hour:02}-{hour + 1:02}" for hour in range(24)], "00:00"),
        ([f"{hour % 12 or 12} {'AP'[hour // 12]}M" for hour in range(24)], "00:00"),
    ],
    ids=["intervals", "halves", "ends", "hours ending", "numbers", "with a unit", "hours", "whole hours"],
)
def test_a_row_for_each_day_gives_one_channel(tmp_path, names, first):
    frame = plant(24 * 5, f"2024-03-14 {first}", "1h")[["time", "flow"]].rename(columns={"flow": "value"})
    days = pd.DataFrame(frame["value"].to_numpy().reshape(-1, 24), columns=names).assign(Total=1.5)
    days.insert(0, "Day", pd.date_range("2024-03-14", periods=5))
    path = written(tmp_path, days.to_csv(index=False) + "Total" + ",1" * 25 + "\n")
    for data in (days, path):
        assert_reads_as(read(data), frame)
    assert read(path, names).channels == tuple(names)
    meters = pd.concat([days.assign(meter=name) for name in "ab"])[["meter", *days]]
    assert read(meters).channels == ("a", "b")
    for month in (3, "Mar"):
        parted = days.assign(Day=range(14, 19), Month=month, Year=2024)[["Day", "Month", "Year", *names]]
        for data in (parted, written(tmp_path, parted.to_csv(index=False) + "Total,," + ",1" * 24 + "\n")):
            assert_reads_as(read(data), frame)


def test_a_day_may_have_several_quantities_flags_and_a_key_at_its_end():
    values = np.random.default_rng(0).normal(size=(2, 5, 48))
    days = {"Date": 45_365 + np.arange(5)}
    for at in range(48):
        days |= {f"kWh {at // 2}:{at % 2 * 3}0": values[0, :, at], f"{at // 2}:{at % 2 * 3}0 Flag": "A"}
        days |= {f"kvarh {at // 2}:{at % 2 * 3}0": values[1, :, at]}
    table = read(pd.concat([pd.DataFrame(days | {"Meter": name}) for name in "ab"]))
    assert (table.channels, table.plan.series, table.plan.step) == (("kWh", "kvarh"), "Meter", 1800)
    np.testing.assert_array_equal(table.chunks[0].values, values.reshape(2, -1).T)


def test_numbered_columns_are_intervals_only_under_the_names_of_such():
    def days(prefix, count):
        frame = pd.DataFrame(np.ones((5, count)), columns=[f"{prefix}{at + 1}" for at in range(count)])
        return frame.assign(day=pd.date_range("2024-03-14", periods=5))

    tables = days("kWh_", 48), days("P", 48), days("P", 24), days("T", 48)
    assert [len(read(each).channels) for each in tables] == [1, 1, 24, 48]


def test_a_column_for_each_day_is_refused(tmp_path):
    head = ",".join(["Time", *pd.date_range("2024-03-14", periods=4).astype(str)])
    path = written(tmp_path, f"{head}\n" + lines("{t:%H:%M},{a},{b},{a},{b}", HOURLY[:12]))
    assert "each column is a day" in refusal(path)
    assert len(read(path, tag="none").channels) == 4


def test_rows_of_properties_may_have_no_label_or_stand_over_a_counter(tmp_path):
    assert_reads_as(read(written(tmp_path, "time,flow,heat\n,1001,1002\n,l/s,K\n" + lines(ROW))), HOURLY)
    table = read(written(tmp_path, "Index,flow,heat\nUnit,l/s,K\nRange,100,200\n" + lines("{i},{a},{b}")))
    assert (table.channels, len(table)) == (("flow", "heat"), 40)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (",Time,1,2\nS/N,,111,111\nType,,XL-20,XL-20\nProperty,,flow,heat", "{i},{t},{a},{b}"),
        ("Time,1,2\nSerial,111,112\nName,flow,heat\nUnit,l/s,K", ROW),
        ("time,flow,heat\n" + "Low limit,0,0\nHigh limit,99,99\n" * 6 + "Description,inlet,wall", ROW),
        ("Name,flow,heat\nType,REAL,INT\nAddress,100,104", ROW),
        (",north,north,north\ntime,flow,flow,heat\n,,quality,", "{t},{a},8,{b}"),
    ],
)
def test_rows_of_properties_name_the_channels_and_are_no_data(tmp_path, caplog, head, row):
    table = read(written(tmp_path, f"{head}\n{lines(row)}"))
    assert_reads_as(table, HOURLY)
    assert "skipped" not in caplog.text


@pytest.mark.parametrize(
    ("head", "row", "step"),
    [
        (
            "Name;flow;Name;heat\nType;REAL;Type;INT\nSampleTime[ms];1;SampleTime[ms];1\n",
            "{i};{a};{i};{b}",
            0.001,
        ),
        ("Kanal;flow;Kanal;heat\nTyp;REAL;Typ;INT", "{i};{a};{i};{b}", 1),
        ("Model,DL\nTraceName,flow,heat\nBlockSize,40,40\nVUnit,V,A\nHOffset,0,0", ",{a},{b}", None),
    ],
)
def test_a_header_of_keys_and_values(tmp_path, head, row, step):
    table = read(written(tmp_path, f"{head}\n{lines(row)}"))
    assert (table.channels, table.plan.step) == (("flow", "heat"), step)
    np.testing.assert_array_equal(table.values, HOURLY[["flow", "heat"]])


def test_an_instruments_overload_is_missing(tmp_path):
    table = read(written(tmp_path, "a,b\n+9.9E+37,1.5\n2.5,-9.90000000E+37\n9.91e37,3.4028235e38\n"))
    np.testing.assert_array_equal(table.values, [[np.nan, 1.5], [2.5, np.nan], [np.nan, np.nan]])


def test_a_unit_may_follow_an_exponent(tmp_path):
    table = read(written(tmp_path, "a\n+1.5E+00 VDC\n+9.9E+37 VDC\n-2.5E-01 VDC\n"))
    np.testing.assert_array_equal(table.values[:, 0], [1.5, np.nan, -0.25])


def test_a_time_written_once_holds_for_the_tags_below(tmp_path):
    assert_reads_as(read(written(tmp_path, "time,tag,value\n" + lines("{t},flow,{a}\n,heat,{b}"))), HOURLY)


def test_settings_at_the_side_of_the_rows_are_no_channels(tmp_path):
    side = ["Record Length,2500,", "Sample Interval,4e-06,", ",,", "Source,CH1,", "Probe Atten,10,"] + [
        ",,"
    ] * 45
    lines = [
        f"{notes},{4e-6 * at:.9f},{flow},"
        for at, (notes, flow) in enumerate(zip(side, plant()["flow"], strict=True))
    ]
    table = read(written(tmp_path, "\n".join(lines)))
    assert table.plan.step == pytest.approx(4e-6)
    np.testing.assert_array_equal(table.values, plant()[["flow"]])
    totals = pd.DataFrame({"": None, " ": ["Mean", "Max"], "Totals": [50.1, 61.2]})
    assert_reads_as(read(written(tmp_path, plant().join(totals).to_csv(index=False))), plant())


def test_a_first_column_that_counts_the_rows_is_no_channel_whatever_its_name(tmp_path):
    assert_reads_as(read(written(tmp_path, plant().to_csv(index_label="Fridge"))), plant())


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("flow_Q", 192, 0), ("flow.StatusCode", 0, 2**31), ("flow flag", "ok", "Bad")]
)
def test_a_code_that_plainly_says_bad_counts_under_any_name_of_a_quality(name, good, bad):
    table = read(plant().assign(**{name: [good] * 48 + [bad] * 2}))
    assert np.isnan(table.values).sum(axis=0).tolist() == [2, 0]


@pytest.mark.parametrize("form", ["Q{0}", "Value{0}", "T{1:02}{2:02}", "{1}h{2:02}", "kwh_{1:02}_{2:02}"])
def test_a_days_intervals_may_be_spelled_in_many_ways(form):
    names = [form.format(at + 1, at // 4, at % 4 * 15) for at in range(96)]
    frame = pd.DataFrame(np.arange(288.0).reshape(3, 96) / 7, columns=names)
    table = read(frame.assign(date=pd.date_range("2024-03-14", periods=3)))
    assert table.plan.step == 900
    np.testing.assert_array_equal(table.values[:, 0], np.arange(288) / 7)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,flow.v,flow.q,heat.v,heat.q", "{t},{a},true,{b},true"),
        ("id,v,q,t", "flow,{a},true,{t}\nheat,{b},true,{t}"),
    ],
)
def test_kepware_marks_a_bad_reading_as_false(tmp_path, head, row):
    table = read(written(tmp_path, f"{head}\n{lines(row).replace('true', 'false', 1)}"))
    np.testing.assert_array_equal(
        table.values, HOURLY[["flow", "heat"]].mask(np.arange(80).reshape(40, 2) == 0)
    )


def test_a_delay_in_ms_is_a_channel(tmp_path):
    assert read(written(tmp_path, "time,ms,heat\n" + lines("{t},{a:.0f},{b}"))).channels == ("ms", "heat")


def test_a_row_of_units_scales_the_time(tmp_path):
    text = "Time,Channel A,Channel B\n(ms),(V),(mV)\n\n" + lines("{i}.5,{a},{b}")
    assert read(written(tmp_path, text)).plan.step == pytest.approx(1e-3)


def test_the_serial_number_of_a_reading_is_not_its_value(tmp_path):
    text = "metadata_id,state_id,state,time\n" + lines("11,{i}1,{a},{t}\n12,{i}2,{b},{t}")
    np.testing.assert_array_equal(read(written(tmp_path, text)).values, HOURLY[["flow", "heat"]])


def test_a_binary_file_is_called_so_below_a_long_header_of_text(tmp_path):
    readings = np.random.default_rng(0).integers(0, 4000, 4000, np.int16).tobytes()
    assert "binary" in refusal(written(tmp_path, b"channel,a,b\n" * 500 + readings))
