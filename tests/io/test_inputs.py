import logging

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.io.reading.files import plant, read, refusal, written
from tsad.io.options import ReadOptions
from tsad.io.states import is_state, state_code
from tsad.report.summary import summary_text

IDLE, COOL = state_code("idle"), state_code("cool")
WORDS = ["idle", " Idle", "cool", "off", None, "7", "run", "COOL"]
CODES = [IDLE, IDLE, COOL, 0, np.nan, 7, 1, COOL]


def chiller(repeats=5):
    return plant(len(WORDS) * repeats).assign(mode=WORDS * repeats)


def test_a_state_has_one_code_for_good():
    assert state_code("arr\u00eat") == state_code("arre\u0302t")
    assert state_code(" IDLE ") == IDLE == 6_119_828_025_316_442
    assert is_state(np.array([IDLE, COOL, 1.7e15, np.nan, 2.0**53])).tolist() == [True] * 2 + [False] * 3


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "frame"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_input_keeps_its_states_in_every_format(tmp_path, form, dtype, caplog):
    data = chiller().astype({"mode": dtype})
    if form != "frame":
        frame, data = data, tmp_path / f"chiller.{form}"
        getattr(frame, {"xlsx": "to_excel"}.get(form, f"to_{form}"))(data, index=False)
    table = read(data, inputs="Mode")
    assert (table.channels, table.plan.inputs) == (("flow", "heat", "mode"), ("mode",))
    np.testing.assert_array_equal(table.values[:, 2], CODES * 5)
    np.testing.assert_array_equal(read(data, ["mode", "flow"], inputs="mode").values[:, 0], CODES * 5)
    assert not caplog.records


def test_an_input_is_kept_whatever_it_looks_like():
    frame = plant().assign(index=range(50), site="north")
    assert read(frame, inputs="index,site").channels == ("flow", "heat", "index", "site")
    assert read(frame, columns="heat", inputs=["site"]).channels == ("heat", "site")


def test_a_tag_of_a_long_table_may_be_an_input(tmp_path, caplog):
    frame = chiller().astype({"flow": object})
    frame.loc[3, "flow"] = "stalled"
    long = frame.melt("time", var_name="tag").dropna()
    table = read(written(tmp_path, long.to_csv(index=False)), inputs="mode")
    np.testing.assert_array_equal(table.values[:, 2], CODES * 5)
    assert np.isnan(table.values[3, 0])
    assert "in 1 value, such as 'stalled'" in caplog.text


def test_a_wrong_input_is_refused():
    assert "did you mean 'mode'" in refusal(chiller(), inputs="mdoe")
    assert "is the time" in refusal(chiller(), inputs="time")
    assert "is ignored" in refusal(chiller(), inputs="mode", ignore="mode")


def test_resampling_takes_the_last_state_and_the_mean_of_numbers():
    modes = ["idle", "cool", None, "idle", "off", "run", "run", "run", "off"]
    frame = plant(9).assign(mode=modes, load=[1.0, 2, 6] * 3)
    table = read(frame, inputs="mode,load", resample="3min")
    np.testing.assert_array_equal(table.values[:, 2:], [[COOL, 3], [1, 3], [0, 3]])


def test_inspect_shows_states_by_name():
    found = tsad.inspect(chiller(), inputs="mode")
    assert found["states"] == {"mode": ["idle", "cool", "off", "run"]}
    assert "states: 'idle', 'cool', 'off', 'run'" in summary_text(found)


def test_unused_states_draw_one_warning_unless_a_model_reads(caplog):
    frame = plant(3000).assign(mode=["idle"] * 2000 + ["cool"] * 1000, site="north")
    with caplog.at_level(logging.WARNING):
        read(frame, ["flow", "heat"])
        assert not caplog.records
        tsad.inspect([frame, frame])
    assert len(caplog.records) == 1
    assert "'mode' looks like" in caplog.text
    assert "--inputs" in caplog.text


def test_inputs_show_in_a_job_key_only_when_set():
    assert "inputs" not in repr(ReadOptions())
    assert "inputs=('a',)" in repr(ReadOptions.of(inputs="a"))


def test_the_plan_tells_what_a_model_must_remember(tmp_path):
    days = pd.date_range("2024-03-10", periods=9).strftime("%m/%d/%Y")
    text = "day,memory,flow\n,,[l/s]\n" + "".join(f"{day},1.5 GiB,{n}.5\n" for n, day in enumerate(days))
    plan = read(written(tmp_path, text)).plan
    assert (plan.date_order, plan.units) == ("mdy", {"memory": "GiB", "flow": "l/s"})
    assert (read(plant()).plan.date_order, read(plant()).plan.units) == (None, {})


@pytest.mark.parametrize(
    "without_model",
    [
        lambda frame, **reading: tsad.detect(frame, method="zscore", **reading),
        tsad.sensors,
        lambda frame, **reading: tsad.Stream(**reading).push(frame),
    ],
)
def test_methods_with_no_model_neither_take_nor_suggest_inputs(without_model, caplog):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 4)), columns=list("abcd"))
    frame["mode"] = np.repeat(["idle", "load", "idle", "purge"], 30)
    with pytest.raises(tsad.TsadError, match="needs a trained model"):
        without_model(frame, inputs="mode")
    without_model(frame)
    assert "--inputs" not in caplog.text
    tsad.inspect(frame)
    assert "--inputs" in caplog.text
