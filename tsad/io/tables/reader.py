"""Reading one source's rows as numbers, in the source's own order."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.io.files import partition_keys
from tsad.io.formats.detection import open_source
from tsad.io.notes import Tally
from tsad.io.object_store import as_path
from tsad.io.options import ReadOptions
from tsad.io.output import unescape
from tsad.io.rows import BLANK_SERIES, SOURCE_SHIFT, Rows, Spool, groups
from tsad.io.sample import Sample
from tsad.io.source import Block, filtered, is_text, mapped
from tsad.io.states import is_state, state_code
from tsad.io.tables.day_rows import by_interval
from tsad.io.tables.hints import hinted_layout
from tsad.io.tables.keys import joined_keys
from tsad.io.tables.long_tables import NO_TAG
from tsad.io.tables.paired_columns import check_other_clocks, stacked
from tsad.io.tables.row_filter import ReadState, RowFilter
from tsad.io.tables.sentinels import Sentinels
from tsad.io.text.numbers import NumberStyle, is_number, is_quantity
from tsad.io.text.words import LABELS, RUNNING, plain
from tsad.io.time.cadence import FEW_STEPS, Cadence
from tsad.io.time.clock import is_missing

_STATES_NAMED = 50
_CADENCE_ROWS = 20_000


class Reader:
    """One file or frame, with its layout."""

    def __init__(
        self, item: Any, options: ReadOptions, channels: Sequence[str] | None, name: str | None
    ) -> None:
        self.path = as_path(item) if isinstance(item, str | os.PathLike) else None
        self.series = options.series
        sample = Sample.of(open_source(item, options, name), options)
        if reshaped := by_interval(sample, channels) or stacked(sample):
            sample = Sample.of(reshaped, options)
        self.source = source = sample.source
        if self.path is not None:
            source.partition = partition_keys(self.path)
        self.layout = layout = hinted_layout(sample, channels)
        check_other_clocks(sample, layout)
        self.folder = source.partition_value(options.series) if not layout.series else None
        if options.series is not None and not layout.series and self.folder is None:
            if self.path is None:
                raise source.refusal("--series folder needs files; name the column of assets instead")
            self.folder = Path(os.path.abspath(self.path)).parent.name  # noqa: PTH100 (links stay links)
        self._columns = [layout.long.value] if layout.long else list(layout.channels.values())
        self._inputs = [] if layout.long else [list(layout.channels).index(name) for name in layout.inputs]
        self._filter = RowFilter(source, layout, self._columns)
        self._sentinels = Sentinels(options.missing)
        self.cadence = self._cadence(block := sample.block)
        if self.cadence.steps < FEW_STEPS and not sample.is_whole and layout.clock is not None:
            self.cadence = self._cadence(block := next(source.blocks(layout.wanted, Tally())))
        self.pacesetter = self._pacesetter(block)

    def rows(self, number: int, tally: Tally) -> Iterator[Rows]:
        """All rows, a series and a tag at a time, and oldest first if the file has the newest first."""
        parts = self._in_file_order(number, tally)
        if not self.cadence.newest_first:
            yield from parts
            return
        with Spool() as spool:
            for entry in reversed([spool.put(rows[::-1]) for rows in parts]):
                yield spool.get(entry)

    def _in_file_order(self, number: int, tally: Tally) -> Iterator[Rows]:
        state = ReadState(tally, self.source.first_row)
        blocks = self.source.blocks(self.layout.wanted, tally)
        filled = (block for block in blocks if len(block[self._columns[0]]))
        for block, following in pairwise(chain(filled, [{}])):
            yield from self.rows_of(block, state, number, is_last=not following)

    def rows_of(
        self, block: Block, state: ReadState, number: int = 0, is_last: bool = False
    ) -> Iterator[Rows]:
        """The rows of the next block, in its own order."""
        block, time = self._filter.data_rows(block, is_last, state)
        if not (count := len(block[self._columns[0]])):
            return
        first = state.rows + (number << SOURCE_SHIFT)
        rows = Rows(
            self._values(block, state),
            np.arange(first, first + count),
            None if time is None else self._filter.filled(time, state),
            label=self._labels(block, state),
            running=self._running(block, state),
            series=self.folder,
            inputs=self._inputs,
        )
        if time is not None and (untimed := is_missing(time)).any():
            rows = rows.but(values=np.where(untimed[:, None], np.nan, rows.values), untimed=untimed)
        for series, tag, at in self._lines(block):
            part = rows if at is None else rows[at].but(series=series, tag=tag)
            if tag is not None:
                part.values[:, 0] = self._sentinels.removed(part.values[:, 0], tag, state.tally)
            yield part
        state.rows += count

    def cadence_among(self, are_kept: Callable[[np.ndarray], np.ndarray]) -> Cadence:
        """The cadence of the first rows whose times pass a test."""
        best, clock = Cadence(), self.layout.clock
        if clock is None or are_kept(np.array([self.cadence.start, self.cadence.end])).all():
            return self.cadence
        needed = {*clock.columns, *self.layout.keys}
        wanted = {index: kind for index, kind in self.layout.wanted.items() if index in needed}
        for block in self.source.blocks(wanted, Tally()):
            if (kept := are_kept(clock.read(block))).any():
                cadence = self._cadence(filtered(block, kept & (np.cumsum(kept) <= _CADENCE_ROWS)))
                if (best := max(best, cadence, key=lambda each: each.steps)).steps >= FEW_STEPS:
                    break
        return best

    def _cadence(self, block: Block) -> Cadence:
        if self.layout.clock is None:
            return Cadence()
        time = self.layout.clock.read(block)
        is_known = ~is_missing(time)
        lines = [time[is_known] if at is None else time[at[is_known[at]]] for *_, at in self._lines(block)]
        return Cadence.of(lines, time[is_known], self.layout.clock)

    def _pacesetter(self, block: Block) -> int | None:
        """Of a long table, a channel that comes at the table's step, as others may have their own."""
        clock, long = self.layout.clock, self.layout.long
        if clock is None or long is None:
            return None
        time = clock.read(block)
        for _, tag, at in self._lines(block):
            own = time[at][~is_missing(time[at])]
            cadence = Cadence.of([own], own, clock)
            if tag in long.places and cadence.is_even and not cadence.is_unlike(self.cadence.step):
                return long.places[tag]
        return None

    def _lines(self, block: Block) -> Iterator[tuple[str | None, str | None, np.ndarray | None]]:
        """Each series and tag, and which rows are its own; or None if the table has only one."""
        columns, long = self.layout.series, self.layout.long
        tags = joined_keys(block, long.keys) if long else None
        for name, at in groups(joined_keys(block, columns)) if columns else [(None, None)]:
            series = self.folder if name is None else unescape(name) or BLANK_SERIES
            if tags is None:
                yield series, None, at
                continue
            for tag, where in groups(tags if at is None else tags.take(at)):
                yield series, unescape(tag) or NO_TAG, where if at is None else at[where]

    def _values(self, block: Block, state: ReadState) -> np.ndarray:
        columns = []
        for channel, index in zip(self.layout.channels, self._columns, strict=False):
            numbers, unknown = self.layout.styles[index].read(block[index])
            for name, at in self._input_rows(block, index):
                numbers, unknown = _with_states(name, block[index], at, numbers, unknown, state.tally)
            if (mark := self.layout.validity.get(index)) is not None:
                numbers = mark.applied(numbers, block, state.tally)
            if len(unknown):
                state.tally.add("unreadable", len(unknown), state.cite(self.source, block, index, unknown[0]))
            if self.layout.long is None:
                numbers = self._sentinels.removed(numbers, channel, state.tally)
            columns.append(numbers)
        values = np.empty((len(columns[0]), len(columns)))
        strip = max(256, 65_536 // len(columns))  # turned while in the cache, which is several times faster
        for start in range(0, len(values), strip):
            part = slice(start, start + strip)
            np.stack([column[part] for column in columns], 1, out=values[part])
        return values

    def _input_rows(self, block: Block, index: int) -> Iterator[tuple[str, np.ndarray]]:
        """Each input that a column of text holds, and the rows that are its own."""
        layout, long = self.layout, self.layout.long
        if not (layout.inputs and is_text(block[index])):
            return
        if long is None:
            every_row = np.arange(len(block[index]))
            yield from ((name, every_row) for name in layout.inputs if layout.channels[name] == index)
        else:
            for text, at in groups(joined_keys(block, long.keys)):
                if (tag := unescape(text)) in long.inputs:
                    yield list(layout.channels)[long.places[tag]], at

    def _labels(self, block: Block, state: ReadState) -> np.ndarray | None:
        if (index := self.layout.label) is None:
            return None
        numbers = self._switches(block, index, LABELS, "--label", state)
        if (negative := numbers < 0).any():
            raise self.source.refusal(
                f"the label {state.cite(self.source, block, index, negative.argmax())} could mean normal or "
                "anomalous; use 0 and 1, or name it with --missing to count it as normal"
            )
        return numbers > 0

    def _running(self, block: Block, state: ReadState) -> np.ndarray | None:
        if (index := self.layout.running) is None:
            return None
        if (condition := self.layout.condition) is None:
            return self._switches(block, index, RUNNING, "--running", state)
        if isinstance(condition.limit, str):
            return condition.of_text(block[index])
        numbers, unknown = self.layout.styles[index].read(block[index])
        if len(unknown) > max(len(numbers) // 2, FEW_STEPS):
            cell = state.cite(self.source, block, index, unknown[0])
            raise self.source.refusal(f"--running cannot compare {cell} with a number; use = WORD")
        return condition.of_numbers(self._sentinels.removed(numbers, self.source.columns[index], Tally()))

    def _switches(
        self, block: Block, index: int, words: dict[str, float], flag: str, state: ReadState
    ) -> np.ndarray:
        style = self.layout.styles[index]
        numbers, unknown = NumberStyle(style.decimal, words={**words, **style.words}).read(block[index])
        if len(unknown):
            known = "0/1, true/false or " + ("normal/anomaly" if words is LABELS else "on/off")
            cell = state.cite(self.source, block, index, unknown[0])
            raise self.source.refusal(f"{flag} cannot use {cell}; the column must hold {known}")
        return self._sentinels.removed(numbers, "", Tally())


def _with_states(
    name: str, cells: pa.Array, at: np.ndarray, numbers: np.ndarray, unknown: np.ndarray, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers and unknown cells, once the text in the rows `at` is read as an input's states."""
    is_own = np.isin(unknown, at)
    numbers = numbers.copy()
    numbers[unknown[is_own]] = mapped(cells.take(unknown[is_own]), state_code, float)
    worded = at[is_state(numbers[at]) | np.isin(numbers[at], (0, 1))]
    for text in cells.take(worded).unique()[:_STATES_NAMED].to_pylist():
        if not (is_number(text) or is_quantity(text)) and len(tally.states.get(name, ())) < _STATES_NAMED:
            tally.states.setdefault(name, {}).setdefault(plain(text), text.strip())
    return numbers, unknown[~is_own]
