"""Exact nearest neighbours in a bank."""

import math
from typing import Any

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine

# Indexes travel through the CPU kernel as float32.
_MOST_ROWS = 2**24
# Scores held at once: what stays in a CPU's cache, and 256 MB on a card.
_BUDGET = {"cpu": 2**20, "cuda": 2**26}
_FOLDS = 16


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


def _rounding(width: int) -> float:
    """How far float32 can move two scores `|b|² - 2·q·b` apart, as a share of `|q|²` plus the distance."""
    return 1e-6 * (2 + math.sqrt(width))


def _in_torch(queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    """Search by a matrix product in float32, and again in float64 where rounding could have decided."""
    (groups, count, width), size = queries.shape, bank.shape[1]
    distance = queries.new_empty(groups, count)
    index = torch.empty_like(distance, dtype=torch.int64)
    centres = bank[:, :: 1 + size // 48].sort(1).values
    centres = centres[:, centres.shape[1] // 2]
    step = 1 + _BUDGET.get(queries.device.type, _BUDGET["cuda"]) // size
    for group, (asked, known, centre) in enumerate(zip(queries, bank, centres, strict=True)):
        rough, precise = _scorer(known - centre), None
        for start in range(0, count, step):
            part = slice(start, start + step)
            barred = None if exclude is None else torch.stack([exclude[0][part], exclude[1][part]])
            offsets = asked[part] - centre
            best, second, winner = _best_two(_scores(offsets, rough, barred))
            margin = _rounding(width) * (2 * offsets.square().sum(1) + best)
            if len(doubtful := (second <= best + margin).nonzero()[:, 0]):
                precise = _scorer(known.double() - centre) if precise is None else precise
                barred = None if barred is None else barred[:, doubtful]
                winner[doubtful] = _first_best(
                    _scores(asked[part][doubtful].double() - centre, precise, barred)
                )
            left = best < torch.inf
            index[group, part] = winner = winner.where(left, 0)
            distance[group, part] = (asked[part] - known[winner]).square().sum(1).where(left, torch.inf)
    return distance, index


def _scorer(rows: Tensor) -> Tensor:
    """The matrix that takes (q, 1) to `|b|² - 2·q·b`, padded to whole folds with rows that never win."""
    matrix = rows.new_zeros(len(rows) + -len(rows) % (2 * _FOLDS), rows.shape[1] + 1)
    matrix[: len(rows)] = torch.column_stack([-2 * rows, rows.square().sum(1)])
    matrix[len(rows) :, -1] = torch.inf
    return matrix.T.contiguous()


def _scores(offsets: Tensor, scorer: Tensor, barred: Tensor | None) -> Tensor:
    scores = torch.nn.functional.pad(offsets, (0, 1), value=1) @ scorer
    if barred is not None:
        places = torch.arange(scores.shape[1], device=scores.device)
        scores.masked_fill_((places >= barred[0, :, None]) & (places < barred[1, :, None]), torch.inf)
    return scores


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


def _in_numba(queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    from tsad.kernels.cpu.nearest import run

    return run(queries, bank, exclude, _rounding(queries.shape[2]))


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    low = torch.arange(rows, device=device) % 1000
    return noise(device, 2, rows, 19), noise(device, 2, min(rows + 7, 1024), 19), (low, low + 30)


NEAREST = Kernel(
    "nearest", {"torch": _in_torch, "numba": _in_numba, "cuda": late("cuda.routines", "nearest")}, _example
)
