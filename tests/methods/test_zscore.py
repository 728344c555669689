import numpy as np
import pytest
import torch

from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU
from tsad.members.member import Normal, Span
from tsad.members.zscore import ZScoreMember, ZScoreSettings
from tsad.methods.zscore import ZScore


def detect_deviations(values, **options):
    return ZScore(**options).run([Chunk(values, np.arange(len(values)))], "abc"[: values.shape[1]], CPU)


def coupled(rows, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, 3))
    values[2:, 1] += 3 * values[:-2, 0]
    return values


def naive_z(values, lags):
    history = np.array([[1, *values[row - lags : row].ravel()] for row in range(lags, len(values))])
    errors = values[lags:] - history @ np.linalg.lstsq(history, values[lags:])[0]
    return (errors - errors.mean(axis=0)) / errors.std(axis=0)


@pytest.mark.parametrize(
    ("combine", "reduce"), [("max", np.max), ("mean", np.mean), ("squares", np.linalg.norm)]
)
def test_equals_least_squares(combine, reduce):
    values = coupled(400) * [1, 1e-6, 1e3] + [0, 0, 1e9]
    outcome = detect_deviations(values, window=3, combine=combine)
    z = naive_z(coupled(400), 3)
    expected = reduce(np.abs(z), axis=1) ** (2 if combine == "squares" else 1)
    np.testing.assert_allclose(outcome.channel_scores[3:], z, atol=5e-3)
    np.testing.assert_allclose(outcome.score[3:], expected, atol=2e-2)
    assert np.isnan(outcome.score[:3]).all()
    assert outcome.anomaly.mean() < 0.03


@pytest.mark.parametrize("combine", ["mean", "squares"])
def test_one_channel_alarms_at_its_level_however_it_is_combined(combine):
    values = coupled(3000)[:, :1]
    by_max = detect_deviations(values).anomaly
    assert by_max.any()
    np.testing.assert_array_equal(detect_deviations(values, combine=combine).anomaly, by_max)


def test_each_channel_alarms_at_its_own_level():
    levels = np.array([2, 3, 9.0])
    outcome = detect_deviations(coupled(1000), channel_levels={"a": 2, "c": 9})
    np.testing.assert_array_equal(outcome.anomaly, (np.abs(outcome.channel_scores) > levels).any(axis=1))


def span(values, context=None):
    values = torch.as_tensor(values, dtype=torch.float32)
    context = values[:, :0] if context is None else torch.as_tensor(context, dtype=torch.float32)
    return Span(values.nan_to_num(), ~values.isnan(), context)


def fitted(train):
    return ZScoreMember.fit(ZScoreSettings(), Normal([train, train[:1]], [train[:2]], 24, 0), CPU)


def test_the_member_sees_a_broken_relation_and_says_what_it_expected():
    values = coupled(300, seed=1)
    values[100, 1] += 9
    values[200, 2] = np.nan
    evidence = fitted(span(coupled(2000)))(span(values), CPU, expected=True)
    assert evidence.score.nan_to_num().argmax() == 100
    assert evidence.shares[100, 1] > 0.8
    assert evidence.shares[200, 2] == 0
    assert evidence.expected[100, 1] == pytest.approx(3 * values[98, 0], abs=0.6)


def test_a_switch_explains_the_jump_it_causes():
    switch = np.random.default_rng(0).random((1000, 1)) < 0.02
    member = fitted(span(coupled(1000) + 20 * switch, switch))
    assert member(span(coupled(1000, 1) + 20 * switch, switch), CPU).score[8:].max() < 6
    assert member(span(coupled(1000, 1) + 20 * switch, 0 * switch), CPU).score[8:].max() > 15


@pytest.mark.parametrize("row", [0, 5, 8, 77])
def test_the_member_needs_only_its_halo(row):
    member, whole = fitted(span(coupled(500))), span(coupled(100, seed=1))
    part = member(whole[max(row - member.look_back, 0) : row + 1], CPU).score
    torch.testing.assert_close(part[-1], member(whole, CPU).score[row], equal_nan=True)
