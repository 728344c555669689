"""From rows as they come to chunks, cut as they would be in a file."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.notes import Notes, Tally
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.io.rows import Rows
from tsad.io.source import Block, Source
from tsad.io.tables.layout import note_left_out
from tsad.io.tables.measurements import EMPTY
from tsad.io.tables.paired_columns import StackedSource
from tsad.io.tables.reader import Progress, Reader
from tsad.io.time.cadence import LONG_GAP_STEPS, Cadence, seconds_per_unit
from tsad.io.time.clock import Clock
from tsad.stream.line import Line, Pace, Rules
from tsad.stream.seen import Replay, preceding

FEW_ROWS = 20
"""Fewer do not show how often rows come."""
_STEPS_KEPT = 200
_DAY = 86_400
_PLAN_FIELDS = ("channels", "clock", "zone", "fleet")


@dataclass
class Memory:
    """What a feed has seen. It is what a restart needs."""

    plan: ReadPlan | None = None
    timing: Pace | None = None
    """For a stream that is ended before another row comes."""
    date_order: str | None = None
    rows: int = 0
    time: Any = None
    steps: list[float] = field(default_factory=list)
    """The first pauses between rows, in seconds, which say what a long gap is where no model does."""
    lines: dict[str | None, Line] = field(default_factory=dict)

    def plain(self) -> dict[str, Any]:
        """As a state file can hold it."""
        plan = {name: getattr(self.plan, name) for name in _PLAN_FIELDS}
        lines = [[series, line.plain()] for series, line in self.lines.items()]
        return vars(self) | {"plan": plan, "lines": lines}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        plan = ReadPlan(**plain["plan"] | {"channels": tuple(plain["plan"]["channels"])})
        lines = {series: Line.from_plain(line) for series, line in plain["lines"]}
        return replace(cls(**plain), plan=plan, timing=Pace(*plain["timing"]), lines=lines)


class Feed:
    """Reads rows as a file's are read, and hands each series' to its line."""

    def __init__(
        self, memory: Memory, options: ReadOptions, channels: Sequence[str] | None, step: float | None
    ) -> None:
        if channels is None:
            options.refuse_inputs()
        self.memory = memory
        self.tally = Tally()
        self._options, self._channels, self._step = options, channels, step
        self._notes = Notes()
        self._replays: dict[str | None, Replay] = {}
        self._rules: Rules | None = None
        self._skips_seen = False
        self._rows_read = memory.rows
        """Where messages count from: with --skip-seen, the start of a feed that may repeat every row."""

    def skip_seen(self) -> None:
        """Drop each series' next rows until they are past those that the memory holds."""
        self._skips_seen, self._rows_read = True, 0
        lines = self.memory.lines.items()
        self._replays = {series: Replay(line.seen) for series, line in lines if line.seen.count}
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
        clock = reader.layout.clock
        step = self._step_so_far(clock)
        recording = Recording([reader], options, self._step or step)
        _check(reader, recording.plan, known)
        timing = recording.timing
        pace = Pace(timing.long_gap, timing.unit, timing.grid, (known.zone if known else None) or timing.zone)
        if pace.grid and options.max_gap is None and reader.cadence.steps < FEW_ROWS:
            pace = pace._replace(long_gap=LONG_GAP_STEPS * 1.001 * max(pace.grid, step or 0))
        is_daytime = clock is not None and clock.kind == "daytime"
        is_wall = clock is not None and clock.has_dates and clock.zone is None and clock.kind != "epoch"
        self._rules = Rules(pace, timing.calendar, is_daytime, options.zone if is_wall else None)
        memory.plan, memory.timing = known or recording.plan, pace
        memory.date_order = memory.date_order or (clock.order if clock else None)
        return reader, recording.plan

    def rows_of(self, reader: Reader, blocks: Iterable[Block]) -> tuple[list[Rows], Progress]:
        """The blocks' rows, which change nothing until they are given to `chunks`."""
        progress = Progress(self.tally, self._rows_read, self.memory.time, is_endless=True)
        return [rows for block in blocks for rows in reader.rows_of(block, progress)], progress

    def chunks(self, parts: list[Rows], progress: Progress, name: str) -> Iterator[Chunk]:
        assert self._rules is not None
        self._rows_read, self.memory.time = progress.rows, progress.last_time
        late = Tally()
        unseen = [rows for part in parts if len(rows := self._unseen(part, self._rules, name))]
        for rows in self._numbered(unseen):
            if (line := self.memory.lines.get(rows.series)) is None:
                line = self.memory.lines[rows.series] = Line()
            self._note_steps(rows, line, self._rules.pace.unit)
            yield from line.take(rows, self._rules, late)
        if late.out_of_order:
            remedy = (
                "Check the clock that stamps the feed"
                if self._skips_seen
                else "If the feed repeats old rows after a restart, pass --skip-seen"
            )
            message = (
                f"{late.examples['out_of_order']} is earlier than one before it; "
                f"such rows are scored as they come. {remedy}"
            )
            self._notes.report(name, "late", message)
        self.tally.report(name, self._notes)

    def finish(self) -> Iterator[Chunk]:
        """End every stretch."""
        for line in self.memory.lines.values():
            assert self.memory.timing is not None
            yield from line.finish(self.memory.timing)

    def _settled_options(self) -> ReadOptions:
        options, known = self._options, self.memory.plan
        if known is None:
            return options
        time = options.time or (None if known.clock else "none")
        return replace(options, time=time, date_order=options.date_order or self.memory.date_order)

    def _unseen(self, rows: Rows, rules: Rules, name: str) -> Rows:
        if (replay := self._replays.get(rows.series)) is None:
            return rows
        day = _DAY if rules.is_daytime else None
        unseen = replay.unseen(rows, rules.pace.long_gap / rules.pace.unit, day)
        if replay.dropped_older:
            message = "--skip-seen also drops rows older than any that the state has seen"
            self._notes.report(name, "older", message)
        if len(unseen) < len(rows):
            self._notes.report(name, "seen", "skipping the rows that the state has seen", logging.INFO)
        if replay.is_over:
            del self._replays[rows.series]
        return unseen

    def _numbered(self, parts: list[Rows]) -> list[Rows]:
        """New rows take the places that they would have had if the stream had never been restarted."""
        assert self.memory.plan is not None
        if not self._skips_seen or self.memory.plan.clock is None:
            self.memory.rows = self._rows_read
            return parts
        first = self.memory.rows
        places = np.sort(np.concatenate([np.empty(0, int), *(rows.place for rows in parts)]))
        self.memory.rows += len(places)
        return [rows.but(place=first + np.searchsorted(places, rows.place)) for rows in parts]

    def _note_steps(self, rows: Rows, line: Line, unit: float) -> None:
        if rows.time is not None and (room := _STEPS_KEPT - len(self.memory.steps)):
            pauses = rows.time - preceding(rows.time, line.seen.time)
            self.memory.steps += (pauses[pauses > 0][:room] * unit).tolist()

    def _step_so_far(self, clock: Clock | None) -> float | None:
        """As a file of the first rows would give it."""
        if clock is None or not self.memory.steps:
            return None
        times = np.cumsum([0, *self.memory.steps]) / seconds_per_unit(clock)
        return Cadence.of([times], times, clock).step


def _with_blank_channels(reader: Reader, options: ReadOptions) -> Reader:
    """A column that is blank in the first rows may well have readings later."""
    layout, source = reader.layout, reader.source
    names = [name for name in source.columns if name in layout.channels or layout.left_out.get(name) == EMPTY]
    if len(names) == len(layout.channels) or not source.named:
        return reader
    return Reader(source, options, names, None)


def _check(reader: Reader, plan: ReadPlan, known: ReadPlan | None) -> None:
    name = reader.source.name
    if isinstance(reader.source, StackedSource):
        raise TsadError(f"{name}: a stream has one time for a row; name it with --time, or score a file")
    if reader.layout.long is not None:
        raise TsadError(f"{name}: a stream needs one column for each channel; score a long table as a file")
    if reader.cadence.newest_first and reader.cadence.steps >= FEW_ROWS:
        raise TsadError(f"{name}: its newest rows come first; reverse them, or score them as a file")
    if known and (plan.clock, plan.zone is None) != (known.clock, known.zone is None):
        raise TsadError(
            f"{name}: its times are not of the kind that the stream began with; check --time and --zone, "
            "or start a new state"
        )
