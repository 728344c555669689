"""The two steps of a C-AMDATS pass (Nascimento 2012), in float64. Column 0 of a point is its time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine

_BLOCK_ROWS = 16
_BUDGET = 2**19


def cluster_moments(
    points: Tensor, labels: Tensor, clusters: int, engine: Engine
) -> tuple[Tensor, Tensor, Tensor]:
    """Each cluster's count, mean and covariance (divided by the count). An empty cluster gets zeros."""
    _check_labels(points, labels, clusters)
    counts = torch.bincount(labels, minlength=clusters)
    means, covariances = MOMENTS(engine, points, labels.long(), counts)
    return counts, means, covariances


def reassign(points: Tensor, means: Tensor, covariances: Tensor, labels: Tensor, engine: Engine) -> Tensor:
    """Each point's nearest cluster under that cluster's own covariance, with ties to the lowest index.

    Times must ascend and covariances be positive definite. The present `labels` do not change the result,
    but the better they are, the more clusters are skipped.
    """
    _check_labels(points, labels, len(means))
    if not len(points):
        return labels.long()
    return REASSIGN(engine, *_prepared(points, means, covariances, labels.long()))[0]


class Classes(NamedTuple):
    """Clusters sorted into classes whose widths in time differ by less than a factor of two.

    A squared distance is at least `dt² / S_tt`, so a point need only try each class's clusters near its
    time. With a single class, one wide cluster would widen the search among all the narrow ones.
    """

    order: Tensor
    """The clusters by class, and by time within a class."""
    times: Tensor
    """Their mean times, in that order."""
    starts: Tensor
    """Where each class starts in that order, and where the last ends."""
    rates: Tensor
    """For each class, the least distance that one unit of time adds."""


def _check_labels(points: Tensor, labels: Tensor, clusters: int) -> None:
    if len(labels) != len(points) or (len(labels) and not 0 <= labels.min() <= labels.max() < clusters):
        raise ValueError(f"each point needs one label from 0 to {clusters - 1}")


def _prepared(points: Tensor, means: Tensor, covariances: Tensor, labels: Tensor) -> tuple[Any, ...]:
    identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
    whitenings = torch.linalg.solve_triangular(torch.linalg.cholesky(covariances), identity, upper=False)
    rates = whitenings[:, 0, 0]
    by_time = means[:, 0].argsort(stable=True)
    octaves, by_octave = rates[by_time].log2().floor().long().sort(stable=True)
    _, member, sizes = octaves.unique_consecutive(return_inverse=True, return_counts=True)
    order = by_time[by_octave]
    least = rates.new_empty(len(sizes)).scatter_reduce(0, member, rates[order], "amin", include_self=False)
    classes = Classes(order, means[order, 0], torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), least)
    return points, means, whitenings.contiguous(), labels, classes


def _moments_in_torch(points: Tensor, labels: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    width, sizes = points.shape[1], counts.clamp(min=1)[:, None]
    means = points.new_zeros(len(counts), width).index_add_(0, labels, points) / sizes
    products = points.new_zeros(len(counts), width, width)
    step = 1 + _BUDGET // width**2
    for part, owners in zip(points.split(step), labels.split(step), strict=True):
        offsets = part - means[owners]
        products.index_add_(0, owners, offsets[:, :, None] * offsets[:, None])
    return means, products / sizes[:, None]


def _reassign_in_torch(
    points: Tensor, means: Tensor, whitenings: Tensor, labels: Tensor, classes: Classes
) -> tuple[Tensor]:
    """Short blocks of points meet the clusters that some point of the block could move to."""
    rows, width = points.shape
    step = 1 + _BUDGET // width**2
    reach = torch.cat(
        [
            (whitenings[own] * (part - means[own])[:, None]).sum(2).norm(dim=1)
            for part, own in zip(points.split(step), labels.split(step), strict=True)
        ]
    )
    padded = torch.arange(rows + -rows % _BLOCK_ROWS, device=points.device).clamp(max=rows - 1)
    blocks = points[padded].view(-1, _BLOCK_ROWS, width)
    reach = reach[padded].view(-1, _BLOCK_ROWS) * (1 + 1e-6) + 1e-6  # its own cluster, despite rounding

    best = torch.full_like(reach, torch.inf)
    moved = torch.zeros_like(best, dtype=torch.int64)
    for block, cluster in _candidates(
        blocks[:, :, 0], reach, classes, 1 + _BUDGET // (width * (width + _BLOCK_ROWS))
    ):
        found = ((blocks[block] - means[cluster, None]) @ whitenings[cluster].mT).square_().sum(2)
        touched = slice(int(block[0]), int(block[-1]) + 1)
        owner = (block - block[0])[:, None].expand_as(found)
        better = best[touched].scatter_reduce(0, owner, found, "amin")
        moved[touched].masked_fill_(better < best[touched], len(means))
        winners = cluster[:, None].where(found == better.gather(0, owner), len(means))
        moved[touched].scatter_reduce_(0, owner, winners, "amin")
        best[touched] = better
    return (moved.flatten()[:rows],)


def _candidates(times: Tensor, reach: Tensor, classes: Classes, most: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Pairs of a block and a cluster within its reach: `most` at a time, with blocks ascending."""
    starts = classes.starts.tolist()
    for start, stop, rate in zip(starts, starts[1:], classes.rates.tolist(), strict=False):
        low = torch.searchsorted(classes.times[start:stop], (times - reach / rate).amin(1))
        high = torch.searchsorted(classes.times[start:stop], (times + reach / rate).amax(1), right=True)
        ends = (high - low).cumsum(0)
        for first in range(0, total := int(ends[-1]), most):
            pairs = torch.arange(first, min(first + most, total), device=times.device)
            block = torch.searchsorted(ends, pairs, right=True)
            yield block, classes.order[start + high[block] - (ends[block] - pairs)]


def _moments_example(rows: int, device: torch.device) -> tuple[Any, ...]:
    times = torch.arange(rows, device=device)
    points = torch.column_stack([times, noise(device, rows, 2)]).double()
    labels = (times // 24).where(times % 37 > 0, 0)
    return points, labels, torch.bincount(labels)


def _reassign_example(rows: int, device: torch.device) -> tuple[Any, ...]:
    points, labels, counts = _moments_example(rows, device)
    means, covariances = _moments_in_torch(points, labels, counts)
    return _prepared(points, means, covariances + 0.1 * torch.eye(3, device=device), labels)


MOMENTS = Kernel(
    "cluster_moments",
    {
        "torch": _moments_in_torch,
        "numba": late("cpu.clusters", "cluster_moments"),
        "cuda": late("cuda.routines", "cluster_moments"),
    },
    _moments_example,
)
REASSIGN = Kernel(
    "reassign",
    {
        "torch": _reassign_in_torch,
        "numba": late("cpu.clusters", "reassign"),
        "cuda": late("cuda.routines", "reassign"),
    },
    _reassign_example,
)
