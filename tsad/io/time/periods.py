"""Times that a user gives: --from, --to and periods, put on a recording's clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.notes import quoted
from tsad.io.options import ReadOptions
from tsad.io.rows import Rows
from tsad.io.stages.order import to_utc
from tsad.io.text.numbers import NumberStyle
from tsad.io.text.words import MISSING, plain
from tsad.io.time.clock import Clock
from tsad.io.time.dates import DAY, NAT, SECOND, Stamps, decide_order, to_elapsed
from tsad.io.time.period_tables import Periods

_OPEN_ENDS = MISSING | {"ongoing", "open", "now"}


@dataclass(frozen=True)
class TimeParser:
    """Turns a user's times into those of one recording."""

    name: str
    clock: Clock | None
    zone: str | None
    date_order: str | None

    def moments(
        self, texts: Sequence[str], what: str, are_ends: bool, others: Sequence[str] = ()
    ) -> np.ndarray:
        """Blank text is the far past, or the far future if these `are_ends`. `others` help to order dates."""
        text = pa.array([None if plain(each) in _OPEN_ENDS else each for each in texts], pa.string())
        blank = text.is_null().to_numpy(zero_copy_only=False)
        far: float
        if self.clock is not None and self.clock.has_dates:
            moments = self._dates(text, what, are_ends, others)
            unread, expected, far = moments == NAT, "a time such as 2024-01-31 08:00", np.iinfo(np.int64).max
        else:
            moments = NumberStyle().read(text)[0]
            if self.clock is not None and self.clock.kind == "daytime":
                moments = np.where(to_elapsed(text) == NAT, moments, to_elapsed(text) / SECOND)
            unread, far = np.isnan(moments), np.inf
            expected = "a number on its clock" if self.clock else "a row number, as it has no time column"
        if (unread & ~blank).any():
            wrong = quoted(texts[(unread & ~blank).argmax()])
            raise TsadError(f"{what}: cannot use {wrong}; {self.name} needs {expected}")
        return np.where(blank, far if are_ends else -far, moments)

    def _dates(self, text: pa.Array, what: str, are_ends: bool, others: Sequence[str]) -> np.ndarray:
        assert self.clock is not None
        stamps = Stamps.of(text)
        dates = list(filter(None, {*stamps.dates, *Stamps.of(pa.array(others, pa.string())).dates}))
        order = decide_order(sorted(dates), None, what, self.date_order or self.clock.order)
        wall = stamps.wall(order)
        unread, has_offset = wall == NAT, stamps.offset != NAT
        wall = np.where(unread, 0, wall + (DAY - 1) * (are_ends & ~stamps.has_daytime))
        if self.zone is None and has_offset.any() and self.clock.kind != "epoch":
            raise TsadError(f"{what} has a time zone and {self.name} has none; give the data's with --zone")
        local = wall if self.zone is None else to_utc(wall, self.zone, np.full(len(wall), are_ends))
        wall = np.where(has_offset, wall - stamps.offset, local)
        if self.clock.kind in ("epoch", "excel") and unread.any():
            return np.where(unread, self.clock.read({self.clock.columns[0]: text}), wall)
        return np.where(unread, NAT, wall)


class Spans:
    """Periods on one recording's clock, both ends included."""

    def __init__(self, periods: Periods, parser: TimeParser) -> None:
        self._starts = parser.moments(periods.starts, periods.name, False, periods.ends)
        self._ends = parser.moments(periods.ends, periods.name, True, periods.starts)
        self._series = np.array([plain(name) for name in periods.series], str)
        if (backward := self._ends < self._starts).any():
            start, end = periods.starts[backward.argmax()], periods.ends[backward.argmax()]
            raise TsadError(
                f"{periods.name}: the period from {quoted(start)} ends before it, at {quoted(end)}; fix it"
            )

    def contain(self, rows: Rows) -> np.ndarray:
        return self._contain(rows.times, rows.series)

    def contain_chunk(self, chunk: Chunk) -> np.ndarray:
        times = chunk.rows if chunk.time is None else chunk.time
        return self._contain(times.view(np.int64) if times.dtype.kind == "M" else times, chunk.series)

    def _contain(self, times: np.ndarray, series: str | None) -> np.ndarray:
        about = slice(None) if series is None else np.isin(self._series, ("", "all", "*", plain(series)))
        begun = np.searchsorted(np.sort(self._starts[about]), times, "right")
        return begun > np.searchsorted(np.sort(self._ends[about]), times, "left")


@dataclass(frozen=True)
class Calendar:
    """All that the user said about times."""

    start: Any
    end: Any
    exclude: Spans | None
    labels: Spans | None

    @classmethod
    def of(cls, options: ReadOptions, parser: TimeParser) -> "Calendar":
        start = parser.moments([options.start], "--from", False)[0] if options.start else None
        end = parser.moments([options.end], "--to", True)[0] if options.end else None
        if start is not None and end is not None and end < start:
            raise TsadError(f"--to {options.end} is before --from {options.start}; swap them")
        exclude, labels = (
            Spans(each, parser) if each else None for each in (options.exclude, options.labels)
        )
        return cls(start, end, exclude, labels)

    @property
    def is_cut(self) -> bool:
        return self.start is not None or self.end is not None

    def keeps(self, time: np.ndarray) -> np.ndarray:
        """True of the times from --from to --to."""
        kept = np.ones(len(time), bool) if self.start is None else time >= self.start
        return kept if self.end is None else kept & (time <= self.end)


class Marker:
    """Drops, labels and deactivates one series' rows. Afterwards `running` is true of the active rows."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._was_running = True

    def push(self, rows: Rows) -> list[Rows]:
        calendar = self._calendar
        if rows.running is not None:
            known = np.maximum.accumulate(np.where(np.isnan(rows.running), -1, np.arange(len(rows))))
            running = np.where(known < 0, self._was_running, rows.running[known] != 0)
            rows, self._was_running = rows.but(running=running), running[-1]
        if calendar.is_cut and not (kept := calendar.keeps(rows.times)).all():
            rows = rows[kept]
        if calendar.exclude is not None:
            allowed = ~calendar.exclude.contain(rows)
            rows = rows.but(running=allowed if rows.running is None else allowed & rows.running)
        if calendar.labels is not None:
            labelled = calendar.labels.contain(rows)
            rows = rows.but(label=labelled if rows.label is None else labelled | rows.label)
        return [rows]

    def finish(self) -> list[Rows]:
        return []

    def state(self) -> dict[str, Any]:
        return {"running": self._was_running}

    def restore(self, state: dict[str, Any]) -> None:
        self._was_running = state["running"]
