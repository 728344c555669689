"""Running means, errors and their judgement, against plain loops and numbers worked by hand."""

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map_only

from tsad.kernels.engine import CPU
from tsad.kernels.gaussian import Gaussian, gaussian_of
from tsad.kernels.judgement import Measure, compressed, judged
from tsad.kernels.residuals import jitter, residuals
from tsad.kernels.running_means import running_mean


@pytest.fixture
def run(any_engine):
    """Calls a kernel with CPU tensors, on each back end."""

    def call(kernel, *arguments):
        moved = tree_map_only(torch.Tensor, lambda each: each.to(any_engine.device), arguments)
        return tree_map_only(torch.Tensor, torch.Tensor.cpu, kernel(*moved, any_engine))

    return call


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def independent(channels, scale=1.0):
    return Gaussian(torch.zeros(channels), torch.full((channels,), scale), torch.eye(channels))


def correlated(channels, width):
    correlation = noise(3 * channels, channels, seed=width).cumsum(1).double().T.corrcoef().view(channels, -1)
    mean, scale = noise(2, channels, seed=width).double()
    return gaussian_of(mean, width**0.5 * (1 + scale.abs()), correlation, CPU.device)


def votes(judgement):
    return judgement.shares * judgement.voice[:, None]


def naive_judgement(errors, settled, valid, place, measure):
    """Of the last row."""
    levels, votes, seen = [], 0, valid[-1]
    for width, gaussian in zip(measure.widths, measure.gaussians, strict=True):
        mean, scale, whitening = (part.double().numpy() for part in gaussian)
        precision, rows = whitening.T @ whitening, min(width, place[-1] + 1)
        x, move = (errors[-rows:].sum(0) - mean) / scale, (errors - settled)[-rows:].sum(0) / scale
        share = np.clip(x @ precision @ move / max(move @ precision @ move, 1e-12), 0, 1)
        nearest, marginal = x - share * move, np.linalg.inv(np.linalg.inv(precision)[np.ix_(seen, seen)])
        level = whole = np.sqrt(nearest[seen] @ marginal @ nearest[seen] / seen.mean())
        for shorter in (each for each in measure.widths if each < width):
            recent = (errors - share * (errors - settled))[-min(shorter, rows) :].sum(0) * width / shorter
            along = nearest @ precision @ ((recent - mean) / scale)
            along *= 1 + measure.slack * width / shorter
            level = min(level, whole * max(along, 0) / max(nearest @ precision @ nearest, 1e-12))
        forgiven = (x @ precision @ x - nearest @ precision @ nearest) * (max(level, 1) / max(whole, 1)) ** 2
        levels.append((level, np.sqrt(level**2 + forgiven)))
        shares = np.zeros(len(x))
        shares[seen] = (
            nearest[seen] ** 2 if measure.marginal else (marginal @ nearest[seen]) ** 2 / marginal.diagonal()
        )
        votes = votes + levels[-1][0] ** 4 * shares / max(shares.sum(), 1e-30)
    return *np.max(levels, 0), *votes


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize(("holes", "baseline"), [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize(
    ("rows", "channels", "widths"), [(1, 1, [1]), (75, 7, [1, 4, 16]), (130, 3, [16, 64])]
)
def test_a_judgement_is_that_of_a_plain_loop(run, rows, channels, widths, holes, baseline, marginal):
    errors, place = 3 * noise(rows, channels), torch.arange(rows) % 70
    settled, valid = (
        errors - baseline * noise(channels, seed=1),
        noise(rows, channels, seed=2) < (1 if holes else 9),
    )
    valid[:, 0] = True
    measure = Measure(
        widths,
        [correlated(channels, width) for width in widths],
        0.1,
        marginal,
    )
    found = run(judged, errors, settled if baseline else None, valid if holes else None, place, measure)
    arrays = errors.double().numpy(), settled.double().numpy(), valid.numpy(), place.numpy()
    wanted = np.array(
        [naive_judgement(*(each[: row + 1] for each in arrays), measure) for row in range(rows)]
    )
    np.testing.assert_allclose(torch.stack(found[:2], 1), wanted[:, :2], rtol=1e-3, atol=1e-3)
    totals = 1e-3 + wanted[:, 2:].sum(1, keepdims=True)
    np.testing.assert_allclose(votes(found).numpy() / totals, wanted[:, 2:] / totals, atol=1e-3)


def test_a_row_with_no_value_has_no_level(run):
    valid, measure = (
        torch.tensor([[True, False], [False, False]]),
        Measure([1, 2], [independent(2)] * 2, 2),
    )
    found = run(judged, torch.ones(2, 2), None, valid, torch.arange(2), measure)
    assert found.level.isnan().tolist() == [False, True]
    assert votes(found).flatten().tolist() == pytest.approx([8, 0, 0, 0])


def test_a_steady_offset_adds_up_and_its_level_ends_with_it(run):
    errors = torch.tensor([[0.0]] * 4 + [[1.0]] * 4 + [[0.0]])
    measure = Measure([1, 4], [independent(1), independent(1, 2.0)], 0.25)
    level = run(judged, errors, None, None, torch.arange(9), measure).level
    assert level.tolist() == [0, 0, 0, 0, 1, 1, 1.5, 2, 0]


def test_a_long_sum_ends_with_the_fault_though_a_shorter_one_still_holds_it(run):
    errors = torch.tensor([[10.0]] * 16 + [[0.0]] * 2)
    measure = Measure([1, 4, 16], [independent(1, each) for each in (1.0, 2.0, 4.0)], 1 / 16)
    assert run(judged, errors, None, None, torch.arange(18), measure).level[-3:].tolist() == [40, 0, 0]


def test_shares_by_hand(run):
    """With a correlation of 0.8, P is [[1, -0.8], [-0.8, 1]] / 0.36, and P·e is along (2.2, -1.4)."""
    ones = torch.ones(2).double()
    gaussian = gaussian_of(0 * ones, ones, torch.tensor([[1, 0.8], [0.8, 1]]).double(), CPU.device)
    joint, marginal = (
        run(
            judged,
            torch.tensor([[3.0, 1]]),
            None,
            None,
            torch.arange(1),
            Measure([1], [gaussian], 2, each),
        )
        for each in (False, True)
    )
    assert joint.level.item() == pytest.approx(((9 - 4.8 + 1) / 0.36) ** 0.5)
    np.testing.assert_allclose(votes(joint) / joint.level**4, [[4.84 / 6.8, 1.96 / 6.8]], 1e-5)
    np.testing.assert_allclose(votes(marginal) / joint.level**4, [[0.9, 0.1]], 1e-5)


def test_anything_between_training_and_the_baseline_is_normal(run):
    errors, measure = (
        torch.tensor([[0.0, 0], [6, 0], [10, 0], [13, 4], [-3, 4]]),
        Measure([1], [independent(2)], 2),
    )
    found = run(judged, errors, errors - torch.tensor([10, 0]), None, torch.arange(5), measure)
    np.testing.assert_allclose(found.level, [0, 0, 0, 5, 5], atol=1e-5)
    np.testing.assert_allclose(found.unsettled, errors.norm(dim=1), 1e-5)


def test_compression_is_the_inverse_hyperbolic_sine(any_engine):
    errors, spreads = torch.logspace(-6, 9, 99).outer(torch.tensor([-1.0, 0, 1])), noise(99, 3).exp()
    wanted = 6 * np.arcsinh(errors.double().numpy() / spreads.numpy() / 6)
    np.testing.assert_allclose(
        compressed(errors.to(any_engine.device), spreads.to(any_engine.device), 6, any_engine).cpu(),
        wanted,
        rtol=1e-6,
        atol=2e-6,
    )


@pytest.mark.parametrize(("rows", "first_rows"), [(1, 1), (150, 1), (150, 9), (5, 9)])
def test_residuals_are_those_of_a_plain_loop(run, rows, first_rows):
    values, expected, variances, doubts = noise(4, rows, 3).abs()
    at_first, place = noise(first_rows, 3, seed=1).abs(), torch.arange(rows) % 70
    spreads = [
        np.sqrt((variances[row] + doubts[row] + at_first[min(place[row], first_rows - 1)]).numpy())
        for row in range(rows)
    ]
    wanted = (values - expected).numpy(), spreads
    found = run(residuals, values, (expected, variances, doubts), at_first, place)
    np.testing.assert_allclose(torch.stack(found), wanted, 1e-5)


@pytest.mark.parametrize("rows", [1, 150])
def test_jitter_is_that_of_a_plain_loop(run, rows):
    errors, spreads = noise(rows, 3) ** 7, noise(rows, 3, seed=1).exp()
    shares, usual, place = noise(rows, 3, seed=2).sigmoid(), noise(3), torch.arange(rows) % 70
    steps = [errors[row] - errors[row - 1 if place[row] else row] for row in range(rows)]
    wanted = (
        np.tanh(np.abs(np.stack(steps) / spreads.numpy()) / 2**0.5) - usual.numpy()
    ) * shares.numpy() ** 2
    np.testing.assert_allclose(
        run(jitter, errors, spreads, shares * spreads**2, usual, place), wanted, 1e-5, 1e-6
    )


@pytest.mark.parametrize("memory", [2, 8])
def test_a_running_mean_is_that_of_a_plain_loop(run, memory):
    rows, place, lags = noise(300, 2), np.arange(300) % 200, np.arange(8 * memory)
    rows[50, 0] = 1e6
    weights = np.exp(-lags / memory)
    wanted = [
        weights @ rows[row - np.minimum(lags, place[row])].numpy() / weights.sum() for row in range(300)
    ]
    np.testing.assert_allclose(run(running_mean, rows, torch.from_numpy(place), memory), wanted, 1e-5, 1e-5)
