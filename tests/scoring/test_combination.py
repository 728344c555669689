from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tsad.alarms.thresholds import threshold_among_anomalies, threshold_for
from tsad.members.member import Settings
from tsad.scoring.combination import Combination
from tsad.scoring.normaliser import Normaliser
from tsad.training.search import directed_random_search, tune

TSPME = Combination()


@pytest.mark.parametrize(
    ("damping", "combine", "expected"),
    [
        ("none", "mean", 5.5),
        ("log", "mean", np.log(6)),
        ("none", "weighted", 4.0),
        ("log", "weighted", (np.log(4) + 0.25 * np.log(9)) / 1.25),
        ("sqrt", "max", 8**0.5),
        ("reciprocal", "min", 0.75),
    ],
)
def test_combinations_by_hand(damping, combine, expected):
    combination = Combination(damping=damping, combine=combine)
    scores = torch.tensor([[3, np.nan], [8, np.nan], [np.nan, np.nan]])
    combined = combination(combination.damp(scores), [1, 0.25, 1])
    np.testing.assert_allclose(combined, [expected, np.nan], rtol=1e-6)


def test_smoothing_by_hand():
    normaliser = Normaliser(widths=(3,), centres=(1.0,), spreads=(2.0,), usual=1.0)
    np.testing.assert_allclose(normaliser(torch.tensor([7, 1, 1, np.nan, 13])), [1, 1, 0, np.nan, 2])


def test_a_trailing_mean_gathers_faint_evidence_and_ends_with_its_fault():
    normaliser = Normaliser((1,), (0.0,), (1.0,), usual=0.0, trailing=8, recent=2)
    level = normaliser(torch.tensor([0.0] * 3 + [np.e**8 - 1] * 9 + [0.0] * 4)).log1p()
    np.testing.assert_allclose(level, [0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 8, 6, 0, 0, 0], atol=1e-5)


@pytest.mark.parametrize("quantile", [0.95, 0.99])
def test_a_normaliser_puts_the_median_at_0_and_its_quantile_at_1(quantile):
    raw = torch.tensor(np.random.default_rng(0).gamma(9, size=5000))
    settings = Settings(kind="any", smooth=(4,), quantile=quantile)

    def fitted(allowance):
        member = SimpleNamespace(settings=settings, allowance=allowance, is_normalised=False)
        return Normaliser.fit(member, [raw], np.ones(5000, bool), rescale=True)

    plain, generous = fitted(0), fitted(50)
    np.testing.assert_allclose(np.quantile(plain(raw), [0.5, quantile]), [0, 1], atol=0.01)
    assert plain.headroom == 0
    assert generous(torch.full((9,), 50.0))[4] == pytest.approx(1)
    risen = np.quantile(generous(raw), quantile) + generous.headroom
    assert risen == pytest.approx(1, abs=0.01)


def test_the_search_finds_a_known_optimum_and_never_loses_its_start():
    target = np.array([0.9, 0.0, 0.3])

    def closeness(weights):
        return -np.abs(weights - target).sum()

    found = directed_random_search(closeness, np.ones(3), np.random.default_rng(0))
    np.testing.assert_allclose(found, target, atol=0.03)
    np.testing.assert_array_equal(directed_random_search(closeness, target, np.random.default_rng(0)), target)


def test_tuning_finds_known_weights():
    damped = np.random.default_rng(0).random((3, 6000))
    label = np.array([0.75, 0.25, 0]) @ damped > 0.8
    tuning = tune(damped, label, TSPME, np.ones(3))
    np.testing.assert_allclose(tuning.weights / tuning.weights.sum(), [0.75, 0.25, 0], atol=0.03)
    assert tuning.threshold == pytest.approx(0.8, abs=0.02)


def test_one_anomaly_does_not_move_the_weights_for_a_small_gain():
    label = np.arange(4000) // 100 == 20
    damped = np.random.default_rng(0).random((4, 4000)) + 0.6 * label
    np.testing.assert_allclose(tune(damped, label, TSPME, np.ones(4)).weights, 1, atol=0.25)


def test_beta_trades_precision_for_recall():
    random = np.random.default_rng(0)
    label = random.random(5000) < 0.1
    damped = (5 + random.normal(size=5000) + 1.5 * label)[None]
    precise, sensitive = (tune(damped, label, TSPME, np.ones(1), beta=beta) for beta in (0.3, 3))
    assert precise.threshold > sensitive.threshold + 0.5


@pytest.mark.parametrize("rate", [0.2, 0.01, 0.001])
@pytest.mark.parametrize("law", ["normal", "exponential"])
def test_the_tail_fit_keeps_near_the_rate_on_fresh_scores(law, rate):
    draw = getattr(np.random.default_rng(0), law)
    threshold = threshold_for(draw(size=20_000), 1 / rate, events=False)
    assert rate / 8 < (draw(size=2_000_000) > threshold).mean() < 1.5 * rate


def test_the_threshold_for_events_counts_excursions_and_not_rows():
    random = np.random.default_rng(0)
    threshold = threshold_for(np.repeat(random.exponential(size=20_000), 25), 25_000, events=True)
    assert 0.3 < (random.exponential(size=1_000_000) > threshold).mean() * 1000 < 1.5


@pytest.mark.parametrize(("run", "events", "rarity"), [(1, False, 100), (4, False, 400), (4, True, 100)])
def test_the_threshold_by_hand(run, events, rarity):
    """21 blocks of 10 rows peak at 0 to 20, so the quartiles of their maxima are 5 and 15."""
    blocks = np.full((21, 10), -1.0)
    blocks[:, :run] = np.arange(21)[:, None]
    lower, upper = -0.32663, 1.24590  # of the standard Gumbel distribution
    wanted = 5 + 10 * (np.log(rarity) - lower) / (upper - lower)
    assert threshold_for(blocks.ravel(), 1000, events=events) == pytest.approx(wanted, rel=1e-4)


def test_a_fault_among_the_normal_scores_hardly_moves_the_threshold():
    scores = np.random.default_rng(0).normal(size=20_000)
    clean = threshold_for(scores, 1000, events=False)
    scores[5000:5600] += 50
    assert threshold_for(scores, 1000, events=False) == pytest.approx(clean, rel=0.06)


def test_a_tenth_of_anomalies_does_not_hide_itself():
    scores = np.random.default_rng(0).exponential(size=10_000)
    scores[:1000] += 12
    flagged = scores > threshold_among_anomalies(scores, 0.001)
    assert flagged[:1000].all()
    assert flagged[1000:].mean() < 0.005
