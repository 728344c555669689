"""One series of a stream, on its way through the stages that a file's rows pass.

A file's stages live for one reading, and a stream must outlive its process. So a line keeps the few rows that
each stage depends on, and shows them to a new stage before the rows that have just come.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np

from tsad.io.chunk import Chunk
from tsad.io.notes import Tally
from tsad.io.rows import Rows, joined, pushed
from tsad.io.stages.order import Ordering, Sorter, to_utc
from tsad.io.stages.resample import Resampler
from tsad.io.stages.stretches import Cutter, chunk_of
from tsad.io.time.periods import Calendar, Marker
from tsad.stream.seen import Seen, preceding

_NAME = "the stream"
_FEW_ROWS = 16
"""So many are quicker to check one by one than to send through the stages."""
_LATEST_SECONDS = 7200
"""A row that is later than this, and than a long gap, is not late: the clock was set, or was wrong."""


class Pace(NamedTuple):
    """A recording's `Timing` without its calendar, as a state holds it. Lengths are in seconds."""

    long_gap: float
    unit: float
    grid: float | None
    zone: str | None = None


class Rules(NamedTuple):
    """How a feed's times are to be taken."""

    pace: Pace
    calendar: Calendar
    is_daytime: bool
    """True of times of day with no date."""
    zone: str | None
    """The zone from which to turn times into UTC."""

    @property
    def is_plain(self) -> bool:
        """Whether rows are taken with the times that they have, and none is dropped, marked or merged."""
        return self.calendar.is_empty and not self.is_daytime and self.zone is None and self.pace.grid is None


@dataclass
class Line:
    """All that the next rows of one series depend on."""

    seen: Seen = field(default_factory=Seen)
    latest: Any = None
    """The latest time since the clock was last set back."""
    shift: float = 0.0
    """The seconds of the days that have passed, on a clock with no dates."""
    running: float = 1.0
    cell: Rows | None = None
    """In resampling, the rows of the last cell, to which more may be added."""
    last: Rows | None = None
    """The last row of the stretch."""
    offset: int = 0

    def plain(self) -> dict[str, Any]:
        """As a state file can hold it."""
        return vars(self) | {
            "seen": dict(vars(self.seen)),
            "cell": _plain(self.cell),
            "last": _plain(self.last),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        held: dict[str, Any] = {name: plain[name] and Rows(**plain[name]) for name in ("cell", "last")}
        held["seen"] = Seen(**plain["seen"])
        return cls(**plain | held)

    def take(self, rows: Rows, rules: Rules, tally: Tally) -> Iterable[Chunk]:
        """Rows are taken in the order in which they come, since no later one can be waited for."""
        if len(rows) <= _FEW_ROWS and self._goes_on_with(rows, times := rows.times.tolist(), rules):
            return [self._added(rows, times, rules.pace)]
        return self._through_stages(rows, rules, tally)

    def _goes_on_with(self, rows: Rows, times: list[Any], rules: Rules) -> bool:
        """Whether the rows simply continue the stretch, so that every stage would leave them as they are."""
        last, seen = self.last, self.seen
        if last is None or not (
            rules.is_plain and seen.is_at_end and last.running is None and rows.running is None
        ):
            return False
        longest = inf if rows.time is None else rules.pace.long_gap / rules.pace.unit
        is_in_step = rows.time is None or self.latest == seen.time == last.times[0]
        return is_in_step and all(0 < now - then <= longest for then, now in pairwise([seen.time, *times]))

    def _added(self, rows: Rows, times: list[Any], pace: Pace) -> Chunk:
        self.seen.add_next(rows, times)
        offset, self.offset, self.last = self.offset, self.offset + len(times), rows.last()
        if rows.time is not None:
            self.latest = times[-1]
        return chunk_of(rows, offset, pace.zone)

    def _through_stages(self, rows: Rows, rules: Rules, tally: Tally) -> Iterator[Chunk]:
        before = preceding(rows.times, self.seen.time)
        self.seen.add(rows)
        rows, resets = self._with_known_state(rows), []
        if rules.is_daytime:
            rows = self._past_midnight(rows, before[0])
        elif rows.time is not None:
            furthest = max(rules.pace.long_gap, _LATEST_SECONDS) / rules.pace.unit
            resets = np.flatnonzero(before - rows.time > furthest).tolist()
        for number, (start, end) in enumerate(pairwise([0, *resets, len(rows)])):
            if number:
                tally.add("out_of_order", 1, f"row {rows.place[start]:,}")
                yield from self.finish(rules.pace)
                self.latest = None
            if start < end:
                for marked in pushed([Marker(rules.calendar)], [self._ranked(rows[start:end], rules, tally)]):
                    yield from self._cut(self._resampled(marked, rules.pace), rules.pace)

    def finish(self, pace: Pace) -> Iterator[Chunk]:
        """End the stretch."""
        if self.cell is not None:
            yield from self._cut(pushed([_resampler(pace)], [self.cell], finish=True), pace)
        self.cell = self.last = None

    def _with_known_state(self, rows: Rows) -> Rows:
        """The marker fills blanks in the column of --running, but cannot know what came before the first."""
        if rows.running is None:
            return rows
        running = np.r_[self.running if np.isnan(rows.running[0]) else rows.running[0], rows.running[1:]]
        self.running = float(running[~np.isnan(running)][-1])
        return rows.but(running=running)

    def _past_midnight(self, rows: Rows, previous: float) -> Rows:
        """A file's sorter says where the clock turns over. The order that it makes is undone."""
        times = np.r_[previous, rows.times]
        sorter = Sorter(Ordering(Tally(), _NAME, str, wall_clock=False, zone=None, daytime=True, tick=0))
        ordered = joined(pushed([sorter], [Rows(times[:, None], np.arange(len(times)), times)], finish=True))
        shifts = self.shift + np.round(ordered.times[ordered.place.argsort()] - times)[1:]
        self.shift = float(shifts[-1])
        return rows.but(time=rows.times + shifts)

    def _ranked(self, rows: Rows, rules: Rules, tally: Tally) -> Rows:
        """The rows with their times as results show them, and as `rank`, a time that never goes back."""
        if (time := rows.time) is None:
            return rows
        if rules.zone is not None:
            first, second = (to_utc(time, rules.zone, np.full(len(time), each)) for each in (False, True))
            passed = np.maximum.accumulate(np.r_[first[0] - 1 if self.latest is None else self.latest, first])
            time = np.where(first <= passed[:-1], second, first)  # an hour comes twice in autumn
        rank = np.maximum.accumulate(time if self.latest is None else np.maximum(time, self.latest))
        self.latest = rank[-1].item()
        if (late := time < rank).any():
            tally.add("out_of_order", late.sum(), f"row {rows.place[late.argmax()]:,}")
        return rows.but(time=time, rank=rank)

    def _resampled(self, rows: Rows, pace: Pace) -> list[Rows]:
        if pace.grid is None:
            return [rows]
        rows = _by_rank(rows)
        rows = rows if self.cell is None else joined([self.cell, rows])
        resampler = _resampler(pace)
        complete = pushed([resampler], [rows])
        self.cell = rows[rows.place >= resampler.finish()[0].place[0]]
        return complete

    def _cut(self, parts: Iterable[Rows], pace: Pace) -> Iterator[Chunk]:
        for rows in parts:
            cutter, ranked = Cutter(pace.long_gap, pace.unit, pace.zone, None, Tally()), _by_rank(rows)
            start = earlier = 0
            if self.last is not None:
                list(cutter.cut(self.last, 1))
                earlier = self.offset - 1
            for chunk in cutter.cut(ranked, len(rows)):
                earlier, end = earlier if chunk.offset else 0, start + len(chunk)
                time = None if chunk.time is None else rows.times[start:end].view(chunk.time.dtype)
                start, self.offset = end, chunk.offset + earlier + len(chunk)
                yield replace(chunk, offset=chunk.offset + earlier, time=time)
            self.last = ranked.last()


def _by_rank(rows: Rows) -> Rows:
    return rows if rows.rank is None else rows.but(time=rows.rank, rank=None)


def _resampler(pace: Pace) -> Resampler:
    assert pace.grid is not None
    return Resampler(pace.grid / pace.unit, pace.long_gap / pace.unit, _NAME)


def _plain(rows: Rows | None) -> dict[str, Any] | None:
    return None if rows is None else {name: value for name, value in vars(rows).items() if value is not None}
