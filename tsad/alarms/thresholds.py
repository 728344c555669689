"""Thresholds from scores alone, with no labels."""

import math
from statistics import median_grouped

import numpy as np

from tsad import tuned

_QUARTILES = (0.25, 0.75)
_GUMBEL = tuple(-math.log(-math.log(each)) for each in _QUARTILES)
"""The quartiles of the standard Gumbel distribution."""


def threshold_for(scores: np.ndarray, rows_apart: float, *, events: bool) -> float:
    """The score that normal data passes in one row, or with `events` on one occasion, in `rows_apart` rows.

    The highest scores of blocks of time follow a Gumbel distribution, which is fitted by their quartiles. A
    fault among the rows is then one high block of many, however high it scores.
    """
    length = max(int(min(len(scores) / tuned.FEWEST_MAXIMA, rows_apart / 4)), 1)
    if length == 1 and len(scores) >= rows_apart:
        return float(np.quantile(scores, 1 - 1 / max(rows_apart, 1)))
    blocks = scores[: len(scores) // length * length].reshape(-1, length)
    maxima = blocks.max(axis=1)
    if not events and (counts := (blocks > np.median(maxima)).sum(axis=1)).any():
        rows_apart *= median_grouped(counts[counts > 0].tolist())  # high scores come in runs
    low, high = np.quantile(maxima, _QUARTILES)
    return float(
        low + (high - low) * (math.log(rows_apart / length) - _GUMBEL[0]) / (_GUMBEL[1] - _GUMBEL[0])
    )


def threshold_among_anomalies(scores: np.ndarray, rate: float) -> float:
    """For scores of which up to a quarter may be anomalous, so that their tail says nothing of normal rows.

    The lower three quarters are continued to where an exponential tail leaves one row in 200. At least the
    share `rate` is flagged, so that there is always something to rank.
    """
    median, quartile, top = np.quantile(scores, [0.5, 0.75, 1 - rate])
    continued = median + 6.6 * (quartile - median)
    return float(min(continued, top) if continued > median else (median + top) / 2)
