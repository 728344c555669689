"""Finding the length of a recording's cycle."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

_LONGEST = 4096
_ROWS_USED = 65_536
_CHANNELS_USED = 64
_FEWEST_CYCLES = 4
_WEAKEST_RISE = 0.2


def dominant_period(stretches: Sequence[np.ndarray]) -> int | None:
    """The period in rows of (rows, channels) stretches, or None if they have no clear cycle.

    A cycle shows as a rise of the autocorrelation from a trough to a peak. Channels vote in proportion
    to their own rise, so a few periodic ones are heard among many that are not. Multiples of the period
    rise about as far, so the shortest lag that comes near the best wins.
    """
    total = sum(len(stretch) for stretch in stretches)
    longest = max((len(stretch) for stretch in stretches), default=0)
    lags = min(_LONGEST, total // _FEWEST_CYCLES, longest // 2) + 2
    if lags < 6:
        return None
    correlation = _autocorrelation(stretches, lags)
    rises = _rise(correlation).max(axis=0)
    voters = rises > max(_WEAKEST_RISE, 9 / np.sqrt(min(total, _ROWS_USED)))  # above what noise reaches
    if not voters.any():
        return None
    pooled = np.average(correlation[:, voters], axis=1, weights=rises[voters] ** 2)
    height = np.where(pooled > 0.1, _rise(pooled), 0)
    if height.max() < _WEAKEST_RISE:
        return None
    first = int(np.argmax(height >= 0.6 * height.max()))
    period = first + int(np.argmax(height[first : first + first // 2 + 1]))
    doubled = height[(start := int(1.8 * period)) : int(2.2 * period) + 1]
    if len(doubled) and doubled.max() > 1.2 * height[period]:  # that was the echo of half a cycle
        return start + int(doubled.argmax())
    return period


def _rise(correlation: np.ndarray) -> np.ndarray:
    """At each local peak, its height over the lowest point before it; elsewhere 0."""
    rise = correlation - np.minimum.accumulate(correlation, axis=0)
    is_peak = np.zeros(rise.shape, bool)
    is_peak[1:-1] = (correlation[1:-1] > correlation[:-2]) & (correlation[1:-1] >= correlation[2:])
    return np.where(is_peak, rise, 0)


def _autocorrelation(stretches: Sequence[np.ndarray], lags: int) -> np.ndarray:
    """(lags, channels), pooled over the longest stretches."""
    products = np.zeros((lags, min(stretches[0].shape[1], _CHANNELS_USED)))
    budget = _ROWS_USED
    for stretch in sorted(stretches, key=len, reverse=True):
        rows = stretch[:budget, :_CHANNELS_USED].astype(np.float64)
        if len(rows) < 4:
            break
        budget -= len(rows)
        size = fft.next_fast_len(len(rows) + lags)
        power = np.abs(fft.rfft(_detrended(rows), size, axis=0)) ** 2
        products += fft.irfft(power, size, axis=0)[:lags]
    return products / np.maximum(products[0], np.finfo(float).tiny)


def _detrended(rows: np.ndarray) -> np.ndarray:
    """Each channel less its straight-line trend, with missing values at 0."""
    clock = np.linspace(-1, 1, len(rows))
    result = np.zeros_like(rows)
    for channel, column in enumerate(rows.T):
        present = np.isfinite(column)
        if present.sum() > 2 and (spread := np.ptp(column[present])) > 0:
            values = (column[present] - column[present][0]) / spread
            residual = values - np.polyval(np.polyfit(clock[present], values, 1), clock[present])
            if residual.std() > 1e-9:  # a perfect ramp leaves only rounding, which can look periodic
                result[present, channel] = residual * spread
    return result
