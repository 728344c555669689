"""The two steps of a C-AMDATS pass on a CPU."""

import numpy as np
from torch import Tensor

from tsad.kernels.threads import compiled, in_parallel


def cluster_moments(points: Tensor, labels: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    clusters, width = len(counts), points.shape[1]
    means, covariances = points.new_zeros(clusters, width), points.new_zeros(clusters, width, width)
    arrays = (part.contiguous().numpy() for part in (points, labels, counts, means, covariances))
    in_parallel(_moments, clusters, *arrays, grain=200_000 * clusters // (points.numel() * width + 1))
    return means, covariances


def reassign(
    points: Tensor,
    means: Tensor,
    whitenings: Tensor,
    labels: Tensor,
    classes: tuple[Tensor, Tensor, Tensor, Tensor],
) -> tuple[Tensor]:
    moved = labels.new_empty(len(labels))
    arrays = (part.contiguous().numpy() for part in (points, means, whitenings, labels, *classes, moved))
    in_parallel(_reassign, len(points), *arrays, grain=10_000 // points.shape[1])
    return (moved,)


@compiled("void(i8, i8, f8[:, ::1], i8[::1], i8[::1], f8[:, ::1], f8[:, :, ::1])")
def _moments(
    start: int,
    stop: int,
    points: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Each thread reads every label but owns its clusters, so sums are added in row order."""
    rows, width = points.shape
    for row in range(rows):
        cluster = labels[row]
        if start <= cluster < stop:
            for i in range(width):
                means[cluster, i] += points[row, i]
    for cluster in range(start, stop):
        for i in range(width):
            means[cluster, i] /= max(counts[cluster], 1)
    for row in range(rows):
        cluster = labels[row]
        if start <= cluster < stop:
            for i in range(width):
                offset = points[row, i] - means[cluster, i]
                for j in range(width):
                    covariances[cluster, i, j] += offset * (points[row, j] - means[cluster, j])
    for cluster in range(start, stop):
        for i in range(width):
            for j in range(width):
                covariances[cluster, i, j] /= max(counts[cluster], 1)


@compiled(forceinline=True)
def _squared_distance(
    points: np.ndarray, row: int, means: np.ndarray, whitenings: np.ndarray, cluster: int, limit: float
) -> float:
    """The squared distance, or as much of it as it takes to exceed `limit`."""
    total = 0.0
    for i in range(points.shape[1]):
        white = 0.0
        for j in range(i + 1):
            white += whitenings[cluster, i, j] * (points[row, j] - means[cluster, j])
        total += white * white
        if total > limit:
            break
    return total


@compiled(
    "void(i8, i8, f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1],"
    " i8[::1], f8[::1], i8[::1], f8[::1], i8[::1])"
)
def _reassign(
    start: int,
    stop: int,
    points: np.ndarray,
    means: np.ndarray,
    whitenings: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    times: np.ndarray,
    starts: np.ndarray,
    rates: np.ndarray,
    moved: np.ndarray,
) -> None:
    """In each class, walk away from the point's time, both ways, until time alone rules out the rest."""
    homes = starts.copy()
    for row in range(start, stop):
        time, winner = points[row, 0], labels[row]
        best = _squared_distance(points, row, means, whitenings, winner, np.inf)
        for group in range(len(rates)):
            while homes[group] < starts[group + 1] and times[homes[group]] < time:
                homes[group] += 1
            for step in range(1, -2, -2):
                at = homes[group] - (step < 0)
                while starts[group] <= at < starts[group + 1]:
                    bound, cluster = rates[group] * (time - times[at]), order[at]
                    if bound * bound > best:
                        break
                    if cluster != labels[row]:
                        found = _squared_distance(points, row, means, whitenings, cluster, best)
                        if found < best or (found == best and cluster < winner):
                            best, winner = found, cluster
                    at += step
        moved[row] = winner
