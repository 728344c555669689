import numpy as np
import pytest
import torch

from tsad.kernels.engine import CPU
from tsad.kernels.pooling import Pooling, pooled, window_starts

CHANNELS = 3


def naive(distances, offset, rows, pooling):
    """Of one stretch. `distances` has each window's under its length and the age of its first row."""
    levels, parts = {}, {}
    for (window, age), distance in distances.items():
        number = pooling.windows.index(window)
        usual, (median, spread) = pooling.usual[number].numpy(), pooling.gauges[number].numpy()
        if (usable := np.isfinite(distance)).any():
            damped = np.log1p(np.sqrt(np.where(usable, distance, 0) / min(window, 16) / usual)) ** 2
            levels[window, age] = level = (np.expm1(np.sqrt(damped.sum() / usable.sum())) - median) / spread
            parts[window, age] = damped**2 / (damped**2).sum() * max(level, 0.1) ** 2

    def around(window, cell, steps=None):
        steps = steps or ([-4] if pooling.causal else [-3, -2, -1, 0])
        return [(window, (cell + step) * window // 4) for step in steps]

    def mean(window, cell, of=levels):
        return max(np.mean([of.get(each, 0) for each in around(window, cell)]), 0)

    def smoothly(window, age, of=levels):
        stride, coarsest = window // 4, pooling.windows[0] // 4
        if pooling.causal:
            return mean(window, age // stride, of)
        cells = range(
            offset // coarsest * coarsest // stride, -(-(offset + rows) // coarsest) * coarsest // stride
        )
        near = [cell for cell in cells if abs(cell - age // stride) < 2]
        return np.interp((age + 0.5) / stride - 0.5, near, [mean(window, cell, of) for cell in near])

    def least(windows):
        return min((levels.get(each, 0) - 1 for each in windows if each in distances), default=0)

    def support(window, cell):
        own, shortest = least(around(window, cell)), pooling.windows[-1]
        if window > 32:
            ratio = window // shortest
            cause = (
                max(1, *(mean(shortest, cell * ratio + each) for each in range(ratio))) if ratio > 1 else 1
            )
            own = max(own / cause**4, least(around(window, cell, range(-4, 2))))
        return max(own, 0)

    for age in range(offset, offset + rows):
        cells = {window: age // (window // 4) for window in pooling.windows}
        score = np.sqrt(np.mean([smoothly(window, age) ** 2 for window in cells]))
        if ceiling := pooling.ceiling:
            weakest = np.sqrt(np.mean([support(*each) ** 2 for each in cells.items()]))
            score = min(score, score * ceiling / (score + ceiling / 3) + 3 * weakest)
        votes = sum(
            (parts.get(key, 0) for each in cells.items() for key in around(*each)), np.zeros(CHANNELS)
        )
        is_covered = smoothly(pooling.windows[-1], age, dict.fromkeys(levels, 1))
        yield score if is_covered else np.nan, *votes / max(votes.sum(), 1e-20)


@pytest.mark.parametrize(
    ("windows", "causal", "ceiling"),
    [([64, 32, 16, 8], False, 1.4), ([128, 64], False, 0.5), ([16, 8, 4], False, 0), ([8, 4], True, 0)],
)
@pytest.mark.parametrize("only_longest", [False, True])
def test_scores_and_shares_are_those_of_a_plain_loop(any_engine, windows, causal, ceiling, only_longest):
    random, stretches = np.random.default_rng(0), [(0, 150), (5, 3), (61, 70), (32, 16), (7, 210)]
    learnt = torch.tensor(random.uniform(0.5, 1, (2, len(windows), CHANNELS)), dtype=torch.float32)
    pooling = Pooling(windows, 16, learnt[0] / 8, learnt[1, :, :2].contiguous(), causal, ceiling)
    places, at_rows, wanted = [], {}, []
    for offset, rows in stretches:
        first, own = len(places), {}
        places += [(first + row, offset + row, first, first + rows - 1) for row in range(rows)]
        for window in windows:
            for age in range(offset + -offset % (window // 4), offset + rows - window + 1, window // 4):
                odd = (2000 if window == windows[0] else 0.1) if only_longest else 20
                distance = random.exponential(odd if age > 60 else 1, CHANNELS)
                distance[random.random(CHANNELS) < (0.9 if 20 < age < 45 else 0.1)] = np.inf
                own[window, age] = at_rows[window, first + age - offset] = distance
        wanted += naive(own, offset, rows, pooling)
    places = torch.tensor(places, device=any_engine.device).T
    distances = [
        [np.full(CHANNELS, np.inf) if row < 0 else at_rows.pop((window, row)) for row in starts.tolist()]
        for window, starts in zip(windows, window_starts(places, windows, any_engine), strict=True)
    ]
    assert not at_rows
    distances = [torch.tensor(np.array(each), device=any_engine.device).float().T for each in distances]
    pooling = pooling._replace(usual=pooling.usual.to(places.device), gauges=pooling.gauges.to(places.device))
    found = torch.column_stack(pooled(distances, places, pooling, any_engine))
    np.testing.assert_allclose(found.cpu(), wanted, rtol=1e-4, atol=1e-5)


def test_tensors_that_do_not_fit_are_refused():
    pooling = Pooling([4], 16, torch.ones(1, 1), torch.ones(1, 2), False, 0)
    with pytest.raises(ValueError, match="does not fit"):
        pooled([torch.ones(2, 8)], torch.zeros(4, 8).long(), pooling, CPU)
