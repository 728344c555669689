"""Putting one series in time order, with a bounded buffer."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.io.notes import Tally
from tsad.io.rows import Rows, joined
from tsad.io.time.dates import DAY, HOUR

BUFFER_ROWS = 100_000
BUFFER_VALUES = 6_000_000


@dataclass
class Ordering:
    """What the sorters of one pass share."""

    tally: Tally
    name: str
    locate: Callable[[int], str]
    """Names the row of a place, and its file if there are several."""
    wall_clock: bool
    """True of dates with no zone, which may repeat an hour in autumn."""
    zone: str | None
    """The zone from which to turn such dates into UTC."""
    daytime: bool
    """True of times of day with no date, which start again at midnight."""
    tick: float
    sorters: int = 0


class Sorter:
    """A stable sort of rows that are nearly in order. Rows that are in order pass without a copy."""

    def __init__(self, ordering: Ordering) -> None:
        self._shared = ordering
        ordering.sorters += 1
        self._held: deque[Rows] = deque()
        self._count = 0
        self._previous: Any = None
        self._released: Any = None
        self._fold: int | None = None
        """The last time before the clock last went back."""
        self._in_fold = False
        self._shift = 0

    @property
    def waiting(self) -> int:
        return sum(map(len, self._held))

    def push(self, rows: Rows) -> list[Rows]:
        self._insert(self._ranked(rows))
        room = min(BUFFER_ROWS, BUFFER_VALUES // rows.values.shape[1])
        keep = max(256, room // self._shared.sorters)
        return self._release(keep) if self._shared.sorters == 1 or self._count >= 2 * keep else []

    def finish(self) -> list[Rows]:
        return self._release(0)

    def state(self) -> dict[str, Any]:
        clock = {
            "previous": self._previous,
            "fold": self._fold,
            "in_fold": self._in_fold,
            "shift": self._shift,
        }
        return clock | {"released": self._released, "held": [vars(rows) for rows in self._held]}

    def restore(self, state: dict[str, Any]) -> None:
        self._previous, self._shift = state["previous"], state["shift"]
        self._fold, self._in_fold = state["fold"], state["in_fold"]
        self._released, self._held = state["released"], deque(Rows(**rows) for rows in state["held"])
        self._count = sum(map(len, self._held))

    def _ranked(self, rows: Rows) -> Rows:
        """The rows on a clock that does not turn back at midnight, nor in autumn."""
        if self._shared.daytime:
            rows = self._past_midnight(rows)
        return self._unfolded(rows) if self._shared.wall_clock else rows

    def _insert(self, rows: Rows) -> None:
        self._count += len(rows)
        ranks = rows.ranks
        newest = self._held[-1].ranks[-1] if self._held else ranks[0]
        if ranks[0] >= newest and (ranks[1:] >= ranks[:-1]).all():
            self._held.append(rows)
            return
        late = ranks < np.maximum(np.maximum.accumulate(ranks), newest)
        self._shared.tally.add("out_of_order", late.sum(), self._shared.locate(rows.place[late.argmax()]))
        if self._released is not None and ranks.min() < self._released:
            row = self._shared.locate(rows.place[ranks.argmin()])
            raise TsadError(
                f"{self._shared.name}: {row} is too far out of time order to be put back; sort the data "
                "by time, pass --series COL if it holds several assets, or --time none to ignore times"
            )
        overlapping = [rows]
        while self._held and self._held[-1].ranks[-1] > ranks.min():
            overlapping.insert(0, self._held.pop())
        rows = joined(overlapping)
        self._held.append(rows[np.argsort(rows.ranks, kind="stable")])

    def _release(self, keep: int) -> list[Rows]:
        released = []
        while self._held and self._count - len(self._held[0]) >= keep:
            released.append(self._held.popleft())
            self._count -= len(released[-1])
        if self._held and self._count > 2 * keep:
            first, cut = self._held.popleft(), self._count - keep
            released.append(first[:cut])
            self._held.appendleft(first[np.arange(cut, len(first))])  # a copy, which lets go of the rest
            self._count = keep
        for rows in released:
            times = rows.ranks
            repeats = np.count_nonzero(times[1:] == times[:-1]) + (times[0] == self._released)
            self._shared.tally.duplicates += int(repeats)
            self._released = times[-1]
        is_crumbs = self._shared.sorters > 1 and len(released) > 1  # as an interleaved fleet arrives in
        return [joined(released)] if is_crumbs else released

    def _before_each(self, time: np.ndarray) -> np.ndarray:
        before = np.concatenate([time[:1] if self._previous is None else [self._previous], time[:-1]])
        self._previous = time[-1]
        return before

    def _past_midnight(self, rows: Rows) -> Rows:
        """Also past the full hour, for the minutes and seconds that spreadsheets leave of a time."""
        before = self._before_each(rows.times)
        back = before - rows.times
        turns = np.where(back > 43_200, 86_400, np.where((back > 3300) & (before < 3600), 3600, 0))
        shift = self._shift + np.cumsum(turns)
        self._shift = shift[-1]
        return rows.but(time=rows.times + shift)

    def _unfolded(self, rows: Rows) -> Rows:
        """Rank the second pass through a repeated hour after the first, or turn both into UTC."""
        time = rows.times
        if self._shared.zone is None and not self._in_fold and _rises(self._previous, time):
            self._previous = time[-1]
            return rows
        is_first = self._previous is None
        before = self._before_each(time)
        repeated, rank = np.zeros(len(time), bool), None
        backward = np.flatnonzero(time <= before)[int(is_first) :]
        if len(backward):
            backward = backward[is_end_of_summer(before[backward], time[backward], self._shared.tick)]
        for start in [0] * self._in_fold + list(backward):
            if not self._in_fold:
                if self._fold is not None and abs(before[start] - self._fold) < 100 * DAY:
                    continue
                self._fold = int(before[start])
                self._shared.tally.add("repeated_hours", 1, f"at {self._shared.locate(rows.place[start])}")
            assert self._fold is not None
            beyond = (time[start:] > self._fold) | (time[start:] < self._fold - HOUR)
            end = start + beyond.argmax() if beyond.any() else len(time)
            self._in_fold = bool(end == len(time))
            rank = time.copy() if rank is None else rank
            repeated[start:end], rank[start:end] = True, self._fold
            if self._in_fold:
                break
        if self._shared.zone is None:
            self._shared.tally.duplicates -= int(repeated.sum())  # which share a rank, but not a moment
            return rows if rank is None else rows.but(rank=rank)
        return rows.but(time=to_utc(time, self._shared.zone, repeated))


def _rises(previous: Any, time: np.ndarray) -> bool:
    follows = previous is None or time.item(0) > previous
    return follows and (len(time) == 1 or bool((time[1:] > time[:-1]).all()))


def to_utc(wall: np.ndarray, zone: str, repeated: np.ndarray) -> np.ndarray:
    """A zone's clock times as UTC. Of two equal times in autumn, the `repeated` one is the later."""
    local = pd.DatetimeIndex(wall.view("datetime64[ns]"))
    return local.tz_localize(zone, ambiguous=~repeated, nonexistent="shift_forward").asi8


def is_end_of_summer(before: np.ndarray, after: np.ndarray, tick: float) -> np.ndarray:
    """Whether a step back is a daylight-saving change: an hour, early on a Sunday in autumn."""
    step = int(min(tick * 1e9, 2 * HOUR))
    back = before - after
    night = after + HOUR  # some zones repeat the hour before midnight
    month = night.view("datetime64[ns]").astype("datetime64[M]").view(np.int64) % 12 + 1
    return (
        (0 < step <= HOUR)
        & (back <= HOUR)
        & (back >= min(HOUR - step, max(HOUR // 2, HOUR - 4 * step)) * 0.99)
        & (before - after // HOUR * HOUR <= HOUR)
        & ((night // DAY + 3) % 7 == 6)
        & (night % DAY < 5 * HOUR)
        & np.isin(month, (2, 3, 4, 9, 10, 11))
    )
