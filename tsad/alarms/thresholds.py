"""Thresholds from normal scores alone, by a peaks-over-threshold fit of their tail."""

import numpy as np

from tsad.io.runs import true_runs

_TAIL = 0.1  # the share of rows that the tail is fitted to
_MARGIN = 1.6  # in standard errors
_LIGHTEST, _HEAVIEST = 0.0, 0.3  # bounds on the tail's shape, which few excursions cannot pin down


def threshold_for_rows(scores: np.ndarray, rate: float, reach: int) -> float:
    """The score that a share `rate` of normal rows will pass. Scores within `reach` rows go together."""
    if rate >= _TAIL:
        return float(np.quantile(scores, 1 - rate))
    base = float(np.quantile(scores, 1 - _TAIL))
    excess = scores[scores > base] - base
    return base + _rise(excess, len(excess) / len(scores) / rate, len(_peaks(scores, base, reach)))


def threshold_for_events(scores: np.ndarray, rows_apart: float, reach: int) -> float:
    """The score that normal data will pass on one occasion in `rows_apart` rows."""
    base = float(np.quantile(scores, 1 - _TAIL))
    excess = _peaks(scores, base, reach) - base
    return base + _rise(excess, len(excess) * rows_apart / len(scores), len(excess))


def threshold_among_anomalies(scores: np.ndarray, rate: float) -> float:
    """For scores of which up to a quarter may be anomalous, so that their tail says nothing of normal rows.

    The lower three quarters are continued to where an exponential tail leaves one row in 200. At least the
    share `rate` is flagged, so that there is always something to rank.
    """
    median, quartile, top = np.quantile(scores, [0.5, 0.75, 1 - rate])
    continued = median + 6.6 * (quartile - median)
    return float(min(continued, top) if continued > median else (median + top) / 2)


def _peaks(scores: np.ndarray, base: float, reach: int) -> np.ndarray:
    """The height of each excursion above `base`; those at most `reach` rows apart are one."""
    starts, ends = true_runs(scores > base)
    if not len(starts):
        return np.empty(0)
    return np.maximum.reduceat(scores, starts[np.r_[True, starts[1:] - ends[:-1] > reach]])


def _rise(excess: np.ndarray, rarity: float, excursions: int) -> float:
    """The excess that one in `rarity` passes, under a generalised Pareto fit (Hosking and Wallis 1987).

    Neighbouring scores rise and fall together, so the fit rests on the excursions, not on the rows. A
    margin for their fewness is added, since too low a threshold costs far more than too high a one.
    """
    if len(excess) == 0 or rarity <= 1:
        return 0.0
    mean = excess.mean()
    weighted = np.mean(np.sort(excess) * (1 - (np.arange(len(excess)) + 0.65) / len(excess)))
    shape = float(np.clip(2 - mean / (mean - 2 * weighted), _LIGHTEST, _HEAVIEST))
    growth = np.log(rarity) if abs(shape) < 1e-6 else (rarity**shape - 1) / shape
    return float(mean * (1 - shape) * growth * (1 + _MARGIN / np.sqrt(excursions)))
