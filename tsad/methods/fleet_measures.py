"""Measures of how sensors move between clusters. A negative label means that a sensor is absent."""

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment


def stability(labels: np.ndarray, reference: np.ndarray) -> float:
    """The share of sensors that are in their reference cluster, under the best matching of clusters."""
    both = (labels >= 0) & (reference >= 0)
    if not both.any():
        return np.nan
    shared = stats.contingency.crosstab(labels[both], reference[both]).count
    return float(shared[linear_sum_assignment(shared, maximize=True)].sum() / both.sum())


def instability(labels: np.ndarray) -> np.ndarray:
    """The entropy in bits of each sensor's labels over (windows, sensors)."""
    counts = (np.unique(own[own >= 0], return_counts=True)[1] for own in labels.T)
    return np.array([stats.entropy(count, base=2) for count in counts])


def drift(features: np.ndarray) -> np.ndarray:
    """How far each sensor's features range, against their quieter steps from window to window.

    This is near 1 for a steady sensor, however noisy, and far more for one that changes regime. Entropy
    cannot tell them apart: it is high too for a steady sensor that lies between two clusters.
    """
    features = features / (np.nanmax(np.abs(features)) or 1)
    reach, step = np.zeros((2, features.shape[1]))
    for sensor in range(len(reach)):
        own = features[~np.isnan(features[:, sensor, 0]), sensor]
        if len(own) > 1:
            steps = np.linalg.norm(np.diff(own, axis=0), axis=1)
            reach[sensor] = np.sqrt(np.square(own - np.median(own, axis=0)).sum(axis=1).mean())
            step[sensor] = max(np.quantile(steps, 1 / 3), steps.mean() / 2)
    # One flicker of an otherwise flat sensor is no change of regime, so the fleet's noise sets a floor.
    return reach / np.maximum(step, max(np.median(step) / 2, np.finfo(float).tiny))


def hotelling(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Hotelling's T² for the means of two (sensors, features) samples, and its p-value.

    Features that repeat others count once. Both figures are NaN if the sensors are too few to say.
    """
    residuals = np.vstack([first - first.mean(axis=0), second - second.mean(axis=0)])
    sensors = len(residuals)
    _, sizes, directions = np.linalg.svd(residuals, full_matrices=False)
    kept = sizes > 1e-12 * max(np.abs(first).max(), np.abs(second).max())
    rank = int(kept.sum())
    if rank == 0 or sensors < first.shape[1] + 2:
        return np.nan, np.nan
    gap = directions[kept] @ (first.mean(axis=0) - second.mean(axis=0)) / sizes[kept]
    t_squared = len(first) * len(second) / sensors * (sensors - 2) * float(gap @ gap)
    freedom = sensors - rank - 1
    return t_squared, float(stats.f.sf(t_squared * freedom / (rank * (sensors - 2)), rank, freedom))
