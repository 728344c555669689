"""The clustering of C-AMDATS (Nascimento 2012): rows in time and value, then clusters by their level."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.clusters import cluster_moments, reassign
from tsad.kernels.engine import Engine
from tsad.preprocessing.missing_values import bridged

_MOST_PASSES = 50
_TIME_FLOOR = 1 / 12  # the variance of a time that is known only to the row
_VALUE_FLOOR = 0.01  # of a channel's variance, so that a stuck sensor's flat cluster has a width


def cluster_levels(
    stretches: Sequence[np.ndarray], size: int, euclidean: bool, engine: Engine
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster (-1 if it has no value), and each cluster's mean (NaN in a channel it lacks).

    The values must be in standard deviations. Clusters never span two stretches, and are in time order.
    """
    parts, count = [], 0
    for values in stretches:
        cluster = np.full(len(values), -1)
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        if len(rows):
            # Euclidean distance needs a rate of exchange: a deviation of value for one of a cluster's time.
            weight = size / np.sqrt(12) if euclidean else 1
            points = np.column_stack([rows, weight * np.nan_to_num(bridged(values)[rows])])
            cluster[rows] = count + _settled(
                torch.as_tensor(points, device=engine.device), size, euclidean, engine
            )
            count = cluster.max() + 1
        parts.append(cluster)
    cluster = np.concatenate(parts)
    return cluster, mean_by_label(np.vstack(stretches), cluster, count)


def _settled(points: Tensor, size: int, euclidean: bool, engine: Engine) -> np.ndarray:
    """Pass over the points until none moves, or until the passes go round in a circle."""
    _, labels = torch.unique_consecutive(points[:, 0].long() // size, return_inverse=True)
    seen: set[int] = set()
    while len(seen) < _MOST_PASSES and (state := hash(labels.cpu().numpy().tobytes())) not in seen:
        seen.add(state)
        labels = one_pass(points, labels, euclidean, engine)
    times = mean_by_label(points[:, :1].cpu().numpy(), labels.cpu().numpy(), int(labels.max()) + 1)[:, 0]
    return np.argsort(np.argsort(times, kind="stable"))[labels.cpu().numpy()]


def one_pass(points: Tensor, labels: Tensor, euclidean: bool, engine: Engine) -> Tensor:
    """Move every point to its nearest cluster, and drop the clusters that this empties."""
    clusters = int(labels.max()) + 1
    _, means, covariances = cluster_moments(points, labels, clusters, engine)
    identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    if euclidean:
        covariances = identity.repeat(clusters, 1, 1)
    else:
        covariances += _VALUE_FLOOR * identity
        covariances[:, 0, 0] += _TIME_FLOOR
        # Everything is near a wide cluster, so one that straddles a fault's edge would keep both sides.
        # Scaling all halfway to the same volume takes that advantage away, and leaves their shapes.
        log_widths = torch.linalg.cholesky(covariances).diagonal(dim1=1, dim2=2).log().mean(1)
        covariances /= log_widths.exp()[:, None, None]
    labels = reassign(points, means, covariances, labels, engine)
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
        np.divide(
            np.bincount(labels[used], column[used], count), sizes, out=means[:, channel], where=sizes > 0
        )
    return means
