"""Cutting a stretch into windows: constant, at peaks, or by WSST (Trentini 2021, 5.3)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Method: TypeAlias = Literal["peaks", "wsst"]

_LEVELS = 48
_FEWEST_WINDOWS = 5
_LEAST_COVER = 0.6
_SHORTEST_CYCLE = 4
_ROWS_USED = 50_000
_BLOCK, _MARGIN = 8, 2  # in cycles: a grid block, and how far past its ends it looks for cuts
_CLOSEST = 0.6  # in cycles: how near two cuts may be


class Windows(NamedTuple):
    """Windows that between them answer for each row of a span once, in order. They may overhang its ends."""

    starts: np.ndarray
    lengths: np.ndarray
    owned: np.ndarray
    """How many consecutive rows each window answers for."""


@dataclass(frozen=True)
class Cycles:
    """A rule that starts a window at each cycle of one channel."""

    method: Method
    channel: int
    level: float
    """For WSST, the level whose upward crossings start the windows."""
    length: int
    """The usual length of a cycle."""

    @property
    def reach(self) -> int:
        """How far from a row the rows that decide its window can lie."""
        return (_BLOCK + _MARGIN + 2) * self.length

    def windows(self, signal: np.ndarray, offset: int) -> Windows:
        """Cut each grid block on its own, by the median gap found there.

        Where a cycle is missing the windows go on at that pace, so its rows are still scored.
        """
        block, margin = _BLOCK * self.length, _MARGIN * self.length
        parts = []
        for begin in range(-(offset % block), len(signal), block):
            low, first, last = max(begin - margin, 0), max(begin, 0), min(begin + block, len(signal))
            cuts = low + self._cuts(signal[low : last + margin])
            length = self.length
            if len(cuts) > 2:
                length = int(np.clip(np.median(np.diff(cuts)), length / 2, length * 2))
            starts = np.array(list(_paced(cuts if len(cuts) else np.array([first]), length, first, last)))
            owned = np.diff(np.r_[starts, last].clip(first, last))
            parts.append((starts[owned > 0], np.full((owned > 0).sum(), length), owned[owned > 0]))
        return Windows(*map(np.concatenate, zip(*parts, strict=True)))

    def _cuts(self, signal: np.ndarray) -> np.ndarray:
        closest = max(1, int(_CLOSEST * self.length))
        if self.method == "peaks":
            return _peaks(signal, closest)
        kept: list[int] = []
        for crossing in _crossings(signal, self.level).tolist():
            if not kept or crossing - kept[-1] >= closest:
                kept.append(crossing)
        return np.array(kept, int)


def find_cycles(stretches: Sequence[np.ndarray], method: Method, period: int) -> Cycles | None:
    """The channel, and for WSST the level, whose windows are most alike; None if no cut makes cycles.

    `stretches` are standardised (rows, channels). Only peaks use `period`, to keep their distance.
    """
    longest = sorted(stretches, key=len, reverse=True)[:8]
    best, lowest_cost = None, np.inf
    for channel in range(longest[0].shape[1]):
        signals = [rows[: _ROWS_USED // len(longest), channel] for rows in longest]
        low, high = min(map(np.min, signals)), max(map(np.max, signals))
        for level in np.linspace(low, high, _LEVELS + 2)[1:-1] if method == "wsst" else [0.0]:
            cuts = [
                _crossings(signal, level) if method == "wsst" else _peaks(signal, _CLOSEST * period)
                for signal in signals
            ]
            length, cost = _likeness(signals, cuts)
            if cost < lowest_cost:
                best, lowest_cost = Cycles(method, channel, float(level), length), cost
    return best


def _likeness(signals: Sequence[np.ndarray], cuts: Sequence[np.ndarray]) -> tuple[int, float]:
    """The median gap, and the mean squared distance of windows that long from their median window.

    A few windows, or tiny ones, are always alike. So cuts must make several that cover most rows, and
    the cost is divided by the share of rows in gaps near the median: a level crossed twice a cycle loses.
    """
    gaps = np.concatenate([np.diff(each) for each in cuts])
    if len(gaps) < _FEWEST_WINDOWS - 1 or (length := int(np.median(gaps))) < _SHORTEST_CYCLE:
        return 0, np.inf
    if np.minimum(gaps, length).sum() + length < _LEAST_COVER * sum(map(len, signals)):
        return 0, np.inf
    windows = np.concatenate(
        [
            signal[starts[starts + length <= len(signal), None] + np.arange(length)]
            for signal, starts in zip(signals, cuts, strict=True)
        ]
    )
    regular = gaps[np.abs(gaps - length) <= length / 4].sum() / gaps.sum()
    return length, float(np.mean((windows - np.median(windows, axis=0)) ** 2) / max(regular, 0.01))


def _crossings(signal: np.ndarray, level: float) -> np.ndarray:
    return 1 + np.flatnonzero((signal[:-1] < level) & (signal[1:] >= level))


def _peaks(signal: np.ndarray, closest: float) -> np.ndarray:
    from scipy.signal import find_peaks  # half a second to import, which most models need not pay

    tilted = signal.astype(np.float64) - 1e-11 * np.arange(len(signal))  # so that ties go to the first
    return find_peaks(tilted, distance=max(1, closest))[0]


def _paced(cuts: np.ndarray, length: int, first: int, last: int) -> Iterator[int]:
    """The cuts, with more at every `length` rows wherever rows `first` to `last` have none."""
    yield from reversed(range(cuts[0] - length, first - length, -length))
    for cut, following in pairwise(cuts.tolist()):
        yield from range(cut, max(following - length // 4, cut + 1), length)
    yield from range(cuts[-1], max(last, cuts[-1] + 1), length)
