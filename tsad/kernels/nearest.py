"""Exact nearest neighbours in a bank."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from tsad.kernels.descriptions import shapes
from tsad.kernels.dispatch import CHECK_ROWS, Kernel, late, noise
from tsad.kernels.engine import Engine

# Indexes travel through the CPU kernel as float32.
_MOST_ROWS = 2**24
# Scores held at once: what stays in a CPU's cache, and 256 MB on a card.
_BUDGET = {"cpu": 2**20, "cuda": 2**26}
_FOLDS = 16
# The share of a distance that `_rounding` may come to. That is a bound, and some thirty times what is met.
_TOLERATED = 1e-3


def nearest(
    queries: Tensor, bank: Tensor, engine: Engine, *, exclude: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The squared distance and the index, both (G, N), of each query's nearest row in its group's bank.

    `queries` (G, N, D) and `bank` (G, B, D) are finite float32, in any layout. Ties go to the lowest index.
    `exclude` is (low, high), both (N,), and bars a query from the indexes `low <= b < high`. A query with
    no row left gets infinity and index 0.
    """
    (groups, count, width), size = queries.shape, bank.shape[1]
    if (
        bank.shape != (groups, size, width)
        or size > _MOST_ROWS
        or any(len(end) != count for end in exclude or ())
    ):
        raise ValueError(
            f"queries {tuple(queries.shape)} do not fit the bank {tuple(bank.shape)} or `exclude`"
        )
    if 0 in (groups, count, size):
        distance = queries.new_full((groups, count), torch.inf)
        return distance, torch.zeros_like(distance, dtype=torch.int64)
    distance, index = NEAREST(engine, queries, bank, exclude and (exclude[0].long(), exclude[1].long()))
    return distance, index


def nearest_distance(
    queries: Tensor, bank: Tensor, engine: Engine, *, exclude: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """The distances of `nearest`, which a CPU finds sooner if they may be off in the fifth digit."""
    if engine.preferred != "numba" or exclude or bank.shape[::2] != queries.shape[::2] or not bank.shape[1]:
        return nearest(queries, bank, engine, exclude=exclude)[0]
    return _in_numba(queries, bank, None, _TOLERATED)[0]


def nearest_shape(
    means: Tensor,
    starts: Tensor,
    step: int,
    bank: Tensor,
    engine: Engine,
    *,
    exclude: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The `nearest_distance` of those `shapes`, which are never written out. A start of -1 gives infinity."""
    if len(bank) != len(means) or not 0 < bank.shape[1] <= _MOST_ROWS:
        raise ValueError(f"{len(means)} channels do not fit the bank {tuple(bank.shape)}")
    if not len(starts) or means.shape[1] <= step * (bank.shape[2] - 1):
        return means.new_full((len(means), len(starts)), torch.inf)
    return NEAREST_SHAPE(engine, means, starts, step, bank, exclude)[0]


def _rounding(width: int) -> float:
    """How far float32 can move two scores `|b|² - 2·q·b` apart, as a share of `|q|²` plus the distance."""
    return 1e-6 * (2 + math.sqrt(width))


def _in_torch(queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    """Search by a matrix product in float32, and again in float64 where rounding could have decided."""
    groups, count, width = queries.shape
    sample = bank[:, :: 1 + bank.shape[1] // 48].sort(1).values
    centres = sample[:, None, sample.shape[1] // 2]
    scorer, barred = _scorer(bank - centres), None if exclude is None else torch.stack(exclude)
    size = scorer.shape[2]
    step = 1 + _BUDGET.get(queries.device.type, _BUDGET["cuda"]) // size
    room = queries.new_empty(min(step, groups * count) * size)
    index = queries.new_empty(groups, count, dtype=torch.int64)
    left, doubtful = torch.empty(2, groups, count, dtype=torch.bool, device=queries.device)
    for some, part in product(_slices(groups, max(step // count, 1)), _slices(count, step)):
        offsets = queries[some, part] - centres[some]
        shape = offsets.shape[:2]
        scores = _scores(offsets, scorer[some], barred, part, room[: shape.numel() * size].view(*shape, size))
        best, second, index[some, part] = (found.view(shape) for found in _best_two(scores))
        left[some, part] = best < torch.inf
        doubtful[some, part] = second <= best + _rounding(width) * (2 * offsets.square().sum(2) + best)

    # The one sync. To do without it, every query would have to be searched in float64.
    for group, doubts in enumerate(doubtful.sum(1).tolist()):
        if not doubts:
            continue
        precise = _scorer(bank[None, group].double() - centres[group])
        for rows in doubtful[group].byte().argsort(descending=True)[:doubts].split(1 + step // 4):
            offsets = queries[group, rows][None].double() - centres[group]
            index[group, rows] = _first_best(_scores(offsets, precise, barred, rows))
    index = index.where(left, 0)
    gaps = bank[torch.arange(groups, device=bank.device)[:, None], index].sub_(queries)
    return gaps.square_().sum(2).where(left, torch.inf), index


def _slices(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]


def _scorer(rows: Tensor) -> Tensor:
    """The matrices that take (q, 1) to `|b|² - 2·q·b`, padded to whole folds with rows that never win."""
    groups, size, width = rows.shape
    matrix = rows.new_zeros(groups, width + 1, size + -size % (2 * _FOLDS))
    matrix[:, :-1, :size], matrix[:, -1, :size] = -2 * rows.mT, rows.square().sum(2)
    matrix[:, -1, size:] = torch.inf
    return matrix


def _scores(
    offsets: Tensor, scorer: Tensor, barred: Tensor | None, part: slice | Tensor, out: Tensor | None = None
) -> Tensor:
    """One row for each group and query, with infinity where the query is barred."""
    scores = torch.bmm(torch.nn.functional.pad(offsets, (0, 1), value=1), scorer, out=out)
    if barred is not None:
        places = torch.arange(scores.shape[2], device=scores.device)
        scores.masked_fill_((places >= barred[0, part, None]) & (places < barred[1, part, None]), torch.inf)
    return scores.flatten(0, 1)


def _best_two(scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's lowest and second lowest score, and the lowest's place.

    Torch finds a minimum several times faster than its place, so places are sought among few candidates.
    """
    folded = scores.unflatten(1, (_FOLDS, -1))
    minima = folded.amin(1)
    best, column = minima.min(1, keepdim=True)
    rivals = folded.take_along_dim(column[:, None], 2)[:, :, 0]
    fold = rivals.argmin(1, keepdim=True)
    second = (
        minima.scatter_(1, column, torch.inf).amin(1).minimum(rivals.scatter_(1, fold, torch.inf).amin(1))
    )
    return best[:, 0], second, (fold * minima.shape[1] + column)[:, 0]


def _first_best(scores: Tensor) -> Tensor:
    """The first place of each row's lowest score. A matrix product may round equal rows differently."""
    folded = scores.unflatten(1, (_FOLDS, -1))
    minima = folded.amin(2)
    limit = minima.amin(1, keepdim=True)
    limit += 4e-15 * limit.abs()
    fold = (minima <= limit).byte().argmax(1)
    column = (folded.take_along_dim(fold[:, None, None], 1)[:, 0] <= limit).byte().argmax(1)
    return fold * folded.shape[2] + column


def _in_numba(
    queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None, tolerated: float = 0
) -> tuple[Tensor, Tensor]:
    from tsad.kernels.cpu.nearest import Queries, run

    _, count, width = queries.shape
    asked = Queries.of(queries.flatten(1), torch.arange(count) * width, 1, centred=False)
    return run(asked, bank, exclude, _rounding(width), tolerated)


def _shape_in_numba(
    means: Tensor, starts: Tensor, step: int, bank: Tensor, exclude: tuple[Tensor, Tensor] | None
) -> tuple[Tensor]:
    from tsad.kernels.cpu.nearest import Queries, run

    asked = Queries.of(means, starts, step, centred=True)
    return run(asked, bank, exclude, _rounding(bank.shape[2]), 0 if exclude else _TOLERATED)[:1]


def _shape_in_torch(
    means: Tensor, starts: Tensor, step: int, bank: Tensor, exclude: tuple[Tensor, Tensor] | None
) -> tuple[Tensor]:
    distance, _ = _in_torch(shapes(means, starts.clamp(min=0), step, bank.shape[2]), bank, exclude)
    return (distance.masked_fill_(starts < 0, torch.inf),)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    """The check bars some rows, as training does. Timings bar none, as scoring does."""
    low = torch.arange(rows, device=device)
    exclude = (low, low + 30) if rows == CHECK_ROWS else None
    return noise(device, 2, rows, 19), noise(device, 2, min(rows + 7, 1024), 19), exclude


def _example_of_shapes(rows: int, device: torch.device) -> tuple[Any, ...]:
    _, bank, exclude = _example(rows, device)
    return noise(device, 2, rows + 40), torch.arange(-1, rows - 1, device=device), 2, bank, exclude


NEAREST = Kernel(
    "nearest", {"torch": _in_torch, "numba": _in_numba, "cuda": late("cuda.routines", "nearest")}, _example
)
NEAREST_SHAPE = Kernel(
    "nearest_shape",
    {"torch": _shape_in_torch, "numba": _shape_in_numba, "cuda": late("cuda.routines", "nearest_shape")},
    _example_of_shapes,
)
