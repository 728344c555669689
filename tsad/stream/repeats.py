"""Leaving out the rows that a feed sends again, after a restart or in the middle of a run."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsad.errors import TsadError
from tsad.io.notes import Notes
from tsad.io.rows import Rows
from tsad.stream.seen import Replay, Seen

_CHOOSE = "pass --skip-seen if they are repeats, or else --no-skip-seen"


class Pace(NamedTuple):
    """What is known of a feed's clock."""

    long_gap: float
    """In the clock's units."""
    tick: float
    day: float | None
    """The length of one, on a clock that has no dates."""


class Repeats:
    """With `skip` true, a restarted feed is taken to repeat whatever times the state has seen.

    With None, its values must not say otherwise. With False, no row is left out.
    """

    def __init__(self, skip: bool | None, notes: Notes) -> None:
        self._skip, self._notes = skip, notes
        self._seen: dict[str | None, Seen] = {}
        self._replays: dict[str | None, Replay] = {}
        self._doubted: set[str | None] = set()
        """The series whose replays no value has confirmed."""

    def last_time(self, series: str | None) -> Any:
        return self._seen[series].time if series in self._seen else None

    def state(self) -> list[Any]:
        return [[series, vars(seen)] for series, seen in self._seen.items()]

    def restore(self, state: list[Any]) -> None:
        self._seen = {series: Seen(**seen) for series, seen in state}
        if self._skip is not False:
            self._replays = {series: Replay(seen) for series, seen in self._seen.items() if seen.count}
            self._doubted = set(self._replays)

    def counts_again(self, first: Rows, name: str) -> bool:
        """Whether a restarted feed with no clock, whose `first` rows are numbered from 0, repeats the old."""
        seen, repeats = self._seen.get(first.series), bool(self._skip)
        is_varied = len(np.unique(np.nan_to_num(first.values), axis=0)) > 1
        if self._skip is None and seen and is_varied and seen.starts_like(first):
            if first.times[-1] < seen.time:
                raise TsadError(
                    f"{name}: its rows have no times, and begin as the stream once did; {_CHOOSE}"
                )
            repeats = seen.is_ended_by(first)
        self._replays, self._doubted = self._replays if repeats else {}, set()
        return repeats

    def judge(self, parts: list[Rows], name: str) -> None:
        """End the replays that these rows show to be none. It may refuse them, so call it before `unseen`."""
        for rows in parts:
            if rows.series not in self._doubted or (replay := self._replays.get(rows.series)) is None:
                continue
            seen = self._seen[rows.series]
            verdict = True if self._skip else seen.verdict(rows)
            if verdict is False and replay.has_dropped:
                raise TsadError(
                    f"{name}: its rows have times that the state has seen, but other values; {_CHOOSE}"
                )
            is_older = not verdict and rows.times[0] < seen.spans[0][0]
            if not replay.has_dropped and (verdict is False or is_older or seen.is_hole(rows)):
                del self._replays[rows.series]
            if verdict is not None:
                self._doubted.remove(rows.series)

    def unseen(self, rows: Rows, pace: Pace, name: str, *, is_whole: bool) -> Iterator[Rows]:
        """The new rows. They are whole if the caller chose where they start, and not a pipe's buffer."""
        seen = self._seen.get(rows.series) or self._seen.setdefault(rows.series, Seen())
        may_repeat = self._skip is not False and rows.time is not None and pace.day is None
        while len(rows := self._past_replay(rows, pace, name)):
            at = None
            if may_repeat and rows.series not in self._replays:
                at = seen.first_repeat(rows, pace.tick, starts_afresh=is_whole)
            if at != 0:
                seen.add(new := rows if at is None else rows[:at])
                yield new
            if at is None:
                return
            rows, is_whole, self._replays[rows.series] = rows[at:], False, Replay(seen)
            self._doubted.discard(rows.series)

    def not_resent(self, rows: Rows, tick: float, name: str) -> np.ndarray:
        """Which rows of a request are new. Any earlier request may come again, at any time."""
        if (seen := self._seen.get(rows.series)) is None:
            return np.ones(len(rows), bool)
        has_had = seen.has_had(rows, tick)
        if has_had.any() and seen.verdict(rows[has_had]) is False:
            raise TsadError(
                f"{name}: its rows have the times of rows that came long ago, but other values; "
                "mend the sender's clock"
            )
        return ~has_had

    def _past_replay(self, rows: Rows, pace: Pace, name: str) -> Rows:
        if (replay := self._replays.get(rows.series)) is None:
            return rows
        unseen = replay.unseen(rows, pace.long_gap, pace.day)
        if replay.dropped_older:
            self._notes.report(name, "older", "skipping rows older than any that the state has seen, too")
        if replay.has_dropped:
            self._notes.report(name, "seen", "skipping the rows that the stream has seen", logging.INFO)
        if replay.is_over:
            del self._replays[rows.series]
        return unseen
