"""Thinning lines of any length to a fixed number of points, so that no spike vanishes."""

from typing import NamedTuple

import numpy as np


class Lines(NamedTuple):
    """Lines that share their places."""

    at: np.ndarray
    values: np.ndarray
    """(places, lines)"""


class Envelope:
    """The least and the greatest value in each bucket of rows. Buckets double whenever they run out."""

    def __init__(self, points: int, lines: int) -> None:
        buckets = max(2, points // 4 * 2)
        self.rows = 0
        self._size = 1
        self._low, self._high, self._first = np.full((3, buckets, lines), np.nan)
        self._start, self._end = np.empty((2, 0))

    @property
    def is_thinned(self) -> bool:
        return self._size > 2

    def add(self, at: np.ndarray, values: np.ndarray) -> None:
        if not len(at):
            return
        if not self.rows:
            self._start, self._end = np.zeros((2, len(self._low)), at.dtype)
        while self.rows + len(at) > self._size * len(self._low):
            self._double()
        fresh = np.arange(-self.rows % self._size, len(at), self._size)  # the rows that open a bucket
        cuts = np.union1d(0, fresh)
        part = slice(self.rows // self._size, self.rows // self._size + len(cuts))
        self._low[part] = np.fmin(self._low[part], np.fmin.reduceat(values, cuts))
        self._high[part] = np.fmax(self._high[part], np.fmax.reduceat(values, cuts))
        self._end[part] = at[np.r_[cuts[1:], len(at)] - 1]
        opened = slice(part.stop - len(fresh), part.stop)
        self._start[opened], self._first[opened] = at[fresh], values[fresh]
        self.rows += len(at)

    def lines(self) -> Lines:
        """Each bucket's two extremes, at its two ends. Buckets of one or two rows give those very rows."""
        used = -(-self.rows // self._size)
        low, high = self._low[:used], self._high[:used]
        if self._size == 1:
            return Lines(self._start[:used], low)
        falls = self._first[:used] > low / 2 + high / 2
        values = np.stack([np.where(falls, high, low), np.where(falls, low, high)], axis=1)
        at = np.column_stack([self._start[:used], self._end[:used]])
        points = min(self.rows, 2 * used)
        return Lines(at.ravel()[:points], values.reshape(2 * used, -1)[:points])

    def _double(self) -> None:
        half, used = len(self._low) // 2, -(-self.rows // self._size)
        if used % 2:
            self._end[used] = self._end[used - 1]
        self._low[:half] = np.fmin(self._low[::2], self._low[1::2])
        self._high[:half] = np.fmax(self._high[::2], self._high[1::2])
        self._first[:half] = self._first[::2]
        self._start[:half], self._end[:half] = self._start[::2], self._end[1::2]
        self._low[half:] = self._high[half:] = np.nan
        self._size *= 2
