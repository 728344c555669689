import logging

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written


def test_only_measurements_become_channels(caplog):
    caplog.set_level(logging.INFO)
    frame = plant().assign(
        RECORD=range(100, 150),
        operator="Ada",
        is_anomaly=0,
        changepoint=0.0,
        logged=plant()["time"],
        spare=np.nan,
    )
    frame = frame.assign(valve=[0, 1] * 25, fault_current=0, energy=range(50), setpoint=5.0)
    table = read(frame)
    assert table.channels == ("flow", "heat", "valve", "fault_current", "energy", "setpoint")
    assert set(table.plan.left_out) == {"RECORD", "operator", "is_anomaly", "changepoint", "logged", "spare"}
    assert all(name in caplog.text for name in table.plan.left_out)
    assert read(frame, columns="is_anomaly, FLOW").channels == ("is_anomaly", "flow")
    assert "heat" not in read(frame, ignore="Heat").channels


def test_a_models_channels_are_matched_by_name(tmp_path):
    frame = plant().assign(record=range(50), dead=np.nan).rename(columns={"flow": " FLOW "})
    frame.to_csv(tmp_path / "a.csv", index=False)
    table = read(tmp_path / "a.csv", channels=["heat", "dead", "record", "flow"])
    np.testing.assert_array_equal(table.values, frame[["heat", "dead", "record", " FLOW "]])
    assert "'speed'" in refusal(frame, channels=["heat", "speed"])


def test_without_names_channels_are_matched_by_position():
    values = plant()[["flow", "heat"]].to_numpy()
    np.testing.assert_array_equal(read(values, channels=["b", "a"]).values, values)
    np.testing.assert_array_equal(read(plant(), channels=["0", "1"]).values, values)
    assert "has 2 channels where 1" in refusal(values, channels=["a"])


def test_a_name_may_hold_a_comma():
    frame = plant().rename(columns={"flow": "Pump 1, kW"})
    assert read(frame, columns="Pump 1, kW").channels == ("Pump 1, kW",)
    assert read(frame, ignore="Pump 1, kW").channels == ("heat",)


@pytest.mark.parametrize("option", ["time", "columns", "ignore", "label", "running", "series", "tag"])
def test_a_mistyped_column_is_named(option):
    assert f"'flwo' for --{option}" in refusal(plant(), **{option: "flwo"})


@pytest.mark.parametrize(
    "cells", [[0, 1, None], [False, True, False], ["Normal", "ANOMALY ", ""], ["no", "2", "0"]]
)
def test_labels(cells):
    table = read(plant(3).assign(truth=cells), label="truth")
    assert (table.label.tolist(), table.channels) == ([False, True, False], ("flow", "heat"))


@pytest.mark.parametrize("cells", [["normal", "maybe", "normal"], [1, -1, 1]])
def test_doubtful_labels_are_refused(cells):
    assert "row 1" in refusal(plant(3).assign(truth=cells), label="truth")


def test_a_sentinel_is_pointed_out_and_can_be_named(caplog):
    frame = plant()
    frame.loc[[3, 9], "flow"] = -999.9
    read(frame)
    assert "--missing -999.9" in caplog.text
    assert np.isnan(read(frame.astype({"flow": "float32"}), missing=-999.9).values).sum() == 2
    caplog.clear()
    read(pd.DataFrame({"depth": np.arange(-200.0, 0)}))
    assert not caplog.text


@pytest.mark.parametrize("names", [("tag", "value"), ("Messpunkt", "Messwert")])
@pytest.mark.parametrize("by_time", [False, True])
def test_a_long_table_has_a_channel_for_each_tag(tmp_path, names, by_time):
    frame = plant(1200)
    long = frame.melt("time", var_name=names[0], value_name=names[1]).assign(quality="Good")
    (long.sort_values("time", kind="stable") if by_time else long).to_csv(tmp_path / "a.csv", index=False)
    assert_reads_as(read(tmp_path / "a.csv"), frame)
    assert_reads_as(read(tmp_path / "a.csv", channels=["heat"]), frame[["time", "heat"]])
    assert read(tmp_path / "a.csv", tag="none").channels == (names[1],)


def test_a_long_table_loses_no_reading_at_repeated_times(tmp_path):
    text = "tag,time,value\na,1,10\na,1,11\na,2,12\nb,1,20\nb,2,21\nb,2,22\nb,3,23\nrun,1,ON\nrun,3,OFF\n"
    table = read(written(tmp_path, text), running="run")
    np.testing.assert_array_equal(table.values[:4], [[10, 20], [11, np.nan], [12, 21], [np.nan, 22]])
    assert (table.time.tolist(), table.rows.tolist()) == ([1, 1, 2, 2, 3], [0, 1, 2, 3, 4])
    assert [chunk.active for chunk in table.chunks] == [True, False]


def test_a_long_table_larger_than_a_block_is_merged_in_turns(monkeypatch):
    monkeypatch.setattr("tsad.io.tables.widening.block_rows", lambda columns: 14)
    monkeypatch.setattr("tsad.io.formats.columnar.block_rows", lambda columns: 100)
    frame = plant(900).mask(np.random.default_rng(0).random((900, 3)) < [0, 0, 0.5])
    assert_reads_as(read(frame.melt("time").dropna()[::-1], columns="flow,heat"), frame)


def test_a_remark_column_does_not_make_a_table_long():
    assert read(plant()[["time", "flow"]].assign(shift=["early"] * 25 + ["late"] * 25)).channels == ("flow",)


def test_a_long_table_may_have_further_numeric_columns():
    table = read(plant().melt("time", var_name="parameter").assign(latitude=52.5))
    assert_reads_as(table, plant())
    assert list(table.plan.left_out) == ["latitude"]


def test_a_value_may_be_missing_in_one_channel_only():
    frame = plant().assign(flow=[0, 1.5] * 25, heat=[0, 2.5] * 25)
    for data in (frame, frame.melt("time", var_name="tag")):
        assert np.isnan(read(data, missing="Flow=0").values).sum(axis=0).tolist() == [25, 0]
