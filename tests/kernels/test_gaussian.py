import numpy as np
import pytest
import torch

from tsad.kernels.engine import CPU
from tsad.kernels.gaussian import PAIR_SUMS, Moments


def fit(errors, valid=None, engine=CPU, chunk=10**9, **options):
    moments = Moments(errors.shape[1], engine.device)
    for start in range(0, len(errors), chunk):
        part = slice(start, start + chunk)
        mask = None if valid is None else torch.tensor(valid[part], device=engine.device)
        moments.add(torch.tensor(errors[part], dtype=torch.float32, device=engine.device), mask, engine)
    mean, scale, whitening = (part.cpu().double().numpy() for part in moments.gaussian(**options))
    return mean, np.linalg.inv(whitening.T @ whitening) * np.outer(scale, scale), whitening


def correlated(rows, width):
    return np.random.default_rng(0).normal(size=(rows, width)).cumsum(axis=1)


def test_pair_sums_match_their_definition(any_engine):
    random = np.random.default_rng(0)
    errors, origin = random.normal(size=(530, 19)).astype(np.float32), random.normal(size=19)
    valid = random.random(errors.shape) > 0.05
    errors[~valid] = np.nan
    (sums,) = PAIR_SUMS(
        any_engine, *(torch.tensor(a, device=any_engine.device) for a in (errors, valid, origin))
    )
    for i, j in np.ndindex(19, 19):
        x = errors[valid[:, i] & valid[:, j]] - origin
        wanted = [len(x), x[:, i].sum(), (x[:, i] ** 2).sum(), (x[:, i] * x[:, j]).sum()]
        np.testing.assert_allclose(sums[:, i, j].cpu(), wanted, rtol=1e-9)


def test_chunks_with_a_large_mean_give_the_sample_covariance(any_engine):
    errors = (correlated(4000, 3) + 1e6).astype(np.float32).astype(float)
    mean, covariance, _ = fit(errors, engine=any_engine, chunk=777)
    np.testing.assert_allclose(mean, errors.mean(axis=0), atol=0.1)
    np.testing.assert_allclose(covariance, np.cov(errors.T), rtol=1.1e-3)


def test_missing_values_do_not_weaken_a_correlation():
    errors = correlated(20_000, 4) + np.array([5, 0, 0, 1e5])
    valid = np.random.default_rng(1).random(errors.shape) > 0.4
    valid[:5000, 3] = False
    _, covariance, _ = fit(np.where(valid, errors, np.nan), valid, chunk=1000)
    np.testing.assert_allclose(covariance, np.cov(errors.T), atol=0.1)


@pytest.mark.parametrize("rows", [0, 1, 2, 5, 5000])
def test_constant_duplicated_and_absent_columns_stay_well_conditioned(rows):
    errors, valid = correlated(rows, 12), np.ones((rows, 12), bool)
    errors[:, 0], errors[:, 1], valid[:, 3] = 4, errors[:, 2], False
    _, covariance, whitening = fit(errors, valid, floor=1e-4)
    assert np.linalg.norm(whitening, 2) < 32
    assert covariance[0, 0] == pytest.approx(1e-4 if rows > 1 else 1, rel=1e-3)
    np.testing.assert_allclose(covariance[3], np.eye(12)[3], atol=1e-5)


def test_few_rows_shrink_more():
    twins = correlated(1000, 1).repeat(10, axis=1)
    few, many = (fit(twins[:rows])[1] for rows in (10, 1000))
    assert few[0, 1] / few[0, 0] < 0.6 < 0.98 < many[0, 1] / many[0, 0]


def test_pairs_that_contradict_each_other_still_give_a_gaussian():
    errors = correlated(3000, 1).repeat(3, axis=1)
    valid = np.arange(3000)[:, None] // 1000 != np.arange(3)
    errors[:1000, 2] *= -1
    assert np.linalg.norm(fit(errors, valid)[2], 2) < 2
