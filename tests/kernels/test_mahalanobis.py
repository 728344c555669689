import numpy as np
import pytest
import torch

from tsad.kernels.engine import CPU, Engine
from tsad.kernels.gaussian import Gaussian, Moments
from tsad.kernels.mahalanobis import conditional_means, mahalanobis


def naive(errors, valid, gaussian, channels):
    """Drop the missing rows and columns of the covariance, and invert what is left."""
    mean, scale, whitening = (part.double().numpy() for part in gaussian)
    covariance = np.linalg.inv(whitening.T @ whitening) * np.outer(scale, scale)
    distance, shares = np.full(len(errors), np.nan), np.zeros((len(errors), channels))
    for row, present in enumerate(valid):
        if present.any():
            error, precision = (errors[row] - mean)[present], np.linalg.inv(covariance[present][:, present])
            distance[row] = np.sqrt(error @ precision @ error * len(mean) / present.sum())
            attribution = (precision @ error) ** 2 / precision.diagonal()
            shares[row] = (
                np.bincount(np.flatnonzero(present) % channels, attribution, channels) / attribution.sum()
            )
    return distance, shares


def sample(rows, width):
    """Errors with one strong common cause, and their Gaussian."""
    random = np.random.default_rng(width)
    errors = (random.normal(size=(3000, 1)) + random.normal(size=(3000, width)) / 30 + 2).astype(np.float32)
    moments = Moments(width, CPU.device)
    moments.add(torch.tensor(errors), None, CPU)
    return errors[:rows], moments.gaussian()


def run(errors, valid, gaussian, channels, engine):
    mask = None if valid is None else torch.tensor(valid, device=engine.device)
    moved = Gaussian(*(part.to(engine.device) for part in gaussian))
    results = mahalanobis(torch.tensor(errors, device=engine.device), mask, moved, channels, engine)
    return [part.cpu().numpy() for part in results]


def check(errors, valid, gaussian, channels, engine):
    distance, shares = run(errors, valid, gaussian, channels, engine)
    wanted = naive(errors, np.ones(errors.shape, bool) if valid is None else valid, gaussian, channels)
    np.testing.assert_allclose(distance, wanted[0], rtol=1e-4)
    np.testing.assert_allclose(shares, wanted[1], atol=2e-4)


@pytest.mark.parametrize(("rows", "width", "channels"), [(1, 1, 1), (300, 7, 7), (37, 12, 3), (70, 120, 60)])
def test_matches_the_definition(any_engine, rows, width, channels):
    errors, gaussian = sample(rows, width)
    errors[1::4, 0] = 1e6
    check(errors, None, gaussian, channels, any_engine)


@pytest.mark.parametrize(("scattered", "dead"), [(0.05, 0), (0, 1), (0.1, 3), (0.9, 0)])
def test_missing_entries_are_marginalised_exactly(any_engine, scattered, dead):
    errors, gaussian = sample(100, 18)
    valid = np.random.default_rng(0).random(errors.shape) >= scattered
    valid[10:80, np.arange(18) % 6 >= 6 - dead] = False
    valid[40], valid[50] = False, True
    errors[::7, 1] = 1e6
    check(np.where(valid, errors, np.float32("nan")), valid, gaussian, 6, any_engine)


def test_conditional_means_match_the_definition(any_engine):
    errors, gaussian = sample(60, 9)
    valid = np.random.default_rng(2).random(errors.shape) > np.linspace(0, 1, 60)[:, None]
    mean, scale, whitening = (part.double().numpy() for part in gaussian)
    covariance, wanted = np.linalg.inv(whitening.T @ whitening) * np.outer(scale, scale), errors.copy()
    for row, seen in zip(wanted, valid, strict=True):
        pull = np.linalg.solve(covariance[seen][:, seen], (row - mean)[seen])
        row[~seen] = mean[~seen] + covariance[~seen][:, seen] @ pull
    given = (np.where(valid, errors, np.float32("nan")), valid, *gaussian)
    holed, mask, *moved = (torch.as_tensor(part).to(any_engine.device) for part in given)
    found = conditional_means(holed, mask, Gaussian(*moved), any_engine)
    np.testing.assert_allclose(found.cpu(), wanted, atol=1e-4)


def test_holes_are_filled_whatever_the_layout_and_width(any_engine):
    errors, gaussian = sample(12, 80)
    valid = np.random.default_rng(1).random(errors.shape) > np.linspace(0, 0.95, 12)[:, None]
    check(np.asfortranarray(errors), np.asfortranarray(valid), gaussian, 8, any_engine)


def test_a_fault_among_correlated_channels_is_attributed_to_its_channel(any_engine):
    errors, gaussian = sample(20, 20)
    errors += np.eye(20, dtype=np.float32)
    assert (run(errors, None, gaussian, 20, any_engine)[1].argmax(axis=1) == np.arange(20)).all()


def test_no_error_means_no_attribution(any_engine):
    _, gaussian = sample(1, 4)
    distance, shares = run(gaussian.mean[None].numpy(), None, gaussian, 2, any_engine)
    assert distance == 0
    assert (shares == 0).all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_row_does_not_depend_on_its_batch(backend, three_threads, monkeypatch):
    monkeypatch.setattr("tsad.kernels.mahalanobis._BUDGET", {"cpu": 20_000, "cuda": 0})
    engine, (errors, gaussian) = Engine(CPU.device, backend), sample(3000, 60)
    valid = np.random.default_rng(0).random(errors.shape) > 0.03
    errors[::2] = np.nan
    together = run(errors, valid, gaussian, 60, engine)
    for row in range(1, 3000, 250):
        alone = run(errors[[row]], valid[[row]], gaussian, 60, engine)
        np.testing.assert_allclose(alone[0], together[0][[row]], rtol=1e-5)
        np.testing.assert_allclose(alone[1], together[1][[row]], atol=1e-4)


def test_empty_and_mismatched_input():
    errors, gaussian = sample(0, 4)
    assert run(errors, None, gaussian, 2, CPU)[1].shape == (0, 2)
    with pytest.raises(ValueError, match="do not fit"):
        mahalanobis(torch.zeros(3, 6), None, gaussian, 2, CPU)
