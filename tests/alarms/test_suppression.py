"""Feedback withdraws what was marked and no more, whatever the rule."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.graphs import assert_same_results
from tests.series import BRIEF, waves
from tsad.io.chunk import Chunk

NO_SCORES = {"members": [{"kind": "chart"}], "rules": {"score": False, "lasting": False}}


def plant(rows, seed, **periods):
    """Each keyword is a channel's (first row, rows, value), where "held" is the value that it had."""
    frame = waves(rows, seed=seed).assign(pump=np.arange(rows) // 50 % 2 * 1.0, supply=24.0)
    for channel, (start, length, value) in periods.items():
        frame.loc[start : start + length - 1, channel] = frame[channel][start] if value == "held" else value
    return frame


def told(model, frame, start, end, verdict="normal"):
    return tsad.update(
        model, frame, feedback=pd.DataFrame([{"start": start, "end": end, "verdict": verdict}])
    )


def reasons(model, frame):
    scores = model.score(frame).dropna(subset="reason")
    return set(zip(scores["reason"], scores["top_channel"], strict=True))


@pytest.fixture(scope="module")
def model():
    return tsad.train(plant(1200, 0), config=NO_SCORES)


@pytest.mark.parametrize(
    ("reason", "channel", "value", "beside"),
    [
        ("missing", "a", np.nan, ("missing", "b", np.nan)),
        ("stuck", "a", "held", ("stuck", "b", "held")),
        ("stuck", "a", "held", ("missing", "b", np.nan)),
        ("unknown_state", "pump", 2, ("stuck", "b", "held")),
        ("constant_moved", "supply", 20, ("missing", "b", np.nan)),
    ],
)
def test_a_marked_trip_covers_its_rule_channel_and_length_only(model, reason, channel, value, beside):
    child = told(model, plant(900, 1, **{channel: (300, 60, value)}), 300, 359)
    again, longer = (plant(900, 2, **{channel: (200, rows, value)}) for rows in (60, 400))
    both = plant(900, 2, **{channel: (200, 60, value), beside[1]: (200, 60, beside[2])})
    assert reasons(model, again) == reasons(child, longer) == {(reason, channel)}
    assert reasons(child, again) == set()
    assert reasons(child, both) == {beside[:2]}
    assert child.score(longer, chunk_rows=37)["reason"].equals(child.score(longer)["reason"])
    assert_same_results(child._fitted, [Chunk(each.to_numpy(), np.arange(900)) for each in (longer, both)])


@pytest.mark.parametrize(
    ("channel", "marked", "other"), [("pump", 2, 3), ("supply", 20, 0), ("supply", 20, 28)]
)
def test_a_marked_value_covers_no_other(model, channel, marked, other):
    child = told(model, plant(900, 1, **{channel: (300, 60, marked)}), 300, 359)
    assert child.score(plant(900, 2, **{channel: (200, 60, other)}))["anomaly"][200:260].all()


def test_a_long_outage_does_not_hide_a_dead_sensor(model):
    child = told(model, plant(3000, 1, a=(300, 2200, np.nan)), 300, 2499)
    assert reasons(child, plant(3000, 2, a=(200, 2200, np.nan))) == set()
    assert child.score(plant(9000, 2, a=(200, 9000, np.nan)))["reason"][3600:].eq("missing").all()
    assert child.score(plant(900, 2, a=(0, 900, np.nan)))["reason"][5:].eq("missing").all()  # since when?


def test_an_outage_at_every_start_can_be_marked(model):
    child = told(model, plant(900, 1, a=(0, 60, np.nan)), 0, 59)
    assert reasons(child, plant(900, 2, a=(0, 60, np.nan))) == set()


def test_a_trip_marked_fault_is_not_withdrawn(model):
    child = told(model, plant(900, 1, a=(300, 60, "held")), 300, 359)
    child = told(child, plant(900, 2, a=(300, 60, "held")), 300, 359, "fault")
    assert reasons(child, plant(900, 3, a=(200, 60, "held"))) == {("stuck", "a")}


def test_a_wild_reading_hides_no_fault_in_another_channel():
    def dropout(seed):
        return plant(900, seed, a=(300, 15, -9999)).drop(columns=["pump", "supply"])

    child = told(tsad.train(waves(2000), preset="live", config=BRIEF), dropout(1), 300, 314)
    assert not child.score(dropout(2))["anomaly"][290:360].any()
    for start in (300, 330):
        frame = dropout(2)
        frame.loc[start : start + 14, "b"] += 5
        assert child.score(frame)["anomaly"][start : start + 15].all()
        assert_same_results(child._fitted, [Chunk(frame.replace(-9999, np.nan).to_numpy(), np.arange(900))])
