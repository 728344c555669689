"""Volume under the surface (Paparrizos et al. 2022), as the TSB-AD benchmark computes it."""

from typing import NamedTuple

import numpy as np

from tsad.io.runs import true_runs

_THRESHOLDS = 250


class Volumes(NamedTuple):
    pr: float
    roc: float


def vus(label: np.ndarray, score: np.ndarray, window: int) -> Volumes:
    """Range-aware areas under the PR and ROC curves, averaged over buffers of 0 to `window` rows.

    A buffer gives part credit to rows near an anomaly, and recall is scaled by the share of anomalies
    touched at all. An empty score counts as the lowest. There must be both normal and anomalous rows.
    """
    label = label.astype(bool)
    score = np.where(np.isnan(score), -np.inf, score)
    thresholds = np.sort(score)[::-1][np.linspace(0, len(score) - 1, _THRESHOLDS).astype(int)]
    first_flagged = np.searchsorted(-thresholds, -score)  # the strictest threshold that flags each row

    def flagged(levels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(levels, weights, _THRESHOLDS).cumsum()

    alarms, hits = flagged(first_flagged), flagged(first_flagged[label])
    starts, ends = true_runs(label)
    areas = []
    for buffer in range(window + 1):
        rows, credit = _buffer_credit(label, starts, ends, buffer)
        near_hits = flagged(first_flagged[rows], credit)
        touched = flagged(_first_touch(first_flagged, starts, ends, buffer // 2))
        positives = label.sum() + near_hits / 2
        true = hits + near_hits
        recall = np.minimum(true / positives, 1) * touched / touched[-1]
        fallout = (alarms - true) / (len(label) - positives)
        pr = np.diff(recall, prepend=0) @ (true / alarms)
        areas.append((pr, np.trapezoid(np.r_[0, recall, 1], np.r_[0, fallout, 1])))
    return Volumes(*np.mean(areas, axis=0).tolist())


def _buffer_credit(
    label: np.ndarray, starts: np.ndarray, ends: np.ndarray, buffer: int
) -> tuple[np.ndarray, np.ndarray]:
    """The normal rows within half a buffer of an anomaly, and how much of a hit each is worth."""
    steps = np.arange(1, buffer // 2 + 1)
    rows = np.concatenate([starts[:, None] - steps, ends[:, None] - 1 + steps])
    credit = np.broadcast_to(np.sqrt(1 - steps / max(buffer, 1)), rows.shape)
    counts = (rows >= 0) & (rows < len(label))
    counts[counts] = ~label[rows[counts]]
    distinct, which = np.unique(rows[counts], return_inverse=True)
    return distinct, np.minimum(np.bincount(which, credit[counts]), 1)


def _first_touch(first_flagged: np.ndarray, starts: np.ndarray, ends: np.ndarray, reach: int) -> np.ndarray:
    """The strictest threshold that touches each widened anomaly; those that overlap count as one."""
    apart = starts[1:] - reach >= ends[:-1] + reach
    lows, highs = starts[np.r_[True, apart]] - reach, ends[np.r_[apart, True]] + reach
    return np.array([first_flagged[max(low, 0) : high].min() for low, high in zip(lows, highs, strict=True)])
