import numpy as np
import pytest
import torch

from tsad.kernels import clusters
from tsad.kernels.clusters import cluster_moments, reassign
from tsad.kernels.engine import CPU, Engine


def naive_moments(points, labels, count):
    width = points.shape[1]
    means, covariances = np.zeros((count, width)), np.zeros((count, width, width))
    for cluster in set(labels):
        own = points[labels == cluster]
        means[cluster], covariances[cluster] = own.mean(axis=0), np.cov(own.T, bias=True)
    return np.bincount(labels, minlength=count), means, covariances


def naive_reassign(points, means, covariances):
    gaps = points[:, None] - means
    return np.einsum("nki,kij,nkj->nk", gaps, np.linalg.inv(covariances), gaps).argmin(axis=1)


def scene(rows, width, size=12):
    """Consecutive clusters of a spiky signal with gaps in time, and three that span all of it."""
    random = np.random.default_rng([rows, width])
    times = random.choice([1, 1, 1, 9], rows).cumsum() + 1e6
    points = np.column_stack([times, random.standard_t(2, (rows, width - 1))])
    labels = np.where(random.random(rows) < 20 / rows, np.arange(rows) % 3, 3 + np.arange(rows) // size)
    return points, np.unique(labels, return_inverse=True)[1]


def on(engine, *arrays):
    return [torch.tensor(array, device=engine.device) for array in arrays]


@pytest.mark.parametrize(("rows", "width"), [(1, 2), (500, 2), (90, 13)])
def test_moments_match_numpy(any_engine, rows, width):
    points, labels = scene(rows, width)
    count = labels.max() + 3
    found = cluster_moments(*on(any_engine, points, labels + 1), count, any_engine)
    for part, wanted in zip(found, naive_moments(points, labels + 1, count), strict=True):
        np.testing.assert_allclose(part.cpu(), wanted, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize(("rows", "width"), [(1, 2), (700, 2), (333, 4), (100, 30)])
def test_pruned_passes_match_all_pairs(any_engine, rows, width, euclidean):
    points, labels = scene(rows, width)
    _, means, covariances = naive_moments(points, labels, labels.max() + 1)
    covariances = covariances * (not euclidean) + np.eye(width) * (1 if euclidean else 0.01)
    wanted = naive_reassign(points, means, covariances)
    for guess in labels, labels[::-1].copy():
        moved = reassign(*on(any_engine, points, means, covariances, guess), any_engine)
        np.testing.assert_array_equal(moved.cpu(), wanted)


def test_ties_go_to_the_lowest_cluster(any_engine):
    points = np.column_stack([np.arange(40.0), np.zeros(40)])
    means = np.column_stack([[30.0, 10, 20, 10, 0, 16], np.zeros(6)])
    covariances = np.eye(2) * np.array([1.0, 1, 1, 1, 16, 4])[:, None, None]
    moved = reassign(*on(any_engine, points, means, covariances, np.full(40, 3)), any_engine)
    np.testing.assert_array_equal(moved.cpu(), naive_reassign(points, means, covariances))


def test_wide_clusters_do_not_make_a_pass_quadratic(monkeypatch):
    tried, candidates = [], clusters._candidates

    def counted(*arguments):
        for block, cluster in candidates(*arguments):
            tried[-1] += len(block)
            yield block, cluster

    monkeypatch.setattr(clusters, "_candidates", counted)
    for rows in 3000, 30_000:
        tried.append(0)
        points, labels = on(CPU, *scene(rows, 2))
        _, means, covariances = cluster_moments(points, labels, int(labels.max()) + 1, CPU)
        reassign(points, means, covariances + torch.eye(2) / 100, labels, Engine(CPU.device, "torch"))
    assert 0 < tried[1] < 12 * tried[0]


def test_threads_and_small_budgets_agree(three_threads, monkeypatch):
    monkeypatch.setattr(clusters, "_BUDGET", 20_000)
    points, labels = on(CPU, *scene(20_000, 6))
    results = []
    for engine in CPU, Engine(CPU.device, "torch"):
        _, means, covariances = cluster_moments(points, labels, int(labels.max()) + 1, engine)
        results.append((covariances, reassign(points, means, covariances + torch.eye(6), labels, engine)))
    torch.testing.assert_close(*results)


def test_a_label_out_of_range_is_refused():
    with pytest.raises(ValueError, match="label from 0 to 1"):
        cluster_moments(torch.zeros(2, 2).double(), torch.tensor([0, 2]), 2, CPU)
