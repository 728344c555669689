"""A recording, which yields its rows as chunks."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.durations import describe_seconds, to_seconds
from tsad.io.formats.columnar import ParquetSource
from tsad.io.notes import Tally
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.rows import ROW_MASK, SOURCE_SHIFT, Rows
from tsad.io.stages.chunker import Chunker, Timing
from tsad.io.stages.conform import at_one_step, grid_for, other_step
from tsad.io.stages.order import Ordering, Sorter, to_utc
from tsad.io.stages.units import UnitWatch, unit_maps
from tsad.io.tables.mixed_rows import CheckingSorter
from tsad.io.tables.reader import Reader
from tsad.io.tables.widening import widened
from tsad.io.time.cadence import FEW_STEPS, LONG_GAP_STEPS, Cadence, seconds_per_unit
from tsad.io.time.clock import is_missing
from tsad.io.time.period_tables import Periods
from tsad.io.time.periods import Calendar, Spans, TimeParser
from tsad.io.time.summer_time import zone_shown_by


class Recording:
    """One file or frame, or the files of one series joined in time order.

    It holds no file open, and can be pickled.
    """

    def __init__(
        self,
        readers: Sequence[Reader],
        options: ReadOptions,
        step: float | None,
        cadence: Cadence | None = None,
    ) -> None:
        """A stream gives the `cadence` of all its rows so far, of which the readers have only the latest."""
        self._readers = readers = sorted(readers, key=lambda reader: reader.cadence.start)
        self._options = options
        self._part: Mapping[int, range] | None = None
        first = readers[0]
        _check_alike(readers)
        self.name = first.source.name + (f" (joined with {len(readers) - 1:,} more)" if readers[1:] else "")
        self.paths: tuple[Path, ...] = tuple(reader.path for reader in readers if reader.path is not None)
        """The files, in the order that `Chunk.source` counts them."""
        self.tally = Tally()
        """What was irregular in the last complete pass."""
        self._clock = first.layout.clock
        self._zone = options.zone or self._clock.zone if self._clock and self._clock.has_dates else None
        self._parser = TimeParser(self.name, self._clock, self._zone, options.date_order)
        self._calendar = Calendar.of(options, self._parser)
        self.cadence = cadence or self._kept_cadence()
        self._unit = 1.0 if self._clock is None else seconds_per_unit(self._clock)
        self._grid = grid_for(self.name, self._clock, self.cadence, options)
        self._check_steps()
        self._units = {name: options.hints.units.get(name, unit) for name, unit in _units_of(first).items()}
        wanted, channels = self._units | options.hints.units, tuple(first.layout.channels)
        self._maps = [
            unit_maps(each.source.name, channels, _units_of(each), wanted, options) for each in readers
        ]
        self._long_gap = self._long_gap_for(step)
        self.plan = self._plan()

    @property
    def estimated_rows(self) -> int | None:
        """About how many rows `chunks` gives, before --from and --to drop any."""
        counts = [reader.source.estimated_rows for reader in self._readers]
        if None in counts:
            return None
        long = self._readers[0].layout.long
        thinning = (self._grid or 0) / self.cadence.step if self._grid and self.cadence.step else 1
        return max(1, round(sum(filter(None, counts)) / thinning / (len(long.tags) if long else 1)))

    @property
    def timing(self) -> Timing:
        is_epoch = self._clock is not None and self._clock.kind == "epoch"
        zone = self._zone or ("UTC" if is_epoch else None)
        return Timing(self._long_gap, self._unit, self._grid, self._calendar, zone)

    def spans(self, periods: Periods) -> Spans:
        """The periods on this recording's clock."""
        return Spans(periods, self._parser)

    def seekable_rows(self, source: int) -> int | None:
        """How many rows a file has, if `part` can start at any of them."""
        file = self._readers[source].source
        counts_years = self._clock is not None and self._clock.year is not None
        is_seekable = isinstance(file, ParquetSource) and self.plan.own_rows and not counts_years
        return file.estimated_rows if is_seekable else None

    def part(self, rows: Mapping[int, range]) -> Self:
        """Only these files; and of those that are seekable, only these rows. Both keep their numbers.

        Stretches start anew where the part does. It repeats none of the whole's notes.
        """
        part = copy.copy(self)
        part._part = rows
        part._readers = [self._readers[min(rows)]] * len(self._readers)  # so that it pickles small
        for number, wanted in rows.items():
            part._readers[number] = reader = copy.copy(self._readers[number])
            if isinstance(reader.source, ParquetSource) and self.plan.own_rows:
                reader.source = reader.source.within(wanted)
        return part

    def chunks(self, rows: int = 65_536) -> Iterator[Chunk]:
        """Read from the start, at most `rows` rows at a time. Nothing but the cuts depends on `rows`."""
        chunks, expected, first = self._chunks(rows), self._options.hints.step, self._readers[0]
        if self._part is None or (0 in self._part and self._part[0].start == 0):
            chunks = map(self.unit_watch().passed, chunks)
        has_pace = first.layout.long is None or first.pacesetter is not None
        if expected and self._clock and self.cadence.is_even and has_pace and not self._grid:
            return at_one_step(chunks, self.name, self._clock, self.cadence, expected, first.pacesetter)
        return chunks

    def unit_watch(self) -> UnitWatch:
        return UnitWatch.of(self.name, self.plan.channels, self._units, self._options)

    def _chunks(self, rows: int) -> Iterator[Chunk]:
        if rows < 1:
            raise TsadError(f"--chunk-rows must be at least 1, not {rows}")
        tally = Tally()
        is_one_series = self._readers[0].layout.is_one_series
        sorter = partial(Sorter if is_one_series else CheckingSorter, self._ordering(tally))
        parts: Iterator[Rows] = (
            self.converted(part, number)
            for number in self._part or range(len(self._readers))
            for part in self._readers[number].rows(number, tally)
        )
        if tables := [reader.layout.long for reader in self._readers if reader.layout.long]:
            parts = widened(parts, tables, len(self.plan.channels), sorter, tally)
        numbering: Counter[int] | None = None if self.plan.own_rows else Counter()
        is_ordered = tables or self._clock is None
        chunker = Chunker(self.timing, None if is_ordered else sorter, self.name, tally, rows, numbering)
        for part in parts:
            yield from chunker.push(part)
        yield from chunker.finish()
        self.tally = tally
        if tables and not self._grid and tally.rows > 1.5 * tally.fullest:
            self._check_unaligned()
        if self._part is None:
            tally.report(self.name, self._options.notes)
        if tally.duplicates > (tally.readings or tally.rows) / 4 and not (self.plan.fleet or self._grid):
            flags = "--series COL" if tables else "--series COL or --tag COL"
            message = f"many rows share a time; if they are of several assets, pass {flags}"
            self._options.notes.report(self.name, "mixed", message)

    def _check_unaligned(self) -> None:
        """Each tag's times add rows. That suits only a model that learnt to hold readings between them."""
        hints, cause = self._options.hints, "the tags seldom share a time"
        if hints.is_aligned and hints.step:
            remedy = f"pass --resample {describe_seconds(hints.step)}"
            raise TsadError(f"{self.name}: {cause}, unlike those that the model learnt from; {remedy}")
        message = f"{cause}, so most values in a row are missing; --resample aligns them"
        self._options.notes.report(self.name, "sparse", message)

    def converted(self, rows: Rows, source: int = 0) -> Rows:
        """A reader's rows in the model's units, or else in those of the first file."""
        if (maps := self._maps[source]) is None:
            return rows
        if (long := self._readers[source].layout.long) is not None:  # its rows are readings of one channel
            maps = maps[:, long.places[rows.tag]] if rows.tag in long.places else np.array([1, 0])
        return rows.but(values=rows.values * maps[0] + maps[1])

    def _kept_cadence(self) -> Cadence:
        """How often rows come between --from and --to; in the first file that has enough of them to tell."""
        best = Cadence()
        for reader in self._readers:
            cadence = reader.cadence_among(self._are_kept) if self._calendar.is_cut else reader.cadence
            if (best := max(best, cadence, key=lambda each: each.steps)).steps >= FEW_STEPS:
                break
        return best if best.steps else self._readers[0].cadence

    def _are_kept(self, time: np.ndarray) -> np.ndarray:
        """Whether times, as a file writes them, lie between --from and --to."""
        assert self._clock is not None
        if self._clock.has_dates:
            time = time.astype(np.int64)
        if self._clock.is_wall and self._options.zone is not None:
            time = to_utc(time, self._options.zone, np.zeros(len(time), bool))
        return ~is_missing(time) & self._calendar.keeps(time)

    def _ordering(self, tally: Tally) -> Ordering:
        clock = self._clock
        return Ordering(
            tally,
            self.name,
            self._locate,
            wall_clock=clock is not None and clock.is_wall,
            zone=self._options.zone,
            daytime=clock is not None and clock.kind == "daytime",
            tick=self.cadence.tick,
        )

    def _locate(self, place: int) -> str:
        file = f" of {self._readers[place >> SOURCE_SHIFT].source.name}" if self._readers[1:] else ""
        return f"row {place & ROW_MASK:,}{file}"

    def _check_steps(self) -> None:
        """Joined files must all have the model's step, unless they are resampled to it."""
        for reader in self._readers[1:]:
            cadence, expected = reader.cadence, self._options.hints.step
            if not self._grid and cadence.steps >= FEW_STEPS and cadence.is_unlike(expected):
                remedy = "score it without --continuous"
                raise other_step(reader.source.name, cadence.step or 0, expected or 0, remedy)

    def _long_gap_for(self, step: float | None) -> float:
        """In seconds. `step` is that of the model, if there is one."""
        if self._options.max_gap is not None:
            return max(to_seconds(self._options.max_gap, "--max-gap"), self._grid or 0) * (1 + 1e-9)
        if self._grid:
            return max(self.cadence.long_gap(None), LONG_GAP_STEPS * 1.001 * self._grid)
        return self.cadence.long_gap(step)

    def _max_gap(self) -> float | None:
        if self._clock is None or np.isinf(self._long_gap):
            return None
        return self._long_gap if self._clock.has_dates else self._long_gap / self._unit

    def _plan(self) -> ReadPlan:
        first, clock, options = self._readers[0], self._clock, self._options
        layout, source = first.layout, first.source
        dialect = dict(source.dialect)
        if source.is_document:
            dialect["decimal mark"] = "comma" if source.decimal == "," else "point"
        if clock is not None:
            dialect["times"] = clock.describe()
        if first.cadence.newest_first:
            dialect["row order"] = "newest first"
        if layout.long is not None:
            keys = " and ".join(source.columns[index] for index in layout.long.keys)
            dialect["long table"] = f"{source.columns[layout.long.value]} by {keys}"
        return ReadPlan(
            channels=tuple(layout.channels),
            time_column=",".join(source.columns[index] for index in clock.columns) if clock else None,
            clock=None if clock is None else "dates" if clock.has_dates else "number",
            step=self._grid or self.cadence.step,
            max_gap=self._max_gap(),
            zone=self._zone,
            fleet=first.series is not None,
            series=first.series,
            labelled=options.label is not None or options.labels is not None,
            named=source.named,
            own_rows=layout.long is None and self._grid is None,
            left_out=layout.left_out,
            dialect=dialect,
            inputs=layout.inputs,
            date_order=known_date_order(self._readers),
            units=self._units,
        )


def _units_of(reader: Reader) -> dict[str, str]:
    layout, source = reader.layout, reader.source
    stated = {name: layout.styles[at].unit or source.units.get(at) for name, at in layout.channels.items()}
    return {name: unit for name, unit in stated.items() if unit}


def seasonal_zone(recordings: Sequence[Recording]) -> str | None:
    """The zone that the recordings' changing offsets show. It takes a pass over their times."""
    clocks = ((reader.source, reader.layout.clock) for each in recordings for reader in each._readers)
    return zone_shown_by((source, clock) for source, clock in clocks if clock and clock.has_offsets)


def known_date_order(readers: Iterable[Reader]) -> str | None:
    """The order of day and month on which files agree. One of only 02/02/2024 has none of its own."""
    known = {reader.layout.clock.order for reader in readers if reader.layout.clock} - {None}
    return known.pop() if len(known) == 1 else None


def _check_alike(readers: Sequence[Reader]) -> None:
    def form(reader: Reader) -> tuple[bool, ...]:
        clock = reader.layout.clock
        timing = () if clock is None else (clock.has_dates, clock.zone is None)
        return (reader.layout.long is None, *timing)

    for reader in readers[1:]:
        if form(reader) != form(readers[0]):
            raise reader.source.refusal(
                f"its times or layout differ in kind from those of {readers[0].source.name}, "
                "so they cannot be joined; drop --continuous, or export them alike"
            )
