"""Numbers that stand for no reading are told from real states, and the model remembers them."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import BRIEF
from tsad.io.chunk import Chunk
from tsad.io.options import ReadOptions
from tsad.training.sentinels import find_sentinels, sentinels_in

ROWS = np.arange(2000)
RUNS = ROWS % 300 > 260


def rig():
    noise = np.random.default_rng(0).normal(0, 0.3, (3, len(ROWS)))
    wave = np.sin(ROWS / 20)
    values = {"pressure": 20 + wave + noise[0], "flow": 50 + 2 * wave + noise[1], "pitch": 3 + noise[2]}
    return pd.DataFrame(values, pd.date_range("2024", periods=len(ROWS), freq="min"))


def found(frame):
    return find_sentinels([Chunk(frame.to_numpy(float), ROWS)], list(frame))


@pytest.mark.parametrize("value", [-200, -999.9, 9999, 850.5, -1, 0])
@pytest.mark.parametrize("rows", [RUNS, ROWS % 97 == 5], ids=["runs", "single rows"])
def test_a_far_value_with_no_answer_is_missing(value, rows):
    frame = rig()
    frame.loc[rows, "pressure"] = value
    assert found(frame) == found(frame.astype("float32")) == (f"pressure={value}",)


def test_codes_in_every_channel_at_once_do_not_answer_each_other():
    frame = rig()
    frame[RUNS] = -9999
    frame.iloc[[5, 50], 0] = -99
    assert set(found(frame)) == {"pressure=-9999", "pressure=-99", "flow=-9999", "pitch=-9999"}


@pytest.mark.parametrize(("channel", "value"), [("pitch", 90), ("pressure", 0), ("pressure", -200)])
@pytest.mark.parametrize("rows", [RUNS, (ROWS > 900) & (ROWS < 1100)], ids=["runs", "once"])
def test_a_state_that_another_channel_answers_is_real(channel, value, rows):
    frame = rig()
    frame.loc[rows, channel] = value
    frame["flow"] -= 30 * pd.Series(rows, frame.index).ewm(span=10).mean()
    assert found(frame) == ()


def test_a_stop_of_everything_a_ramp_and_a_switch_are_real():
    assert found(rig().mul(~RUNS, axis=0)) == ()
    assert found(rig().assign(pitch=rig()["pitch"].mask(RUNS, np.minimum(90, (ROWS % 300 - 260) * 9)))) == ()
    assert found(rig().assign(pitch=RUNS * 32767)) == ()


def test_a_logger_may_have_several_codes_and_write_one_in_every_channel():
    frame = rig()
    for row, code in enumerate([32764, 32766, 7777]):
        frame.iloc[row * 50 :: 700, 0] = code
    frame.iloc[[10, 20], 0] = -4321
    assert set(found(frame)) == {f"pressure={code}" for code in (32764, 32766, 7777, -4321)}
    frame = rig()
    frame[RUNS] = -55
    assert set(found(frame)) == {"pressure=-55", "flow=-55", "pitch=-55"}


def test_sentinels_are_sought_before_rows_are_averaged():
    frame = rig().assign(pressure=rig()["pressure"].mask(RUNS, -200))
    assert sentinels_in(frame, ReadOptions.of(resample="7min"), list(frame), []) == ("pressure=-200",)
    assert sentinels_in(frame, ReadOptions.of(missing="none"), list(frame), []) == ()


def test_a_model_reads_its_sentinel_as_missing_in_that_channel_alone(caplog):
    model = tsad.train(rig().assign(pressure=rig()["pressure"].mask(RUNS, -200)), config=BRIEF)
    assert "'pressure' holds -200 in 234 rows" in caplog.text
    later = rig()
    later.iloc[300:340, 0], later.iloc[1500:1540, 1] = -200, -200
    later.iloc[900:940, 0] += 15
    for scores in (model.score(later), model.score(later, missing=-1)):
        flagged = scores["anomaly"].to_numpy()
        assert [round(flagged[at : at + 40].mean()) for at in (300, 900, 1500)] == [0, 1, 1]
    stream = tsad.Stream(model)
    live = pd.concat([stream.push(later[:600]), stream.finish()])
    assert (len(live), live["anomaly"][300:340].sum()) == (600, 0)
    for learn in (tsad.calibrate, tsad.update):
        child = learn(model, rig().assign(flow=rig()["flow"].mask(RUNS, -200)), config=BRIEF)
        flagged = child.score(later)["anomaly"].to_numpy()
        assert [round(flagged[at : at + 40].mean()) for at in (300, 900, 1500)] == [0, 1, 0]


def test_a_model_remembers_the_column_of_assets_that_was_worked_out():
    fleet = pd.concat([rig()[:400].assign(site=site) for site in ("north", "south")])
    model = tsad.train(fleet, config=BRIEF)
    assert set(model.threshold) == {"north", "south"}
    assert len(model.score(fleet[:400])) == 400


def test_standby_levels_answer_each_other_however_far_they_lie():
    frame = rig().add([1500, 50, 0])
    frame.loc[RUNS, ["pressure", "flow"]] = 600, 20
    assert found(frame) == ()


def test_a_method_with_no_model_is_not_blinded_by_a_usual_code():
    frame = rig().assign(pressure=rig()["pressure"].mask(ROWS % 97 == 5, -999))
    frame.iloc[[900, 1500], 0] = 70
    flagged = tsad.detect(frame, method="zscore")["anomaly"].to_numpy()
    assert (flagged[900], flagged[1500]) == (1, 1)
    assert flagged[ROWS % 97 == 5].mean() < 0.2
