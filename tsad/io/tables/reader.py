"""Reading one source's rows as numbers, in the source's own order."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.files import partition_keys
from tsad.io.formats.detection import open_source
from tsad.io.notes import Tally
from tsad.io.object_store import as_path
from tsad.io.options import ReadOptions
from tsad.io.output import unescape
from tsad.io.rows import BLANK_SERIES, SOURCE_SHIFT, Rows, Spool, groups
from tsad.io.source import Block, filtered, is_text
from tsad.io.states import is_state, state_code
from tsad.io.tables.day_rows import by_interval
from tsad.io.tables.hints import Attempt, hinted_layout
from tsad.io.tables.keys import joined_keys
from tsad.io.tables.layout import TableLayout, find_layout
from tsad.io.tables.long_tables import NO_TAG
from tsad.io.tables.mixed_rows import check_not_mixed
from tsad.io.tables.paired_columns import check_other_clocks, stacked
from tsad.io.tables.row_filter import ReadState as ReadState
from tsad.io.tables.row_filter import RowFilter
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
        self.source = source = open_source(item, options, name)
        sample, is_whole = source.sample()
        if not sample or not len(sample[0]):
            raise TsadError(
                f"{source.name}: has no rows of data; check the export, or --header and --delimiter"
            )
        if reshaped := by_interval(source, sample, options, channels) or stacked(source, sample, options):
            self.source = source = reshaped
            sample, is_whole = source.sample()
        if self.path is not None:
            source.partition = partition_keys(self.path)
        self.layout = layout = self._find_layout(sample, is_whole, options, channels)
        check_other_clocks(source, sample, layout, options)
        self.folder = source.partition_value(options.series) if not layout.series else None
        if options.series is not None and not layout.series and self.folder is None:
            if self.path is None:
                raise TsadError(
                    f"{source.name}: --series folder needs files; name the column of assets instead"
                )
            self.folder = Path(os.path.abspath(self.path)).parent.name  # noqa: PTH100 (links stay links)
        self._columns = [layout.long.value] if layout.long else list(layout.channels.values())
        self._inputs = [] if layout.long else [list(layout.channels).index(name) for name in layout.inputs]
        self._filter = RowFilter(source, layout, self._columns)
        self._sentinels = Sentinels(options.missing)
        is_daytime = layout.clock is not None and layout.clock.kind == "daytime"  # which comes again each day
        self._may_be_mixed = is_daytime or options.tag == "none"
        self.cadence = self._cadence(sample)
        if self.cadence.steps < FEW_STEPS and not is_whole and layout.clock is not None:
            self.cadence = self._cadence(next(source.blocks(layout.wanted, Tally())))

    def _find_layout(
        self, sample: Block, is_whole: bool, options: ReadOptions, channels: Sequence[str] | None
    ) -> TableLayout:
        def attempt(tried: ReadOptions) -> Attempt:
            layout = find_layout(self.source, sample, is_whole, tried, channels)
            if layout.clock is None:
                return Attempt(layout, 0, None)
            time = layout.clock.read(sample)
            known = time[~is_missing(time)]
            return Attempt(layout, len(time) - len(known), Cadence.of([known], known, layout.clock).step)

        if options.hints.options:
            return hinted_layout(options, attempt)
        return find_layout(self.source, sample, is_whole, options, channels)

    def rows(self, number: int, tally: Tally) -> Iterator[Rows]:
        """All rows, a series and a tag at a time, and oldest first if the file has the newest first."""
        parts = self._in_file_order(number, tally)
        if not self.cadence.newest_first:
            yield from parts
            return
        with closing(Spool()) as spool:
            for entry in reversed([spool.put(rows[::-1]) for rows in parts]):
                yield spool.get(entry)

    def _in_file_order(self, number: int, tally: Tally) -> Iterator[Rows]:
        state = ReadState(tally, self.source.first_row)
        blocks = (
            block for block in self.source.blocks(self.layout.wanted, tally) if len(block[self._columns[0]])
        )
        for block, following in pairwise(chain(blocks, [None])):
            assert block is not None
            for rows in self.rows_of(block, state, number, is_last=following is None):
                if not self._may_be_mixed:
                    check_not_mixed(rows, self.source.name)
                yield rows

    def rows_of(
        self, block: Block, state: ReadState, number: int = 0, is_last: bool = False
    ) -> Iterator[Rows]:
        """The rows of the next block, in its own order."""
        block, time = self._filter.data_rows(block, is_last, state)
        untimed = None
        if time is not None:
            untimed, time = is_missing(time), self._filter.filled(time, state)
        if time is not None and state.is_endless:
            time = time.copy()  # a stream holds rows back, while its caller may refill the buffer
        count = len(block[self._columns[0]])
        if count:
            first = state.rows + (number << SOURCE_SHIFT)
            rows = Rows(
                self._values(block, state),
                np.arange(first, first + count),
                time,
                label=None if self.layout.label is None else self._labels(block, state),
                running=self._running(block, state),
                series=self.folder,
                inputs=self._inputs,
            )
            if untimed is not None and untimed.any():
                rows = rows.but(values=np.where(untimed[:, None], np.nan, rows.values), untimed=untimed)
            yield from self._split(rows, block, state.tally)
            state.rows += count

    def cadence_among(self, are_kept: Callable[[np.ndarray], np.ndarray]) -> Cadence:
        """The cadence of the first rows whose times pass a test."""
        best, clock = Cadence(), self.layout.clock
        if clock is None or are_kept(np.array([self.cadence.start, self.cadence.end])).all():
            return self.cadence
        keys = () if self.layout.long is None else self.layout.long.keys
        needed = {*clock.columns, *keys, *self.layout.series}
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

    def _split(self, rows: Rows, block: Block, tally: Tally) -> Iterator[Rows]:
        for series, tag, at in self._lines(block):
            part = rows if at is None else rows[at].but(series=series, tag=tag)
            if tag is not None:
                part.values[:, 0] = self._sentinels.removed(part.values[:, 0], tag, tally)
            yield part

    def _lines(self, block: Block) -> Iterator[tuple[str | None, str | None, np.ndarray | None]]:
        """Each series and tag, and which rows are its own; or None if the table has only one."""
        columns, long = self.layout.series, self.layout.long
        for name, at in groups(joined_keys(block, columns)) if columns else [(None, None)]:
            series = self.folder if name is None else unescape(name) or BLANK_SERIES
            if long is None:
                yield series, None, at
                continue
            for tag, where in groups(long.tags_of(block) if at is None else long.tags_of(block).take(at)):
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
            tags = ((unescape(tag), at) for tag, at in groups(long.tags_of(block)))
            yield from (
                (list(layout.channels)[long.places[tag]], at) for tag, at in tags if tag in long.inputs
            )

    def _labels(self, block: Block, state: ReadState) -> np.ndarray:
        numbers = self._states(block, self.layout.label, LABELS, "--label", state)
        assert numbers is not None
        assert self.layout.label is not None
        if (negative := numbers < 0).any():
            cell = state.cite(self.source, block, self.layout.label, negative.argmax())
            raise TsadError(
                f"{self.source.name}: the label {cell} could mean normal or anomalous; "
                "use 0 and 1, or name it with --missing to count it as normal"
            )
        return numbers > 0

    def _running(self, block: Block, state: ReadState) -> np.ndarray | None:
        index, condition = self.layout.running, self.layout.condition
        if index is None or condition is None:
            return self._states(block, index, RUNNING, "--running", state)
        if isinstance(condition.limit, str):
            return condition.of_text(block[index])
        numbers, unknown = self.layout.styles[index].read(block[index])
        if len(unknown) > max(len(numbers) // 2, FEW_STEPS):
            cell = state.cite(self.source, block, index, unknown[0])
            raise TsadError(f"{self.source.name}: --running cannot compare {cell} with a number; use = WORD")
        return condition.of_numbers(self._sentinels.removed(numbers, self.source.columns[index], Tally()))

    def _states(
        self, block: Block, index: int | None, words: dict[str, float], flag: str, state: ReadState
    ) -> np.ndarray | None:
        if index is None:
            return None
        style = self.layout.styles[index]
        numbers, unknown = NumberStyle(style.decimal, words={**words, **style.words}).read(block[index])
        if len(unknown):
            known = "0/1, true/false or " + ("normal/anomaly" if words is LABELS else "on/off")
            cell = state.cite(self.source, block, index, unknown[0])
            raise TsadError(f"{self.source.name}: {flag} cannot use {cell}; the column must hold {known}")
        return self._sentinels.removed(numbers, "", Tally())


def _with_states(
    name: str, cells: pa.Array, at: np.ndarray, numbers: np.ndarray, unknown: np.ndarray, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers and unknown cells, once the text in the rows `at` is read as an input's states."""
    is_own = np.isin(unknown, at)
    coded = cells.take(unknown[is_own]).dictionary_encode()
    codes = np.array([state_code(text) for text in coded.dictionary.to_pylist()])
    numbers = numbers.copy()
    numbers[unknown[is_own]] = codes[coded.indices.to_numpy()]
    worded = at[is_state(numbers[at]) | np.isin(numbers[at], (0, 1))]
    for text in cells.take(worded).unique()[:_STATES_NAMED].to_pylist():
        if not (is_number(text) or is_quantity(text)) and len(tally.states.get(name, ())) < _STATES_NAMED:
            tally.states.setdefault(name, {}).setdefault(plain(text), text.strip())
    return numbers, unknown[~is_own]
