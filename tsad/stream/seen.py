"""Which rows of a series a stream has had, so that a feed may repeat them after a restart.

A time alone does not say: clocks go back in autumn, and a logger may stamp a row with 1970 or 2099. So the
last row is known by its values too, and the earlier ones by the spans of time in which they lie.
"""

import zlib
from copy import copy
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from tsad.io.rows import Rows

_MOST_SPANS = 16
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
    """The last row's. A state of format 1 has none, and any row of its time then matches."""
    time: Any = None
    """The last row's."""
    repeats: int = 0
    """How many rows in a row were just like the last."""
    turn: list[Any] | None = None
    """The times before and after the latest step back."""
    shares_times: bool = False
    """Whether rows in a row have ever had the same time."""

    def add(self, rows: Rows) -> None:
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

    def add_next(self, rows: Rows, times: list[Any]) -> None:
        """As `add` does, for a few rows whose `times` rise from the latest that was seen."""
        self.count += len(times)
        self.last, self.time, self.repeats = _checksum(rows, -1), times[-1], 1
        self.spans = spans = self.spans + [[time, time] for time in times]
        while len(spans) > _MOST_SPANS:
            gaps = [float(later[0]) - earlier[1] for earlier, later in pairwise(spans[:-1])]
            at = gaps.index(min(gaps))
            spans[at : at + 2] = [[spans[at][0], spans[at + 1][1]]]

    @property
    def is_at_end(self) -> bool:
        """Whether no row was later than the last."""
        return bool(self.spans) and self.spans[-1][1] == self.time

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
    """Drops the first rows of one series after a restart, for as long as they are repeated ones."""

    def __init__(self, seen: Seen) -> None:
        self.is_over = False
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
        if rows.time is None or _checksum(rows, 0) == seen.first:
            return False
        if pause := rows.time[0].item() - seen.time:
            return 0 < (pause % day if day else pause) <= long_gap
        return seen.shares_times and rows.time[-1] > seen.time  # the last row would have been among these


def preceding(times: np.ndarray, previous: Any) -> np.ndarray:
    """The time of the row before each. A series' very first row has its own."""
    return np.r_[times[0] if previous is None else previous, times[:-1]]


def _checksum(rows: Rows, at: int) -> int:
    values = rows.values[at]
    time = rows.place[at] if rows.time is None else rows.time[at]
    return zlib.crc32(time.tobytes() + np.where(np.isnan(values), np.inf, values).tobytes())
