"""Reading a stream's rows as a file's are read, and learning from them how they are to be timed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Self

import numpy as np

from tsad.errors import TsadError
from tsad.io.notes import FEW_LOST_ROWS, Notes, Tally, quoted
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.io.rows import Rows
from tsad.io.source import Block, Source
from tsad.io.stages.chunker import Timing
from tsad.io.stages.conform import other_step
from tsad.io.stages.live_order import Patience
from tsad.io.stages.order import Ordering
from tsad.io.tables.day_rows import IntervalSource
from tsad.io.tables.layout import note_left_out
from tsad.io.tables.measurements import EMPTY
from tsad.io.tables.paired_columns import StackedSource
from tsad.io.tables.reader import Reader
from tsad.io.tables.row_filter import ReadState
from tsad.io.time.cadence import FEW_STEPS, LASTING_STEPS, Cadence, seconds_per_unit
from tsad.io.time.clock import Clock
from tsad.io.time.periods import Calendar, TimeParser
from tsad.model.live import LivePipeline, LiveResults
from tsad.stream.first_rows import FirstRows
from tsad.stream.repeats import Pace, Repeats
from tsad.stream.seen import preceding

_NAME = "the stream"
_ROWS_A_LOST_LINE = 100
"""A feed may garble one line in so many for ever."""
_LEAST_HOLE = 1.5  # steps
_DAY = 86_400
_PLAN_FIELDS = ("channels", "clock", "zone", "fleet")


@dataclass
class FeedState:
    """What the first rows settled, and how far the feed has come."""

    plan: ReadPlan | None = None
    timing: list[Any] | None = None
    """The long gap, unit, grid and zone, for a stream that is ended before another row comes."""
    date_order: str | None = None
    rows: int = 0
    time: Any = None
    first_pauses: list[float] = field(default_factory=list)
    """Between a series' rows, in seconds. They give the step, as a file's first rows do."""
    last_pauses: list[float] = field(default_factory=list)

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"plan": {name: getattr(self.plan, name) for name in _PLAN_FIELDS}}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        plan = ReadPlan(**plain["plan"] | {"channels": tuple(plain["plan"]["channels"])})
        return replace(cls(**plain), plan=plan)


class Feed:
    """The first stage of a stream. Rows that it refuses leave the stream as it was."""

    def __init__(
        self,
        pipeline: LivePipeline,
        options: ReadOptions,
        channels: Sequence[str] | None,
        *,
        skip_seen: bool | None,
        wait: int,
    ) -> None:
        if channels is None:
            options.refuse_inputs()
        self.settled, self.tally = FeedState(), Tally()
        self._pipeline, self._options, self._channels, self._wait = pipeline, options, channels, wait
        self._notes = Notes()
        self._repeats = Repeats(skip_seen, self._notes)
        self._progress = ReadState(self.tally, is_endless=True)
        """Of this run of the feed, which may repeat the rows of an earlier one."""
        self._first_place = self._untimed = 0
        self._ordering = Ordering(
            Tally(), _NAME, lambda place: f"row {place:,}", False, options.zone, False, 0
        )
        self._patience = Patience(inf, wait)
        self._timed_as: list[Any] | None = None
        self._checks = FirstRows()

    def state(self) -> dict[str, Any]:
        astray = sorted(self._checks.astray, key=str)
        return {"settled": self.settled.plain(), "seen": self._repeats.state(), "astray": astray}

    def restore(self, state: dict[str, Any]) -> None:
        self.settled = settled = FeedState.from_plain(state["settled"])
        self._repeats.restore(state["seen"])
        self._progress.last_time = settled.time
        self._checks = FirstRows.resumed(state["astray"])
        assert settled.plan is not None
        assert settled.timing is not None
        self._pipeline.adopt(settled.plan)
        clock = settled.plan.clock and Clock((0,), settled.plan.clock)
        calendar = Calendar.of(self._options, TimeParser(_NAME, clock, settled.timing[3], settled.date_order))
        long_gap, unit, grid, zone = settled.timing
        self._pipeline.retime(
            Timing(long_gap, unit, grid, calendar, zone), self._ordering, self._patience if clock else None
        )

    def reader_of(self, source: Source) -> Reader:
        """What the first rows settled stays, so that the output keeps its form."""
        known = self.settled.plan
        return Reader(source, self._settled_options(), known.channels if known else self._channels, None)

    def understand(self, source: Source) -> Reader:
        reader = self.reader_of(source)
        if not self.settled.plan and self._channels is None:
            reader = _with_blank_channels(reader, self._options)
            note_left_out(reader.layout, source, self._options)
        _check_form(reader)
        return reader

    def read(self, reader: Reader, blocks: Iterable[Block], *, is_request: bool = False) -> "Batch":
        """The blocks' rows, which change nothing until they are given to `take`.

        Of a request, the rows that were sent before are left out here, so that they leave no trace.
        """
        progress, name = replace(self._progress), reader.source.name
        parts = [rows for block in blocks for rows in reader.rows_of(block, progress)]
        untimed = self._untimed_at_end(parts, progress)
        if is_request and self.settled.plan:
            parts = self._not_resent(parts, reader)
        settled = self._with_pauses(parts, reader.layout.clock)
        cadence = Cadence.of_pauses(settled.first_pauses, reader.layout.clock)
        recording = Recording([reader], self._settled_options(), self._options.hints.step, cadence)
        _check_clock(name, recording.plan, settled.plan)
        if cadence.is_even:
            self._check_step(settled, recording, reader.layout.clock)
        if untimed > FEW_LOST_ROWS:
            raise TsadError(f"{name}: its last {untimed:,} rows have no time that can be read; mend the feed")
        parts = [recording.converted(rows) for rows in parts]
        checks = self._checks.after(parts, recording, reader)
        if reader.layout.clock is None and parts and not self._progress.rows:
            first = min(parts, key=lambda rows: rows.place[0])
            self._first_place = 0 if self._repeats.counts_again(first, name) else settled.rows
        self._repeats.judge(parts, name)
        return Batch(parts, reader, recording, cadence, settled, progress, untimed, checks)

    def take(self, batch: "Batch", *, is_whole: bool) -> LiveResults:
        """A batch `is_whole` unless it is a piece of a pipe."""
        del self.tally.lost[
            : batch.progress.rows // _ROWS_A_LOST_LINE - self._progress.rows // _ROWS_A_LOST_LINE
        ]
        self.settled, self._progress, self._untimed = batch.settled, batch.progress, batch.untimed
        self.settled.time, name = batch.progress.last_time, batch.reader.source.name
        pace, self._checks = self._retime(batch), batch.checks
        parts = batch.parts
        if batch.reader.layout.clock is None:
            parts = [rows.but(place=rows.place + self._first_place) for rows in parts]
        unseen = [new for rows in parts for new in self._repeats.unseen(rows, pace, name, is_whole=is_whole)]
        output = self._pipeline.push(self._numbered(unseen))
        self.tally.report(name, self._notes)
        self.report()
        return output

    def report(self) -> None:
        """Tell of the rows that could not be put in order. Gaps are nothing new in a stream."""
        tally = self._ordering.tally
        disorder = Tally(too_late=tally.too_late, set_back=tally.set_back, examples=tally.examples)
        disorder.report(_NAME, self._notes)

    def _not_resent(self, parts: list[Rows], reader: Reader) -> list[Rows]:
        cadence = Cadence.of_pauses(self.settled.first_pauses, reader.layout.clock)
        recording = Recording([reader], self._settled_options(), self._options.hints.step, cadence)
        assert reader.layout.clock is not None
        column = reader.source.columns[reader.layout.clock.columns[0]]
        _check_clock(f"row 0, field {quoted(column)}", recording.plan, self.settled.plan)
        new_parts = []
        for rows in parts:
            is_new = self._repeats.not_resent(recording.converted(rows), cadence.tick or 0, recording.name)
            new_parts.append(rows if is_new.all() else rows[is_new])
        return list(filter(len, new_parts))

    def _retime(self, batch: "Batch") -> Pace:
        settled, clock, cadence = self.settled, batch.reader.layout.clock, batch.cadence
        settled.plan = settled.plan or batch.recording.plan
        settled.date_order = settled.date_order or (clock.order if clock else None)
        timing = batch.recording.timing._replace(zone=settled.plan.zone or batch.recording.timing.zone)
        settled.timing = [timing.long_gap, timing.unit, timing.grid, timing.zone]
        if settled.timing != self._timed_as:
            self._timed_as = settled.timing
            self._pipeline.adopt(replace(settled.plan, step=batch.recording.plan.step))
            self._pipeline.retime(timing, self._ordering, self._patience if clock else None)
        expected = None if timing.grid else self._options.hints.step
        self._ordering.wall_clock = clock is not None and clock.is_wall
        self._ordering.daytime = clock is not None and clock.kind == "daytime"
        self._ordering.tick = tick = cadence.tick or expected or 0
        self._patience.step, self._patience.rows = _LEAST_HOLE * (tick or inf) / timing.unit, self._wait
        if not cadence.is_even:  # no hole shows where a row is missing
            self._patience.step = -1
        if cadence.steps < FEW_STEPS and cadence.is_unlike(expected):  # all wait, until the step is sure
            self._patience.step, self._patience.rows = -1, inf
        return Pace(timing.long_gap / timing.unit, tick, _DAY if self._ordering.daytime else None)

    def _settled_options(self) -> ReadOptions:
        options, known, timing = self._options, self.settled.plan, self.settled.timing
        if known is None or timing is None:
            return options
        return options.but(
            time=options.time or (None if known.clock else "none"),
            date_order=options.date_order or self.settled.date_order,
            resample=options.resample or (timing[2] and f"{timing[2]:.9f}s"),
        )

    def _with_pauses(self, parts: list[Rows], clock: Clock | None) -> FeedState:
        settled = self.settled
        if clock is None or not parts:
            return replace(settled)
        pauses = []
        for rows in parts[:LASTING_STEPS]:
            before = self._repeats.last_time(rows.series)
            pauses.append((rows.times - preceding(rows.times, before))[int(before is None) :])
        seconds = np.concatenate(pauses) * seconds_per_unit(clock)
        seconds = seconds[seconds >= 0]
        first = settled.first_pauses + seconds[: LASTING_STEPS - len(settled.first_pauses)].tolist()
        last = (settled.last_pauses + seconds[-LASTING_STEPS:].tolist())[-LASTING_STEPS:]
        return replace(settled, first_pauses=first, last_pauses=last)

    def _check_step(self, settled: FeedState, recording: Recording, clock: Clock | None) -> None:
        """A logger may be set to another step at any time. One with no fixed step may just be idle."""
        expected = self._options.hints.step
        if expected and len(settled.last_pauses) == LASTING_STEPS and not recording.timing.grid:
            cadence = Cadence.of_pauses(settled.last_pauses, clock)
            if cadence.has_left(expected, recording.cadence):
                remedy = "set the feed back to that step, or start a new stream"
                raise other_step(recording.name, cadence.step or 0, expected, remedy)

    def _untimed_at_end(self, parts: list[Rows], progress: ReadState) -> int:
        """How many rows have come since the last one that had a time."""
        timed = (rows.place if rows.untimed is None else rows.place[~rows.untimed] for rows in parts)
        last = max(
            (int(places[-1]) for places in timed if len(places)),
            default=self._progress.rows - self._untimed - 1,
        )
        return progress.rows - last - 1

    def _numbered(self, parts: list[Rows]) -> list[Rows]:
        """New rows take the places that they would have had if none had been repeated."""
        first = self.settled.rows
        places = np.sort(np.concatenate([np.empty(0, int), *(rows.place for rows in parts)]))
        self.settled.rows += len(places)
        if np.array_equal(places, np.arange(first, self.settled.rows)):
            return parts
        return [rows.but(place=first + np.searchsorted(places, rows.place)) for rows in parts]


@dataclass(frozen=True)
class Batch:
    """Rows that were read, and what the feed will know once it has taken them."""

    parts: list[Rows]
    reader: Reader
    recording: Recording
    cadence: Cadence
    settled: FeedState
    progress: ReadState
    untimed: int
    checks: FirstRows


def _with_blank_channels(reader: Reader, options: ReadOptions) -> Reader:
    """A column that is blank in the first rows may well have readings later."""
    layout, source = reader.layout, reader.source
    names = [name for name in source.columns if name in layout.channels or layout.left_out.get(name) == EMPTY]
    if len(names) == len(layout.channels) or not source.named:
        return reader
    return Reader(source, options, names, None)


def _check_form(reader: Reader) -> None:
    name = reader.source.name
    if isinstance(reader.source, IntervalSource):
        raise TsadError(f"{name}: a stream needs a row for each time, not for each day; score it as a file")
    if isinstance(reader.source, StackedSource):
        raise TsadError(f"{name}: a stream has one time for a row; name it with --time, or score a file")
    if reader.layout.long is not None:
        raise TsadError(f"{name}: a stream needs one column for each channel; score a long table as a file")
    if reader.cadence.newest_first and reader.cadence.steps >= FEW_STEPS:
        raise TsadError(f"{name}: its newest rows come first; reverse them, or score them as a file")


def _check_clock(name: str, plan: ReadPlan, known: ReadPlan | None) -> None:
    if known and (plan.clock, plan.zone is None) != (known.clock, known.zone is None):
        raise TsadError(
            f"{name}: its times are not of the kind that the stream began with; check --time and --zone, "
            "or start a new state"
        )
