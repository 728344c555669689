"""A steady fault is found under the threshold, by a lower level that it stays above."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import timed

RECIPE = {
    "members": [{"kind": "chart", "windows": [1]}],
    "ensemble": {"damping": "none", "rescale": False},
    "rules": {"score": {"thresholds": {"": 10}}, "lasting": {"levels": {"": 2.5}}},
}
FAULT = slice(500, 700)


def plant(rows, seed):
    """A row scores its largest z-score, which is under 1.8."""
    return pd.DataFrame(np.random.default_rng(seed).uniform(-1, 1, (rows, 2)), columns=["speed", "flow"])


def faulty(seed=1):
    frame = plant(1000, seed)
    frame.iloc[FAULT, 1] += 3
    return frame


@pytest.fixture(scope="module")
def model():
    return tsad.train(plant(6000, 0), config=RECIPE)


def levels(model):
    return model.describe()["rules"]["lasting"]["levels"]


def test_it_alarms_from_the_sixteenth_row_to_the_last(model):
    scores = model.score(faulty())
    assert np.flatnonzero(scores["anomaly"]).tolist() == list(range(FAULT.start + 15, FAULT.stop))
    assert set(scores["reason"].dropna()) == {"lasting"}
    assert model.score(faulty()[:590]).events["reason"].tolist() == ["lasting"]


def test_training_sets_a_level_at_three_quarters_of_the_threshold(wave_model):
    level, threshold = np.expm1([levels(wave_model)[""], wave_model.threshold]) ** 0.25
    assert 0.75 - 1e-9 < level / threshold <= 1


def test_a_score_above_the_threshold_gives_the_reason(model):
    frame = faulty()
    frame.loc[600:602, "flow"] += 20
    scores = model.score(frame)
    assert set(scores["reason"][scores["score"] > model.threshold]) == {"score"}
    assert scores.events["reason"].tolist() == model.score(frame, chunk_rows=50).events["reason"].tolist()
    assert scores.events["reason"].tolist() == ["score"]


def test_a_rule_on_the_values_names_the_event(model):
    frame = faulty()
    frame.loc[560:599, "speed"] = frame["speed"][560]
    for rows in None, 50:
        scores = model.score(frame[:600], chunk_rows=rows)
        assert scores["reason"][520] == "lasting"
        assert scores.events["reason"].tolist() == ["stuck"]


def test_chunks_and_streams_change_no_reason(model):
    frame, stream = faulty(), tsad.Stream(model)
    streamed = pd.concat([*(stream.push(frame[at : at + 7]) for at in range(0, 1000, 7)), stream.finish()])
    for other in streamed, model.score(frame, chunk_rows=9):
        assert other["reason"].tolist() == model.score(frame)["reason"].tolist()


def test_a_run_does_not_go_on_across_a_gap(model):
    frame = timed(faulty())
    frame.loc[550:, "time"] += pd.Timedelta("30D")
    flags = model.score(frame)["anomaly"]
    assert flags[535:580].tolist() == [1] * 15 + [0] * 15 + [1] * 15


def test_the_level_moves_with_the_threshold(model):
    scores = model.score(faulty()[:590])
    assert len(tsad.events(scores, threshold=model.threshold)) == 1
    assert tsad.events(scores, threshold=1.01 * model.threshold).empty
    calibrated = tsad.calibrate(model, plant(3000, 2), false_alarm_rate=0.01)
    assert levels(calibrated)[""] == pytest.approx(calibrated.threshold / 4)


def test_a_recipe_sets_its_rows_or_switches_it_off(model):
    def flagged(rule):
        calibrated = tsad.calibrate(model, plant(6000, 2), config={"rules": {"lasting": rule}})
        return np.flatnonzero(calibrated.score(faulty()[:590])["anomaly"][FAULT.start :])

    assert flagged({"rows": 40})[0] == 39
    assert not len(flagged(False))


def test_marking_such_rows_normal_quiets_it(model):
    rows, feedback = faulty()[:590], pd.DataFrame({"start": [500], "end": [589], "verdict": ["normal"]})
    assert model.score(rows)["anomaly"][FAULT].any()
    assert not tsad.update(model, rows, feedback=feedback).score(rows)["anomaly"][FAULT].any()


@pytest.mark.parametrize("rule", ["lasting", "stuck"])
def test_feedback_quiets_a_rule_that_waits_long(model, rule):
    slow = tsad.calibrate(model, plant(6000, 2), config={"rules": {rule: {"rows": 150}}})
    frame = faulty()[:699]
    if rule == "stuck":
        frame = plant(699, 1)
        frame.iloc[FAULT] = frame.iloc[FAULT.start].to_numpy()
    events = slow.score(frame).events
    assert events["reason"].tolist() == [rule]
    quieted = tsad.update(slow, frame, feedback=events.assign(verdict="normal"))
    assert not quieted.score(frame)["anomaly"].any()


def test_a_member_names_the_event_though_the_peak_only_lasted():
    reasons = [None, "member", "lasting", "lasting", None]
    scores = pd.DataFrame({"score": [0, 1, 2, 1, 0.0], "anomaly": [0, 1, 1, 1, 0], "reason": reasons})
    assert tsad.events(scores)["reason"].tolist() == ["member"]


@pytest.mark.parametrize(("rule", "key"), [("lasting", "levels"), ("score", "thresholds")])
def test_an_update_refuses_a_level_for_an_unknown_series(model, rule, key):
    with pytest.raises(tsad.TsadError, match="names the series 'x'"):
        tsad.update(model, plant(3000, 2), config={"rules": {rule: {key: {"x": 1}}}})


def test_levels_set_by_hand_do_not_follow_a_model_into_a_fleet(model, tmp_path):
    rules = {"score": {"thresholds": {"": 9}}, "lasting": {"levels": {"": 5}}}
    by_hand, unit = tsad.calibrate(model, plant(3000, 2), config={"rules": rules}), {"unit": "a"}
    fleet = tsad.calibrate(by_hand, plant(3000, 2).assign(**unit), series="unit")
    tsad.update(fleet, plant(3000, 3).assign(**unit), out=tmp_path / "updated.tsad")
    updated = tsad.load(tmp_path / "updated.tsad")
    assert {*updated.threshold, *levels(updated)} == {"a"}
