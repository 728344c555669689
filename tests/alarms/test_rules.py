"""Each rule trips on its own fault, gives its own reason, and leaves the score alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tsad
from tests.series import BRIEF

RECIPE = {
    "members": [
        {"kind": "neighbours", "name": "shapes", "bank": 256, "longest": 32},
        {"kind": "cred", "view": "others", "hidden": 0, "power": 1, "weight": 0.02},
    ],
    "data": {"difference": ["drift"]},
    **BRIEF,
}


def plant(rows, seed):
    random, row = np.random.default_rng(seed), np.arange(rows)
    load = lfilter([0.3], [1, -0.95], random.standard_normal(rows))
    noise = 0.03 * random.standard_normal((3, rows))
    return pd.DataFrame(
        {
            "speed": load + noise[0],
            "flow": load + noise[1],
            "wave": np.sin(row * 2 * np.pi / 40) + noise[2],
            "drift": np.sin(row / 300) + 0.1 * random.standard_normal(rows),
            "fixed": 5.0,
            "pump": row // 50 % 2 * 1.0,
            "purge": 0.0,
            "mode": np.where(row // 70 % 2, "run", "idle"),
        }
    )


@pytest.fixture(scope="module")
def model():
    return tsad.train(plant(4000, 0), inputs="mode", config=RECIPE)


def mirrored(frame):
    """The relation breaks with no jump, where both channels pass through 0."""
    start, end = (int(frame["flow"][at : at + 80].abs().idxmin()) for at in (400, 700))
    frame.loc[start:end, "flow"] *= -1


def put(channel, first, last, value):
    def change(frame):
        frame.loc[first:last, channel] = value(frame.loc[first:last, channel]) if callable(value) else value

    return change


FAULTS = {
    "score": ("score", put("wave", 500, 560, lambda x: x + 0.5 * (-1) ** x.index.to_numpy()), None, None),
    "member": ("member", mirrored, None, None),
    "out_of_range": ("out_of_range", put("drift", 0, None, lambda x: x + x.index / 50), 900, "drift"),
    "stuck": ("stuck", put("drift", 500, 531, 1.0), 531, "drift"),
    "constant_moved": ("constant_moved", put("fixed", 500, 500, 5.01), 500, "fixed"),
    "unknown text": ("unknown_state", put("mode", 500, 500, "purging"), 500, "mode"),
    "switch at 2": ("unknown_state", put("pump", 550, 550, 2.0), 550, "pump"),
    "command held": ("unknown_state", put("purge", 500, 507, 1.0), 507, "purge"),
    "missing": ("missing", put("flow", 500, 600, np.nan), 505, "flow"),
}


def faulty(name):
    frame = plant(1000, 1)
    FAULTS[name][1](frame)
    return frame


@pytest.mark.parametrize("name", FAULTS)
def test_a_rule_gives_its_reason_and_can_be_switched_off(model, name):
    reason, _, row, channel = FAULTS[name]
    scores = model.score(faulty(name))
    assert reason in scores["reason"].tolist()
    if row is not None:
        assert scores.loc[row, ["reason", "top_channel"]].tolist() == [reason, channel]
    assert (scores["anomaly"] == scores["reason"].notna() & (scores["reason"] != "missing")).all()
    assert reason in repr(model)

    without = tsad.calibrate(model, plant(4000, 2), config={"rules": {reason: False}})
    quiet = without.score(faulty(name))
    assert reason not in quiet["reason"].dropna().tolist()
    assert quiet["score"].equals(scores["score"])


def test_a_rule_waits_for_its_rows_which_a_recipe_can_set(model, tmp_path):
    assert model.score(faulty("stuck"))["reason"].tolist().count("stuck") == 1
    tsad.calibrate(model, plant(4000, 2), config={"rules": {"stuck": {"rows": 20}}}, out=tmp_path / "m.tsad")
    assert tsad.load(tmp_path / "m.tsad").score(faulty("stuck"))["reason"].tolist().count("stuck") == 13
    pulse = plant(1000, 1)
    pulse.loc[500:506, "purge"] = 1
    assert "unknown_state" not in model.score(pulse)["reason"].tolist()


def test_a_blank_channel_is_a_notice_on_itself_and_flags_nothing(model):
    scores = model.score(faulty("missing"))
    assert not scores["anomaly"][450:650].any()
    notice = scores.events.iloc[-1]
    assert notice[["start", "end", "top_channel", "reason"]].tolist() == [505, 600, "flow", "missing"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_higher_threshold_leaves_stronger_events_and_those_of_the_values(model, tmp_path, suffix):
    frame, out = faulty("member"), tmp_path / f"scores.{suffix}"
    frame.loc[100:120, "wave"] += 3
    frame.loc[900, "pump"] = 2
    frame.to_parquet(tmp_path / "data.parquet")
    job = tsad.score(model, tmp_path / "data.parquet", out=out)
    assert tsad.events(out, threshold=model.threshold)["rows"].tolist() == job.events["rows"].tolist()
    top = job.events["score"].max()
    for level, reasons in (
        (1.1 * model.threshold, ["score", "unknown_state"]),
        (1.05 * top, ["unknown_state"]),
    ):
        assert tsad.events(out, threshold=level)["reason"].tolist() == reasons


def test_a_member_is_the_reason_only_for_what_the_score_would_miss(model):
    frame = faulty("member")
    frame.loc[600:605, "flow"] += 3
    for rows in (None, 50):
        scores = model.score(frame, chunk_rows=rows)
        assert set(scores["reason"][scores["score"] > model.threshold]) == {"score"}
        event = scores.events.iloc[0]
        assert event["reason"] == "score"
        assert "member" in scores["reason"][event["start"] : event["end"]].tolist()


def test_a_stricter_rate_changes_no_score_and_drops_no_event_of_a_member(model):
    strict = tsad.calibrate(model, plant(4000, 2), false_alarm_rate=1e-6)
    assert strict.threshold > 1.2 * model.threshold
    assert strict.score(faulty("member"))["score"].equals(model.score(faulty("member"))["score"])
    assert strict.describe()["rules"]["member"]["limits"] == model.describe()["rules"]["member"]["limits"]


def test_calibrating_keeps_the_rate_that_was_asked_for(model):
    strict = tsad.calibrate(model, plant(4000, 2), false_alarm_rate=1e-4)
    assert tsad.calibrate(strict, plant(4000, 2)).threshold == strict.threshold


def test_notices_come_last_in_the_events_of_a_folder(model, tmp_path):
    (tmp_path / "in").mkdir()
    quiet = tsad.calibrate(
        model, plant(4000, 2), config={"rules": {"score": False, "member": False, "lasting": False}}
    )
    for name in ("missing", "command held"):
        frame = faulty(name)
        frame.loc[550:560, "wave"] += 5 * (name == "missing")
        frame.to_parquet(tmp_path / "in" / f"{name}.parquet")
    tsad.score(quiet, tmp_path / "in", out=tmp_path / "out")
    assert tsad.events(tmp_path / "out")["reason"].tolist() == ["unknown_state", "missing"]


def test_labels_of_one_fault_do_not_blind_the_model_to_another(model):
    labelled = plant(4000, 2).assign(label=lambda rows: rows.index.isin(range(2000, 2060)))
    labelled.loc[2000:2059, "wave"] += 3 * (-1) ** np.arange(60)
    tuned = tsad.calibrate(model, labelled, label="label")
    assert "labelled" in tuned.describe()["threshold_rule"]
    before, after = (each.score(faulty("member"))["anomaly"][480:700].mean() for each in (model, tuned))
    assert after > 0.9 * before > 0.7


def test_the_saved_duration_and_gap_hold_wherever_events_are_made(model, tmp_path):
    frame = plant(1000, 1)
    frame.loc[[300, 600, 680], "purge"] = 2
    frame.to_parquet(tmp_path / "data.parquet")
    strict = tsad.calibrate(
        model, plant(4000, 2), min_duration=70, merge_gap=90, config={"rules": {"score": False}}
    )
    scores = strict.score(frame)
    job = tsad.score(strict, tmp_path / "data.parquet", out=tmp_path / "scores.parquet", chunk_rows=64)
    for events in (scores.events, job.events, tsad.events(scores), tsad.events(tmp_path / "scores.parquet")):
        assert events[["start", "end", "reason"]].to_numpy().tolist() == [[600, 680, "unknown_state"]]
