"""Sensor-fleet clustering (Rodrigues and Zárate 2020): which sensors keep company, window after window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import silhouette_score

from tsad.methods.fleet_measures import stability

FEWEST_SENSORS = 3
REFERENCE_WINDOWS = 2
ABSENT = -1
"""The label of a sensor that has too few values in a window."""

_MOST_CLUSTERS = 10


@dataclass(frozen=True)
class Grouping:
    """One strategy's clusters over time."""

    labels: np.ndarray
    """(windows, sensors). A cluster keeps its number for as long as it can be followed."""
    stability: np.ndarray
    """For each window, the share of sensors that are in their cluster of the reference."""


def window_features(windows: Sequence[np.ndarray]) -> np.ndarray:
    """(windows, sensors, 5): each one's minimum, maximum, mean, slope and standard deviation.

    All five are NaN for a sensor with fewer than two values in a window.
    """
    features = np.full((len(windows), windows[0].shape[1], 5), np.nan)
    for described, window in zip(features, windows, strict=True):
        known = (~np.isnan(window)).sum(axis=0) >= 2
        values = window[:, known]
        clock = np.where(np.isnan(values), np.nan, np.arange(len(values))[:, None])
        clock -= np.nanmean(clock, axis=0)
        low = np.nanmin(values, axis=0)
        above = values - low  # exactly 0 for a flat sensor
        slope = np.nansum(clock * above, axis=0) / np.nansum(clock**2, axis=0)
        mean, spread = low + np.nanmean(above, axis=0), np.nanstd(above, axis=0, ddof=1)
        described[known] = np.column_stack([low, np.nanmax(values, axis=0), mean, slope, spread])
    return features


def reference_features(features: np.ndarray) -> np.ndarray:
    """(sensors, 5): the mean over the reference windows that a sensor is in."""
    first = features[:REFERENCE_WINDOWS]
    count = (~np.isnan(first)).sum(axis=0)
    return np.nansum(first, axis=0) / np.where(count > 0, count, np.nan)


def follow_clusters(features: np.ndarray) -> tuple[np.ndarray, Grouping, Grouping]:
    """The reference's labels, and the clusters with their number fixed by it, and free in each window."""
    reference = _cut(*_tree(reference_features(features)), None)
    trees = [_tree(window) for window in features]
    fixed, free = ([_cut(*tree, count) for tree in trees] for count in (int(reference.max()) + 1, None))
    return reference, _grouping(fixed, reference), _grouping(free, reference)


def _tree(features: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which sensors are present, their distances, and Ward's tree of them."""
    present = ~np.isnan(features[:, 0])
    distances = pdist(features[present] / (np.abs(features[present]).max() or 1))
    return present, squareform(distances), hierarchy.linkage(distances, "ward")


def _cut(present: np.ndarray, distances: np.ndarray, tree: np.ndarray, count: int | None) -> np.ndarray:
    """Labels from 0 for at most `count` clusters, or for the number with the best silhouette."""
    counts = [count] if count else range(2, min(_MOST_CLUSTERS, len(distances) - 1) + 1)
    cuts = [hierarchy.fcluster(tree, each, "maxclust") for each in counts]
    if count is None:  # identical sensors cannot be split, and have no silhouette
        cuts.sort(
            key=lambda cut: -silhouette_score(distances, cut, metric="precomputed") if cut.max() > 1 else 1
        )
    labels = np.full(len(present), ABSENT)
    labels[present] = _in_order_of_appearance(cuts[0])
    return labels


def _grouping(windows: Sequence[np.ndarray], reference: np.ndarray) -> Grouping:
    return Grouping(track(windows, reference), np.array([stability(each, reference) for each in windows]))


def track(windows: Sequence[np.ndarray], reference: np.ndarray) -> np.ndarray:
    """Renumber each window's clusters after those they share most sensors with in the window before.

    A cluster with no match gets a number never used. A sensor that was absent counts where it last was.
    """
    last, unused = reference.copy(), reference.max() + 1
    tracked = np.full((len(windows), len(reference)), ABSENT)
    for labels, window in zip(tracked, windows, strict=True):
        present = window != ABSENT
        own = _in_order_of_appearance(window[present])  # so that ties do not hang on the numbering
        earlier, before = np.unique(last[present], return_inverse=True)
        shared = np.zeros((own.max() + 1, len(earlier)), int)
        np.add.at(shared, (own, before), last[present] != ABSENT)
        names = np.full(len(shared), ABSENT)
        for cluster, match in zip(*linear_sum_assignment(shared, maximize=True), strict=True):
            if shared[cluster, match]:
                names[cluster] = earlier[match]
        new = np.flatnonzero(names == ABSENT)
        names[new] = unused + np.arange(len(new))
        unused += len(new)
        labels[present] = last[present] = names[own]
    return tracked


def _in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
