"""Which rows of a series a stream has had, so that none is scored twice when a feed repeats it.

A time alone does not say: clocks go back in autumn, and a logger may stamp a row with 1970 or 2099. So the
latest rows and a few older ones are known by their values too, and the others by the spans of time in which
they lie.
"""

import zlib
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tsad.io.rows import Rows
from tsad.io.stages.order import is_end_of_summer

_MOST_SPANS = 16
_LATEST = 256
"""So many rows are all known by their values. Of older ones, ever fewer are."""
_FEW_ROWS = 16
_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_LONGEST_HISTORY = 10 * 365 * 86_400 * 10**9
"""A date more nanoseconds than this before the first is from a clock that was reset, not from the past."""


@dataclass
class Seen:
    """Times are as they were written, or row numbers where there is no clock."""

    count: int = 0
    spans: list[list[Any]] = field(default_factory=list)
    """The first and last times of runs of rows, in order. They cover all rows, and leave the widest gaps."""
    first: int | None = None
    """The first row's checksum."""
    last: int | None = None
    """The last row's. If it is not known, any row of the last time matches."""
    time: Any = None
    """The last row's."""
    repeats: int = 0
    """How many rows in a row were just like the last."""
    turn: list[Any] | None = None
    """The times before and after the latest step back."""
    shares_times: bool = False
    """Whether rows in a row have ever had the same time."""
    samples: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    """The `prints` of some rows, in the order in which they came."""

    def add(self, rows: Rows) -> None:
        self.samples = np.concatenate([self.samples, prints(rows)])
        while len(self.samples) > 2 * _LATEST:
            self.samples = np.concatenate([self.samples[:-_LATEST:2], self.samples[-_LATEST:]])
        if len(rows) <= _FEW_ROWS and self._just_goes_on(listed := rows.times.tolist()):
            self._add_next(rows, listed)
            return
        times, before = rows.times, preceding(rows.times, self.time)
        if len(back := np.flatnonzero(times < before)):
            self.turn = [before[back[-1]].item(), times[back[-1]].item()]
        self.shares_times |= bool((times == before)[0 if self.count else 1 :].any())
        last, alike = _checksum(rows, -1), 1
        while alike < len(rows) and _checksum(rows, -1 - alike) == last:
            alike += 1
        goes_on = alike == len(rows) and last == self.last
        self.repeats = alike + self.repeats * goes_on
        self.first = self.first if self.count else _checksum(rows, 0)
        self.count, self.last, self.time = self.count + len(rows), last, times[-1].item()
        self._cover(times)

    def _add_next(self, rows: Rows, times: list[Any]) -> None:
        """As `add` does, for a few rows whose `times` rise from the latest that was seen."""
        self.count += len(times)
        self.last, self.time, self.repeats = _checksum(rows, -1), times[-1], 1
        self.spans = spans = self.spans + [[time, time] for time in times]
        while len(spans) > _MOST_SPANS:
            gaps = [float(later[0]) - earlier[1] for earlier, later in pairwise(spans[:-1])]
            at = gaps.index(min(gaps))
            spans[at : at + 2] = [[spans[at][0], spans[at + 1][1]]]

    def _just_goes_on(self, times: list[Any]) -> bool:
        is_at_end = bool(self.spans) and self.spans[-1][1] == self.time
        return is_at_end and all(earlier < later for earlier, later in pairwise([self.time, *times]))

    def verdict(self, rows: Rows) -> bool | None:
        """Whether the rows repeat known ones, or have their times and other values; None if neither shows."""
        theirs = prints(rows)
        if np.isin(theirs[:, 1], self.samples[:, 1]).any():
            return True
        return False if not self.shares_times and np.isin(theirs[:, 0], self.samples[:, 0]).any() else None

    def is_hole(self, rows: Rows) -> bool:
        """Whether the first row's time lies among those of the latest rows, and is none of them."""
        latest = self.samples[-_LATEST:, 0].view(rows.times.dtype)
        return len(latest) > 0 and latest[0] < rows.times[0] < latest.max() and rows.times[0] not in latest

    def first_repeat(self, rows: Rows, tick: float, *, starts_afresh: bool) -> int | None:
        """Where the feed steps back to a row that it has sent. If it `starts_afresh`, the last one counts."""
        if len(rows) <= _FEW_ROWS and self._just_goes_on(rows.times.tolist()):
            return None
        times, before = rows.times, preceding(rows.times, self.time)
        is_back = times < before
        is_back[0] |= starts_afresh and not self.shares_times and times[0] == self.time
        if not is_back.any():
            return None
        if times.dtype.kind == "i":  # a machine that stands still repeats its readings with the hour
            is_back &= ~is_end_of_summer(before, times, tick)
        own = prints(rows)[:, 1]
        is_known = np.isin(own, self.samples[:, 1]) | pd.Index(own).duplicated()
        return int(found[0]) if len(found := np.flatnonzero(is_back & is_known)) else None

    def has_had(self, rows: Rows, tick: float) -> np.ndarray:
        """For each row, whether it came before: by its values, or by its time if it is too old for that."""
        if len(rows) <= _FEW_ROWS and self._just_goes_on(rows.times.tolist()):
            return np.zeros(len(rows), bool)
        times, is_known = rows.times, np.isin(prints(rows)[:, 1], self.samples[:, 1])
        if self.count == len(self.samples):
            return is_known
        is_old = (
            self.covers(times) & (times <= self.time) & (times <= self.samples[-_LATEST, 0].view(times.dtype))
        )
        if times.dtype.kind == "i" and not is_known.any():
            is_old &= ~np.logical_or.accumulate(is_end_of_summer(preceding(times, self.time), times, tick))
        return is_known | is_old

    def starts_like(self, rows: Rows) -> bool:
        return _checksum(rows, 0) == self.first

    def is_ended_by(self, rows: Rows) -> bool:
        """Whether the last row that was seen is among these."""
        return any(
            _checksum(rows, at) == self.last for at in np.flatnonzero(rows.times == self.time).tolist()
        )

    def covers(self, times: np.ndarray) -> np.ndarray:
        starts, ends = np.array(self.spans, times.dtype).T
        return (times >= starts[0]) & (times <= ends[np.searchsorted(starts, times, "right") - 1])

    def _cover(self, times: np.ndarray) -> None:
        spans = np.r_[np.array(self.spans, times.dtype).reshape(-1, 2), np.c_[times, times]]
        spans = spans[spans[:, 0].argsort(kind="stable")]
        starts, ends = spans[:, 0], np.maximum.accumulate(spans[:, 1])
        gaps = starts[1:].astype(float) - ends[:-1]
        is_beside_last = (starts[1:] == self.time) | (ends[:-1] == self.time)  # where the next row may fall
        widest = np.where(is_beside_last & (gaps > 0), np.inf, gaps).argsort(kind="stable")[1 - _MOST_SPANS :]
        cuts = np.sort(widest[gaps[widest] > 0])
        self.spans = np.c_[starts[np.r_[0, cuts + 1]], ends[np.r_[cuts, -1]]].tolist()


class Replay:
    """Drops the next rows of one series, for as long as they are repeated ones."""

    def __init__(self, seen: Seen) -> None:
        self.is_over = self.has_dropped = False
        self.dropped_older = False
        """Whether rows were dropped for being older than all that were seen."""
        self._seen = copy(seen)
        self._previous: Any = None
        self._has_turned = False
        """Whether the replay is past the last step back, before which a row may only look like the last."""

    def unseen(self, rows: Rows, long_gap: float, day: float | None) -> Rows:
        """`long_gap` is in the units of the times, as is the `day` of a clock that has no dates."""
        seen, times, is_first = self._seen, rows.times, self._previous is None
        covered, end = seen.covers(times), self._end_in(rows, turns_daily=day is not None)
        if is_first and end is None and self._just_follows(rows, long_gap, day):
            end = 0
        older = times < seen.spans[0][0]
        if times.dtype.kind == "i":
            older &= times > float(seen.spans[0][0]) - _LONGEST_HISTORY
        beyond = (~covered & ~older & (times > seen.time)) | (np.cumsum(covered) > seen.count)
        if end is None and beyond.any():
            end = int(beyond.argmax())
        seen.count -= int(covered.sum())
        self.is_over = end is not None
        dropped = (covered | older) & (np.arange(len(rows)) < (len(rows) if end is None else end))
        self.has_dropped |= bool(dropped.any())
        self.dropped_older |= bool((dropped & older).any())
        return rows[~dropped]

    def _end_in(self, rows: Rows, *, turns_daily: bool) -> int | None:
        """The place just after the last row that was seen, if that is among these."""
        seen, times = self._seen, rows.times
        turned = np.full(len(rows), self._has_turned or seen.turn is None)
        if seen.turn is not None:
            at_turn = (preceding(times, self._previous) == seen.turn[0]) & (times == seen.turn[1])
            turned |= np.logical_or.accumulate(at_turn)
            if self._previous is None and (turns_daily or not at_turn.any()):
                turned |= times[0] >= seen.turn[1]
        self._has_turned, self._previous = turned[-1], times[-1]
        for at in np.flatnonzero(turned & (times == seen.time)).tolist():
            seen.repeats -= seen.last in (None, _checksum(rows, at))
            if seen.repeats <= 0:
                return at + 1
        return None

    def _just_follows(self, rows: Rows, long_gap: float, day: float | None) -> bool:
        """Whether the feed repeats nothing, but goes on from where it was."""
        seen = self._seen
        if rows.time is None or seen.starts_like(rows):
            return False
        if pause := rows.time[0].item() - seen.time:
            return 0 < (pause % day if day else pause) <= long_gap
        return seen.shares_times and rows.time[-1] > seen.time  # the last row would have been among these


def preceding(times: np.ndarray, previous: Any) -> np.ndarray:
    """The time of the row before each. A series' very first row has its own."""
    return np.concatenate([times[:1] if previous is None else [previous], times[:-1]])


def prints(rows: Rows) -> np.ndarray:
    """For each row, the bits of its time and a hash of its time and values."""
    times = rows.times[:, None].view(np.int64)
    cells = np.concatenate([np.fmin(rows.values, np.inf).view(np.int64), times], axis=1).view(np.uint64)
    cells *= _factors(cells.shape[1])[0]
    cells ^= cells >> _HALF
    return np.concatenate([times, cells.dot(_factors(cells.shape[1])[1]).view(np.int64)], axis=1)


@cache
def _factors(columns: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(1, 2 * columns, 2, dtype=np.uint64) * _ODD, np.full((columns, 1), _ODD)


def _checksum(rows: Rows, at: int) -> int:
    """As in `prints`, any NaN counts as infinity."""
    time = rows.place[at] if rows.time is None else rows.time[at]
    return zlib.crc32(time.tobytes() + np.fmin(rows.values[at], np.inf).tobytes())
