"""The clustering of C-AMDATS (Nascimento 2012): rows in time and value, then clusters by their level."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.clusters import cluster_moments, reassign
from tsad.kernels.engine import Engine
from tsad.preprocessing.missing_values import bridged

_MOST_PASSES = 50
_MOST_IN_BLOCK = 128  # clusters; among more, a point's search must be narrowed by its time
_NO_WIDTH = 2.0**-80
_TIME_FLOOR = 1 / 12  # the variance of a time that is known only to the row
_VALUE_FLOOR = 0.01  # of a channel's variance, so that a stuck sensor's flat cluster has a width


def cluster_levels(
    stretches: Sequence[np.ndarray], size: int, euclidean: bool, engine: Engine
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster (-1 if it has no value), and each cluster's mean (NaN in a channel it lacks).

    The values must be in standard deviations. Clusters never span two stretches, and are in time order.
    """
    # Euclidean distance needs a rate of exchange: a deviation of value for one of a cluster's time.
    weight = size / np.sqrt(12) if euclidean else 1
    points = {number: each for number, values in enumerate(stretches) if len(each := _points(values, weight))}
    short = {number: each for number, each in points.items() if len(each) <= _MOST_IN_BLOCK * size}
    labels = _settled(short, size, euclidean, engine)
    for number in points.keys() - short.keys():
        labels |= _settled({number: points[number]}, size, euclidean, engine)
    parts, count = [np.full(len(values), -1) for values in stretches], 0
    for number, each in points.items():
        times = np.bincount(labels[number], each[:, 0]) / np.bincount(labels[number])
        parts[number][each[:, 0].astype(int)] = count + times.argsort(kind="stable").argsort()[labels[number]]
        count += len(times)
    cluster = np.concatenate(parts)
    return cluster, mean_by_label(np.vstack(stretches), cluster, count)


def _points(values: np.ndarray, weight: float) -> np.ndarray:
    """The time and the values of each row that has any."""
    missing = np.isnan(values)
    rows = np.flatnonzero(~missing.all(axis=1))
    filled = np.nan_to_num(bridged(values)[rows]) if missing.any() and len(rows) else values[rows]
    return np.column_stack([rows, weight * filled])


def _settled(
    blocks: dict[int, np.ndarray], size: int, euclidean: bool, engine: Engine
) -> dict[int, np.ndarray]:
    """Pass over all blocks at once. Each leaves when no point of it moves, or its passes go in a circle."""
    labels = {key: np.unique(each[:, 0] // size, return_inverse=True)[1] for key, each in blocks.items()}
    seen: dict[int, set[int]] = {key: set() for key in blocks}
    moving, apart = list(blocks), len(blocks) > 1
    for _ in range(_MOST_PASSES):
        states = {key: hash(labels[key].tobytes()) for key in moving}
        if not (moving := [key for key in moving if states[key] not in seen[key]]):
            break
        sizes, counts = np.array([(len(blocks[key]), labels[key].max() + 1) for key in moving]).T
        points = np.concatenate([blocks[key] for key in moving])
        points = np.column_stack([np.repeat(moving, sizes), points]) if apart else points
        before = np.concatenate([labels[key] for key in moving]) + np.repeat(counts.cumsum() - counts, sizes)
        sent = (torch.from_numpy(each).to(engine.device, non_blocking=True) for each in (points, before))
        after = one_pass(next(sent), next(sent), euclidean, engine, in_blocks=apart).cpu().numpy()
        for key, own in zip(moving, np.split(after, sizes.cumsum()[:-1]), strict=True):
            seen[key].add(states[key])
            labels[key] = own - own.min()
    return labels


def one_pass(
    points: Tensor, labels: Tensor, euclidean: bool, engine: Engine, *, in_blocks: bool = False
) -> Tensor:
    """Move every point to its nearest cluster, and drop the clusters that this empties.

    With `in_blocks`, a column before the time numbers the blocks. Clusters have no width in it, so no
    point leaves its block, and its distances are what they would be without the others.
    """
    clusters = int(labels.max()) + 1
    _, means, whole = cluster_moments(points, labels, clusters, engine)
    covariances = whole[:, 1:, 1:] if in_blocks else whole
    identity = torch.eye(covariances.shape[1], dtype=points.dtype, device=points.device)
    if euclidean:
        covariances.copy_(identity)
    else:
        covariances += _VALUE_FLOOR * identity
        covariances[:, 0, 0] += _TIME_FLOOR
        # Everything is near a wide cluster, so one that straddles a fault's edge would keep both sides.
        # Scaling all halfway to the same volume takes that advantage away, and leaves their shapes.
        log_widths = torch.linalg.cholesky(covariances).diagonal(dim1=1, dim2=2).log().mean(1)
        covariances /= log_widths.exp()[:, None, None]
    if in_blocks:
        whole[:, 0, 0] = _NO_WIDTH
    labels = reassign(points, means, whole, labels, engine)
    return ((torch.bincount(labels) > 0).cumsum(0) - 1)[labels]


def group_levels(levels: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's pattern, and each pattern's level, which is that of its first cluster.

    A cluster joins the first pattern within `phi` of it in every channel that both have, or founds one.
    """
    pattern = np.empty(len(levels), int)
    waiting = np.arange(len(levels))
    founders: list[int] = []
    while len(waiting):
        apart = (np.abs(levels[waiting] - levels[waiting[0]]) > phi).any(axis=1)
        pattern[waiting[~apart]] = len(founders)
        founders.append(waiting[0])
        waiting = waiting[apart]
    return pattern, levels[founders]


def mean_by_label(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """(count, channels) means of the present values, NaN where there is none. A label of -1 is left out."""
    means = np.full((count, values.shape[1]), np.nan)
    for channel, column in enumerate(values.T):
        used = (labels >= 0) & ~np.isnan(column)
        sizes = np.bincount(labels[used], minlength=count)
        sums = np.bincount(labels[used], column[used], count)
        np.divide(sums, sizes, out=means[:, channel], where=sizes > 0)
    return means
