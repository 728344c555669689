"""Tables with more than one column of times."""

import logging

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written

FRAME = plant(200)
TIME, FLOW, HEAT = (FRAME[name] for name in FRAME)
LATER = TIME + pd.Timedelta("3h")
WITHIN = TIME - pd.to_timedelta(np.arange(200) * 7 % 60, "s")


def table_of(tmp_path, header, *columns, **dialect):
    rows = pd.concat(columns, axis=1).to_csv(index=False, header=False, **dialect)
    return written(tmp_path, f"{header}\n{rows}")


def assert_is_at(table, channel, time, values):
    column = table.values[:, table.channels.index(channel)]
    np.testing.assert_array_equal(table.time[np.isfinite(column)], time.to_numpy("datetime64[ns]"))
    np.testing.assert_array_equal(column[np.isfinite(column)], values)


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


@pytest.mark.parametrize("shift", ["3h", "20s"])
@pytest.mark.parametrize(
    "header", ["time_flow,flow,time_temp,temp", "T_time,T,P_time,P", "Time T,T,Time P,P", "one,a,other,b"]
)
def test_alternating_times_and_values_are_paired_whatever_their_names(tmp_path, header, shift):
    own = TIME + pd.Timedelta(shift)
    table = read(table_of(tmp_path, header, TIME, FLOW, own, HEAT))
    assert table.channels == tuple(header.split(",")[1::2])
    assert_is_at(table, table.channels[0], TIME, FLOW)
    assert_is_at(table, table.channels[1], own, HEAT)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Time,Flow,Head,Time,Temp", [TIME, FLOW, FLOW, LATER, HEAT]),
        ("Flow,first,Temp,second", [FLOW, TIME, HEAT, LATER]),
        (",first,Flow,second,Temp", [FRAME.index.to_series(), TIME, FLOW, LATER, HEAT]),
    ],
)
@pytest.mark.parametrize("form", [None, "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M"])
def test_a_time_may_serve_several_values_or_follow_its_own(tmp_path, header, columns, form):
    table = read(table_of(tmp_path, header, *columns, date_format=form))
    assert_is_at(table, "Flow", TIME, FLOW)
    assert_is_at(table, "Temp", LATER, HEAT)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("start,end,flow,heat", [TIME, LATER, FLOW, HEAT]),
        ("start,flow,end,heat", [TIME, FLOW, LATER, HEAT]),
        ("time,flow,time_of_max,heat", [TIME, FLOW, WITHIN, HEAT]),
        ("time,flow,flow_TMx,heat", [TIME, FLOW, WITHIN, HEAT]),
        ("time_utc,time_local,flow,heat", [TIME, LATER, FLOW, HEAT]),
        ("time,flow,copy,heat", [TIME, FLOW, TIME, HEAT]),
    ],
)
def test_bounds_and_times_of_extremes_are_left_out(tmp_path, caplog, header, columns):
    assert_reads_as(read(table_of(tmp_path, header, *columns)), FRAME)
    assert not warnings(caplog)


@pytest.mark.parametrize("channels", [None, ["flow", "heat"]])
def test_a_further_time_is_left_out_unless_it_is_named_as_a_channels_own(tmp_path, channels):
    columns = [TIME, LATER, FLOW, HEAT]
    assert_reads_as(read(table_of(tmp_path, "time,received,flow,heat", *columns), channels), FRAME)
    for header in ("time_flow,time_heat,flow,heat", "Time 1,Time 2,flow,heat"):
        assert "differ" in refusal(table_of(tmp_path, header, *columns), channels=channels)
    assert_reads_as(read(tmp_path / "data.csv", channels, time="Time 1"), FRAME)


def test_a_frame_is_paired_only_by_its_names():
    frame = FRAME.assign(other=LATER)[["time", "flow", "other", "heat"]]
    assert_reads_as(read(frame), FRAME)
    assert_is_at(
        read(frame.set_axis(["flow_time", "flow", "heat_time", "heat"], axis=1)), "heat", LATER, HEAT
    )


def test_a_named_or_ignored_time_undoes_the_pairs(tmp_path):
    path = table_of(tmp_path, "time,flow,received,heat", TIME, FLOW, LATER, HEAT)
    assert_reads_as(read(path, time="time"), FRAME)
    assert_reads_as(read(path, ignore="received"), FRAME)


def test_a_counter_of_running_time_stays_a_channel(tmp_path):
    seconds = FRAME.index.to_series() * 0.5
    path = table_of(tmp_path, "time,flow,run_time,heat", seconds, FLOW, seconds + 900, HEAT)
    assert read(path).channels == ("flow", "run_time", "heat")
