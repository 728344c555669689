import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsad import Dasrs, TsadError

TABLE_1 = [
    (10.5, 0), (15.3, 1), (23.2, 0.5), (18.2, 1), (27.8, 0.5), (22.2, 1), (20.0, 0.25), (13.4, 0.5),
    (19.0, 0.33), (24.1, 0.33), (20.9, 0.33), (28.1, 0.25), (22.9, 0.5), (15.5, 0.25), (10.4, 0.25),
    (16.8, 0.2), (24.0, 0.2), (90.0, 1), (28.9, 0.5), (26.6, 0.33),
]  # fmt: skip


def naive_scores(values, low, high, theta, size, rest):
    counts, levels, scores, resting = Counter(), [], [], 0
    for value in values:
        levels.append(math.floor(theta * (value - low) / (high - low)))
        score = 0
        if len(levels) >= size:
            counts[tuple(levels[-size:])] += 1
            score = 1 / counts[tuple(levels[-size:])]
            if resting:
                score, resting = score / resting, resting - 1
            elif score == 1:
                resting = rest
        scores.append(score)
    return scores


def holey_walk(rows=300, channels=3):
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, channels)).cumsum(axis=0)
    values[random.random(values.shape) < 0.1] = np.nan
    values[:90, -1] = np.nan
    return values


def test_the_papers_table():
    values, expected = zip(*TABLE_1, strict=True)
    detector = Dasrs(low=10.4, high=90, rest=2)
    assert [round(detector.update(value).score, 2) for value in values] == list(expected)


@given(st.integers(1, 20), st.integers(1, 3), st.integers(0, 9), st.integers(1, 3))
def test_equals_a_naive_loop_on_each_channel(theta, size, rest, channels):
    values = np.random.default_rng(theta).normal(size=(200, channels))
    low, high = values.min(axis=0), values.max(axis=0)
    each = np.array([naive_scores(*own, theta, size, rest) for own in zip(values.T, low, high, strict=True)])
    found = Dasrs(
        channels=channels, low=low, high=high, theta=theta, sequence_size=size, rest=rest, probation=30
    ).update_many(values)
    np.testing.assert_array_equal(found.score, each.max(axis=0))
    np.testing.assert_array_equal(found.anomaly, (each.max(axis=0) == 1) & (np.arange(200) >= 30))
    np.testing.assert_array_equal(found.top_channel[size:], each.argmax(axis=0)[size:])


@pytest.mark.parametrize("limits", [{}, {"low": -5, "high": 5}])
@pytest.mark.parametrize("cut", [0, 20, 100, 200])
def test_rows_batches_and_a_restart_agree_exactly(tmp_path, limits, cut):
    values = holey_walk()
    whole = Dasrs(channels=3, probation=40, **limits).update_many(values)
    detector = Dasrs(channels=3, probation=40, **limits)
    verdicts = [detector.update(row) for row in values[:cut]]
    detector.save(tmp_path / "state.json")
    verdicts += zip(*Dasrs.load(tmp_path / "state.json").update_many(values[cut:]), strict=True)
    np.testing.assert_array_equal(np.array(verdicts, float).T, whole)
    assert whole.anomaly.any()


def test_a_learned_range_is_that_of_probation():
    values = np.random.default_rng(1).normal(size=300)
    learned = Dasrs(probation=50).update_many(values).score
    given_range = Dasrs(low=values[:50].min(), high=values[:50].max(), probation=50).update_many(values).score
    assert np.isnan(learned[:50]).all()
    np.testing.assert_array_equal(learned[50:], given_range[50:])


def test_a_larger_excursion_is_news_after_a_small_one():
    calm = [0.0, 1.0] * 10
    verdicts = Dasrs(probation=10).update_many([*calm, 1.3, *calm, 1.3, *calm, 50, *calm, -1e308])
    assert list(verdicts.anomaly[20::21]) == [True, False, True, True]


def test_a_flat_channel_alarms_only_when_it_moves():
    assert list(np.flatnonzero(Dasrs(probation=10).update_many([5.0] * 40 + [5.001]).anomaly)) == [40]


def test_state_stays_bounded_however_wild_the_values():
    random, detector = np.random.default_rng(0), Dasrs(probation=10)
    detector.update_many(random.normal(size=100_000) * 10 ** random.uniform(0, 300, 100_000))
    assert len(json.dumps(detector.state())) < 4000


def test_no_run_spans_an_interruption():
    detector = Dasrs(low=0, high=7, probation=0)
    detector.update_many([0, 0, 0])
    detector.interrupt()
    assert list(detector.update_many([0, 0]).score) == [0, 1 / 3]


@pytest.mark.parametrize(
    "settings",
    [
        {"theta": 0},
        {"sequence_size": 30},
        {"low": 1},
        {"low": 2, "high": 1},
        {"probation": 0},
        {"channels": 0},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(TsadError):
        Dasrs(**settings)


@pytest.mark.parametrize("row", [[1.0], [1, 2, 3], ["a", "b"]])
def test_bad_rows_are_refused(row):
    with pytest.raises(TsadError):
        Dasrs(channels=2).update(row)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "upgrade"),
        ('"dasrs"', '"other"', "not a DASRS state"),
        ('"counts": []', '"counts": [[99999, 1]]', "damaged"),
        ('"registers": [0', '"registers": [-1', "damaged"),
        ("}]}", "", "not a DASRS state"),
    ],
)
def test_bad_states_are_refused(tmp_path, old, new, message):
    (tmp_path / "state.json").write_text(json.dumps(Dasrs().state()).replace(old, new))
    with pytest.raises(TsadError, match=rf"state\.json.*{message}"):
        Dasrs.load(tmp_path / "state.json")
