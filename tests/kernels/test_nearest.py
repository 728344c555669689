import numpy as np
import pytest
import torch

from tsad.kernels.engine import CPU, Engine
from tsad.kernels.nearest import nearest, nearest_shape


def naive(queries, bank, exclude=None):
    distance, index = np.empty(queries.shape[:2]), np.empty(queries.shape[:2], int)
    for group, query in np.ndindex(distance.shape):
        gaps = ((bank[group].astype(float) - queries[group, query]) ** 2).sum(axis=1)
        if exclude is not None:
            gaps[max(exclude[0][query], 0) : max(exclude[1][query], 0)] = np.inf
        distance[group, query], index[group, query] = gaps.min(), gaps.argmin()
    return distance, index


def check(queries, bank, engine, exclude=None):
    queries, bank = queries.astype(np.float32), bank.astype(np.float32)
    ends = exclude and tuple(torch.tensor(end, device=engine.device) for end in exclude)
    tensors = (torch.as_tensor(part, device=engine.device) for part in (queries, bank))
    distance, index = nearest(*tensors, engine, exclude=ends)
    wanted_distance, wanted_index = naive(queries, bank, exclude)
    np.testing.assert_allclose(distance.cpu(), wanted_distance, rtol=1e-5)
    np.testing.assert_array_equal(index.cpu(), wanted_index)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1), (3, 70, 5, 4), (2, 33, 301, 1), (5, 17, 130, 17), (1, 40, 97, 200)]
)
def test_matches_brute_force(any_engine, shape):
    groups, count, size, width = shape
    random = np.random.default_rng(shape)
    check(random.normal(size=(groups, count, width)), random.normal(size=(groups, size, width)), any_engine)


def test_pruning_is_exact_on_overlapping_views_of_smooth_signals(any_engine):
    signal = np.random.default_rng(0).normal(size=(2, 900)).cumsum(axis=1)
    windows = np.lib.stride_tricks.sliding_window_view(signal, 8, axis=1)
    check(windows[:, 1::5], windows[:, ::5], any_engine)
    view = torch.tensor(signal, dtype=torch.float32, device=any_engine.device).unfold(1, 8, 1)
    distance, index = nearest(view[:, ::7], view, any_engine)
    assert (distance == 0).all()
    assert (index.cpu() == torch.arange(0, view.shape[1], 7)).all()


def test_ties_go_to_the_lowest_index(any_engine):
    random = np.random.default_rng(1)
    queries, bank = random.integers(-4, 5, (3, 90, 3)) / 2, random.integers(-2, 3, (3, 400, 3))
    bank[1] = 7
    check(queries, bank, any_engine)


def test_tiny_distances_on_far_plateaus_are_accurate(any_engine):
    random = np.random.default_rng(2)
    queries, bank = (
        random.choice([-300, 0, 5000], (2, rows, 1)) + random.normal(size=(2, rows, 12)) / 100
        for rows in (80, 300)
    )
    bank[:, ::11] = queries[:, ::13] = 1e6
    check(queries, bank, any_engine)


def test_excluded_rows_are_never_taken(any_engine):
    random = np.random.default_rng(3)
    bank = random.normal(size=(2, 150, 5)).cumsum(axis=1)
    bank[1] = 0
    low = np.arange(150) - random.integers(0, 20, 150)
    high = low + random.integers(0, 40, 150)
    low[::9], high[::9] = 0, 150
    check(bank, bank, any_engine, (low, high))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_large_calls_are_cut_up_without_effect(backend, three_threads, monkeypatch):
    monkeypatch.setattr("tsad.kernels.nearest._BUDGET", {"cpu": 100_000, "cuda": 0})
    random = np.random.default_rng(4)
    bank, low = random.normal(size=(5, 1000, 16)), random.integers(0, 1000, 333)
    check(random.normal(size=(5, 333, 16)), bank, Engine(CPU.device, backend), (low, low + 300))
    check(random.normal(size=(5, 40, 16)), bank, Engine(CPU.device, backend))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_bank_changed_in_place_is_searched_anew(mode):
    with mode():
        bank, query = torch.arange(20.0).view(1, 20, 1), torch.full((1, 1, 1), 100.0)
        assert nearest(query, bank, CPU)[1] == 19
        bank[0, 3] = 100
        assert nearest(query, bank, CPU)[1] == 3


def test_empty_and_mismatched_input():
    assert nearest(torch.zeros(2, 0, 3), torch.zeros(2, 5, 3), CPU)[0].shape == (2, 0)
    assert nearest(torch.zeros(2, 4, 3), torch.zeros(2, 0, 3), CPU)[0].isinf().all()
    with pytest.raises(ValueError, match="do not fit"):
        nearest(torch.zeros(2, 4, 3), torch.zeros(2, 5, 4), CPU)


@pytest.mark.parametrize("is_barred", [False, True])
@pytest.mark.parametrize(("step", "points"), [(1, 4), (1, 16), (4, 16)])
def test_shapes_are_searched_where_they_lie(any_engine, step, points, is_barred):
    random = np.random.default_rng(5)
    means = (20 + random.normal(size=(3, 300)).cumsum(axis=1)).astype(np.float32)
    bank, starts = random.normal(size=(3, 70, points)).astype(np.float32), random.integers(0, 230, 90)
    starts[::7], starts[1] = -1, 299 - step * (points - 1)
    windows = means[:, starts[:, None] + step * np.arange(points)].astype(float)
    exclude = (np.arange(90) - 20, np.arange(90)) if is_barred else None
    wanted, _ = naive(windows - windows.mean(2, keepdims=True), bank, exclude)
    means, at, bank, *ends = (
        torch.tensor(each, device=any_engine.device) for each in (means, starts, bank, *(exclude or ()))
    )
    found = nearest_shape(means, at, step, bank, any_engine, exclude=tuple(ends) or None)
    np.testing.assert_allclose(found.cpu(), np.where(starts < 0, np.inf, wanted), rtol=1e-4)


def test_many_shapes_are_sorted_in_pieces(three_threads):
    random = np.random.default_rng(6)
    means, bank = random.normal(size=(2, 20_003)), random.normal(size=(2, 9, 4))
    windows = np.lib.stride_tricks.sliding_window_view(means, 4, axis=1)
    wanted = np.square((windows - windows.mean(2, keepdims=True))[:, :, None] - bank[:, None]).sum(3).min(2)
    means, bank = torch.tensor(means).float(), torch.tensor(bank).float()
    np.testing.assert_allclose(nearest_shape(means, torch.arange(20_000), 1, bank, CPU), wanted, rtol=1e-4)
    with pytest.raises(ValueError, match="outside"):
        nearest_shape(means, torch.tensor([20_000]), 1, bank, CPU)
