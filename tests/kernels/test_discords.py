import numpy as np
import pytest
import torch

from tsad.kernels.discords import find_discords


def brute_force(values, length, top, k, normalize):
    """(start, distance) of each discord, from every pair of windows."""
    shapes = np.array([values[start : start + length].T for start in range(len(values) - length + 1)])
    if normalize:
        flat = np.ptp(shapes, axis=2, keepdims=True) == 0
        spread = np.where(flat, np.inf, shapes.std(axis=2, keepdims=True))
        shapes = (shapes - shapes.mean(axis=2, keepdims=True)) / spread
    profile = {}
    for start, shape in enumerate(shapes):
        whole = ~np.isnan(shape).any(axis=1)
        distances = np.sqrt(np.square(shapes[:, whole] - shape[whole]).sum(axis=(1, 2)))
        allowed = distances[(np.abs(np.arange(len(shapes)) - start) >= length) & ~np.isnan(distances)]
        if whole.any() and len(allowed) >= k:
            profile[start] = np.sort(allowed)[k - 1]
    chosen = []
    for start in sorted(profile, key=lambda start: (-round(profile[start], 9), start)):
        if len(chosen) < top and all(abs(start - other) >= length for other, _ in chosen):
            chosen.append((start, profile[start]))
    return chosen


def awkward_series(random):
    shape = (random.integers(20, 160), random.integers(1, 4))
    values = [
        random.normal(size=shape),
        random.normal(size=shape).cumsum(axis=0),
        random.integers(0, 2, shape).astype(float),
        np.resize(random.normal(size=(7, shape[1])), shape),
    ][random.integers(4)]
    for filler in random.choice([0.1, 3.0, np.nan], random.integers(4)):
        start, first_channel = random.integers(shape[0]), random.integers(shape[1])
        values[start : start + random.integers(1, 40), first_channel:] = filler
    return values


@pytest.fixture
def three_threads(monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setattr("tsad.kernels.discords._SMALLEST_SHARE", 5)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def check_against_brute_force(seed):
    random = np.random.default_rng(seed)
    values = awkward_series(random)
    length, top, k, normalize = int(random.integers(3, 16)), 4, int(random.integers(1, 4)), seed % 4 > 0
    expected = brute_force(values, length, top, k, normalize)
    found = find_discords(values, length, top, k=k, normalize=normalize)
    assert [discord.start for discord in found] == [start for start, _ in expected], seed
    assert [discord.distance for discord in found] == pytest.approx([d for _, d in expected], abs=1e-9), seed


def test_equals_brute_force_with_flat_stretches_ties_and_gaps():
    for seed in range(120):
        check_against_brute_force(seed)


@pytest.mark.usefixtures("three_threads")
def test_threads_change_nothing():
    for seed in range(120, 135):
        check_against_brute_force(seed)


def test_windows_longer_than_one_block_of_early_abandoning():
    values = np.random.default_rng(0).normal(size=(700, 1)).cumsum(axis=0)
    found = [(discord.start, discord.distance) for discord in find_discords(values, 150, 2)]
    np.testing.assert_allclose(found, brute_force(values, 150, 2, 1, True))


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e200, 0), (1e-200, 0)])
def test_units_do_not_matter(scale, offset):
    values = np.random.default_rng(1).normal(size=(300, 1))
    plain, moved = find_discords(values, 12, 3), find_discords(values * scale + offset, 12, 3)
    assert [(d.start, d.neighbour) for d in moved] == [(d.start, d.neighbour) for d in plain]
    assert [d.distance for d in moved] == pytest.approx([d.distance for d in plain], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "length", "expected"),
    [
        ("power_data.txt", 750, {11384: 18.2221, 33857: 16.4163, 7922: 14.4699}),
        ("mitdbx_mitdbx_108.txt", 600, {10870: 25.1105, 4001: 24.2350, 13487: 23.0978}),
        ("TEK16.txt", 128, {4863: 14.0794, 2823: 14.0087, 3862: 13.9706}),
        ("nprs44.txt", 128, {23997: 9.8246, 20468: 8.8485, 2247: 8.5430}),
    ],
)
def test_the_discords_of_an_exact_matrix_profile(public_data, name, length, expected):
    values = np.loadtxt(public_data / "discords" / name, usecols=int("mitdbx" in name), ndmin=2)
    found = find_discords(values, length, 3)
    assert [(discord.start, round(discord.distance, 4)) for discord in found] == list(expected.items())
