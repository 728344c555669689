"""From rows as they come to chunks, cut as they would be in a file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.reading.cadence import LONG_GAP_STEPS
from tsad.io.reading.layout import note_left_out
from tsad.io.reading.measurements import EMPTY
from tsad.io.reading.notes import Notes, Tally
from tsad.io.reading.order import to_utc
from tsad.io.reading.periods import Marker
from tsad.io.reading.reader import Progress, Reader
from tsad.io.reading.resample import Resampler
from tsad.io.reading.rows import Rows, joined, pushed
from tsad.io.reading.source import Block, Source
from tsad.io.reading.stretches import Cutter
from tsad.io.recording import Recording, Timing

FEW_ROWS = 20
"""Fewer do not show how often rows come."""
_STEPS_KEPT = 200
_DAY = 86_400


@dataclass
class Line:
    """All that the next rows of one series depend on."""

    time: Any = None
    """Of the last row, as it was written."""
    repeats: int = 0
    """How many rows in a row had that time."""
    latest: Any = None
    """The latest time so far."""
    days: int = 0
    """Midnights passed, on a clock with no dates."""
    running: float = 1.0
    cell: Rows | None = None
    """In resampling, the rows of the last cell, to which more may be added."""
    last: Rows | None = None
    """The last row of the stretch."""
    offset: int = 0


@dataclass
class Memory:
    """What a feed has seen. It is what a restart needs."""

    plan: ReadPlan | None = None
    timing: tuple[float, float, float | None] | None = None
    """The long gap, the clock's unit and the grid, for a stream that is ended before another row comes."""
    date_order: str | None = None
    rows: int = 0
    time: Any = None
    steps: list[float] = field(default_factory=list)
    """The first pauses between rows, in seconds, which say what a long gap is where no model does."""
    lines: dict[str | None, Line] = field(default_factory=dict)


class Feed:
    """Rows are taken in the order in which they come, since no later one can be waited for."""

    def __init__(
        self, memory: Memory, options: ReadOptions, channels: Sequence[str] | None, step: float | None
    ) -> None:
        self.memory = memory
        self.tally = Tally()
        self._options, self._channels, self._step = options, channels, step
        self._notes = Notes()
        self._replaying: dict[str | None, int] = {}
        self._timing: Timing | None = None
        self._is_daytime = self._is_wall = False

    def skip_seen(self) -> None:
        """Drop each series' next rows until they are past those that the memory holds."""
        self._replaying = {series: line.repeats for series, line in self.memory.lines.items()}
        if self.memory.plan is not None and self.memory.plan.clock is None:
            self.memory.rows = 0

    def reader_of(self, source: Source) -> Reader:
        """What the first rows settled stays, so that the output keeps its form."""
        known = self.memory.plan
        return Reader(source, self._settled_options(), known.channels if known else self._channels, None)

    def understand(self, source: Source) -> tuple[Reader, ReadPlan]:
        """Find a source's layout, and take the next rows to be timed as its are."""
        memory, known = self.memory, self.memory.plan
        options, reader = self._settled_options(), self.reader_of(source)
        if not known and self._channels is None:
            reader = _with_blank_channels(reader, options)
            note_left_out(reader.layout, source, options)
        step = float(np.median(memory.steps)) if memory.steps else None
        recording = Recording([reader], options, self._step or step)
        _check(reader, recording.plan, known)
        self._timing, clock = recording.timing, reader.layout.clock
        if (grid := self._timing.grid) and options.max_gap is None and reader.cadence.steps < FEW_ROWS:
            self._timing = self._timing._replace(long_gap=LONG_GAP_STEPS * 1.001 * max(grid, step or 0))
        self._is_daytime = clock is not None and clock.kind == "daytime"
        self._is_wall = clock is not None and clock.has_dates and clock.zone is None and clock.kind != "epoch"
        memory.plan, memory.timing = known or recording.plan, self._timing[:3]
        memory.date_order = memory.date_order or (clock.order if clock else None)
        return reader, recording.plan

    def rows_of(self, reader: Reader, blocks: Iterable[Block]) -> tuple[list[Rows], Progress]:
        """The blocks' rows, which change nothing until they are given to `chunks`."""
        progress = Progress(self.tally, self.memory.rows, self.memory.time)
        return [rows for block in blocks for rows in reader.rows_of(block, progress)], progress

    def chunks(self, parts: list[Rows], progress: Progress, name: str) -> Iterator[Chunk]:
        assert self._timing is not None
        self.memory.rows, self.memory.time = progress.rows, progress.last_time
        for part in parts:
            line = self.memory.lines.setdefault(part.series, Line())
            if len(rows := self._unseen(part, line)):
                rows = self._timed(_with_known_state(rows, line), line, name)
                for marked in pushed([Marker(self._timing.calendar)], [rows]):
                    yield from self._cut(self._resampled(marked, line), line)
        self.tally.report(name, self._notes)

    def finish(self) -> Iterator[Chunk]:
        """End every stretch."""
        for line in self.memory.lines.values():
            if line.cell is not None:
                yield from self._cut(pushed([self._resampler()], [line.cell], finish=True), line)
            line.cell = line.last = None

    def _settled_options(self) -> ReadOptions:
        options, known = self._options, self.memory.plan
        if known is None:
            return options
        time = options.time or (None if known.clock else "none")
        return replace(options, time=time, date_order=options.date_order or self.memory.date_order)

    def _unseen(self, rows: Rows, line: Line) -> Rows:
        if rows.series not in self._replaying:
            return rows
        same = rows.times == line.time
        seen = (rows.times < line.time) | (same & (np.cumsum(same) <= self._replaying[rows.series]))
        self._replaying[rows.series] -= int(same.sum())
        if seen.all():
            return rows[:0]
        del self._replaying[rows.series]
        return rows[seen.argmin() :]

    def _timed(self, rows: Rows, line: Line, name: str) -> Rows:
        """The rows with their times as results show them, and as `rank`, a time that never goes back."""
        assert self._timing is not None
        time = rows.times
        before = np.r_[time[0] if line.time is None else line.time, time[:-1]]
        others = np.flatnonzero(time != time[-1])
        earlier = line.repeats if line.time == time[-1] else 0
        line.repeats = int(len(time) - 1 - others[-1] if len(others) else len(time) + earlier)
        line.time = time[-1].item()
        if rows.time is None:
            return rows
        pauses = (time - before)[time > before][: _STEPS_KEPT - len(self.memory.steps)]
        self.memory.steps += (pauses * self._timing.unit).tolist()
        if self._is_daytime:
            days = line.days + np.cumsum(before - time > _DAY / 2)
            time, line.days = time + days * _DAY, int(days[-1])
        if self._is_wall and self._options.zone is not None:
            first, second = (
                to_utc(time, self._options.zone, np.full(len(time), each)) for each in (False, True)
            )
            passed = np.maximum.accumulate(np.r_[first[0] - 1 if line.latest is None else line.latest, first])
            time = np.where(first <= passed[:-1], second, first)  # an hour comes twice in autumn
        rank = np.maximum.accumulate(time if line.latest is None else np.maximum(time, line.latest))
        line.latest = rank[-1].item()
        if (late := time < rank).any():
            message = (
                f"row {rows.place[late.argmax()]:,} is earlier than one before it; such rows are scored "
                "as they come. If the feed repeats old rows after a restart, pass --skip-seen"
            )
            self._notes.report(name, "late", message)
        return rows.but(time=time, rank=rank)

    def _resampler(self) -> Resampler:
        assert self.memory.timing is not None
        long_gap, unit, grid = self.memory.timing
        assert grid is not None
        return Resampler(grid / unit, long_gap / unit, "the stream")

    def _resampled(self, rows: Rows, line: Line) -> list[Rows]:
        if self._options.resample is None:
            return [rows]
        rows = rows.but(time=rows.ranks, rank=None)
        rows = rows if line.cell is None else joined([line.cell, rows])
        resampler = self._resampler()
        complete = pushed([resampler], [rows])
        line.cell = rows[rows.place >= resampler.finish()[0].place[0]]
        return complete

    def _cut(self, parts: Iterable[Rows], line: Line) -> Iterator[Chunk]:
        assert self.memory.timing is not None
        long_gap, unit, _ = self.memory.timing
        for rows in parts:
            ranked = rows if rows.rank is None else rows.but(time=rows.rank, rank=None)
            cutter, start, shift = Cutter(long_gap, unit, None, Tally()), 0, 0
            if line.last is not None:
                list(cutter.cut(line.last, 1))
                shift = line.offset - 1
            for chunk in cutter.cut(ranked, len(rows)):
                shift = shift if chunk.offset else 0
                time = (
                    None
                    if chunk.time is None
                    else rows.times[start : start + len(chunk)].view(chunk.time.dtype)
                )
                start, line.offset = start + len(chunk), chunk.offset + shift + len(chunk)
                yield replace(chunk, offset=chunk.offset + shift, time=time)
            line.last = ranked[[-1]]


def _with_known_state(rows: Rows, line: Line) -> Rows:
    """Where the column of --running is blank, the state is the last one known."""
    if rows.running is None:
        return rows
    running = np.r_[line.running if np.isnan(rows.running[0]) else rows.running[0], rows.running[1:]]
    line.running = float(running[~np.isnan(running)][-1])
    return rows.but(running=running)


def _with_blank_channels(reader: Reader, options: ReadOptions) -> Reader:
    """A column that is blank in the first rows may well have readings later."""
    layout, source = reader.layout, reader.source
    names = [name for name in source.columns if name in layout.channels or layout.left_out.get(name) == EMPTY]
    if len(names) == len(layout.channels) or not source.named:
        return reader
    return Reader(source, options, names, None)


def _check(reader: Reader, plan: ReadPlan, known: ReadPlan | None) -> None:
    name = reader.source.name
    if reader.layout.long is not None:
        raise TsadError(f"{name}: a stream needs one column for each channel; score a long table as a file")
    if reader.cadence.newest_first and reader.cadence.steps >= FEW_ROWS:
        raise TsadError(f"{name}: its newest rows come first; reverse them, or score them as a file")
    if known and (plan.clock, plan.zone is None) != (known.clock, known.zone is None):
        raise TsadError(
            f"{name}: its times are not of the kind that the stream began with; check --time and --zone, "
            "or start a new state"
        )
