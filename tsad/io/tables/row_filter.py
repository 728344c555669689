"""Telling a table's rows of data from the totals, remarks and further headers among them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.io.notes import FEW_LOST_ROWS, Lost, Tally, quoted
from tsad.io.source import Block, Source, as_strings, filtered, is_text
from tsad.io.tables.layout import TableLayout
from tsad.io.text.cells import is_units, kind_of
from tsad.io.text.stray_lines import form_of, may_hold_readings
from tsad.io.text.words import MISSING, SUMMARIES, is_summary, letters, names_time, plain
from tsad.io.time.clock import Clock, filled_down, is_missing

_FOOTER_ROWS = 10
_COMPLAINT = re.compile(r"(?i)\b(?:err|fault|fail|bad|lost|timeout|over|under|open|off|no\b|not\b)")


@dataclass
class ReadState:
    """What one pass carries from block to block."""

    tally: Tally
    rows: int = 0
    last_time: Any = None
    other_header: str | None = None
    """Where a header named other columns, which matters only if rows of data follow."""
    is_endless: bool = False
    """True of a stream, whose caller may refill its buffers."""

    def cite(self, source: Source, block: Block, index: int, at: Any) -> str:
        cell = block[index].slice(at, 1).cast(pa.string())[0]
        return f"{quoted(cell)} in column {quoted(source.columns[index])}, row {self.rows + at:,}"


@dataclass(frozen=True)
class RowFilter:
    """Passes the rows of data, counts every other, and refuses a table that changes its form."""

    source: Source
    layout: TableLayout
    columns: Sequence[int]
    """Those that hold the readings."""

    def data_rows(self, block: Block, is_last: bool, state: ReadState) -> tuple[Block, np.ndarray | None]:
        """The block without its empty rows, totals and repeated headers; and the time of each row left."""
        clock = self.layout.clock
        time = None if clock is None else clock.read(block, state.last_time)
        keep = np.ones(len(block[self.columns[0]]), bool)
        doubted = self._worded(block) if time is None else np.flatnonzero(is_missing(time))
        if len(doubted) and self.source.is_document:
            if clock is None:
                keep[doubted] = ~self._are_remarks(block, doubted, state.tally)
            else:
                keep[doubted] = self._are_readings(block, doubted, clock, is_last, state)
        elif len(doubted) and clock is not None:
            self._check_garbled(block, doubted[self._have_digits(block, doubted, clock)], clock, state)
        if self.source.has_stamped_header:
            doubted = np.union1d(doubted, self._worded(block))
        self._check_headers(block, doubted, keep, state)
        if not keep.all():
            block, time = filtered(block, keep), None if time is None else time[keep]
        return block, time

    def filled(self, time: np.ndarray, state: ReadState) -> np.ndarray:
        """Times by which to order the rows: one that has none stays behind the row before."""
        if (untimed := is_missing(time)).any():
            state.tally.add("untimed", untimed.sum(), f"row {state.rows + untimed.argmax():,}")
            before = time[untimed.argmin()] if state.last_time is None else state.last_time
            time = filled_down(time, untimed, before)
            if is_missing(time[:1])[0]:
                raise self.source.refusal("the first rows have no time; check --time, or pass --time none")
        state.last_time = time[-1]
        return time.copy() if state.is_endless else time

    def _have_numbers(self, block: Block, at: np.ndarray) -> np.ndarray:
        numbers = (self.layout.styles[index].read(block[index].take(at))[0] for index in self.columns)
        return np.any([np.isfinite(column) for column in numbers], axis=0)

    def _have_digits(self, block: Block, at: np.ndarray, clock: Clock) -> np.ndarray:
        """True of rows with readings whose time looks garbled, rather than absent."""
        has_digits = [any(map(str.isdigit, text)) for text in _texts(block[clock.columns[0]], at)]
        return np.array(has_digits) & self._have_numbers(block, at)

    def _are_readings(
        self, block: Block, at: np.ndarray, clock: Clock, is_last: bool, state: ReadState
    ) -> np.ndarray:
        """Of rows with no time, one with readings stays, unless it is a total or stands below the table."""
        rows, texts = len(block[clock.columns[0]]), _texts(block[clock.columns[0]], at)
        has_numbers, garbled = self._have_numbers(block, at), self._have_digits(block, at, clock)
        written = np.array([plain(text) not in MISSING for text in texts])
        below = (np.arange(len(at)) - len(at) == at - rows) & (at >= rows - _FOOTER_ROWS) & is_last
        self._check_garbled(block, at[garbled & ~below], clock, state)
        stays = has_numbers & (garbled | ~written) & ~below
        if (skipped := (written | has_numbers) & ~stays).any():
            example = texts[skipped.argmax()] or "a last row with no time"
            state.tally.add("skipped", skipped.sum(), quoted(example))
        if (empty := ~written & ~has_numbers).any():
            state.tally.add("empty", empty.sum(), f"row {state.rows + at[empty.argmax()]:,}")
        is_total = np.array([is_summary(text) for text in texts])
        lost = at[skipped & has_numbers & ~is_total & ~below]
        if (in_a_run := lost[FEW_LOST_ROWS:] - lost[:-FEW_LOST_ROWS] <= 2 * FEW_LOST_ROWS).any():
            cell = state.cite(self.source, block, clock.columns[0], lost[in_a_run.argmax()])
            raise self.source.refusal(
                f"{cell} is no time, and many rows with readings are like it; "
                "mend or remove them, or pass --time none"
            )
        self.source.count_lost(self._lost(block, at[~stays & ~is_total], clock), state.tally)
        return stays

    def _lost(self, block: Block, at: np.ndarray, clock: Clock) -> Iterator[Lost]:
        """Those of some skipped rows that may hold readings, and repeat nothing from above the table."""
        texts = {index: _texts(block[index], at) for index in (*clock.columns, *block)}
        titles = {form_of(text) for text in self.source.headings.get(0, ()) if not text.isdigit()}
        for row in zip(*texts.values(), strict=True):
            cells = [(index, text.strip()) for index, text in zip(texts, row, strict=True) if text.strip()]
            is_known = any(kind_of(text) == "word" and self._heads(text, index) for index, text in cells)
            is_title = len(cells) == 1 and form_of(letters(cells[0][1])) in titles
            if not (is_known or is_title) and may_hold_readings(",".join(text for _, text in cells)):
                yield cells[0]

    def _check_garbled(self, block: Block, at: np.ndarray, clock: Clock, state: ReadState) -> None:
        """A few broken times are borne with; a change of format is not."""
        if not len(at):
            return
        cells = {index: block[index].take(at) for index in clock.columns}
        swapped = replace(clock, order="dmy" if clock.order == "mdy" else "mdy")
        text = quoted(" ".join(str(column[0]) for column in cells.values()))
        problem = f"cannot read the time {text} in row {state.rows + at[0]:,}"
        if clock.kind == "dates" and not is_missing(swapped.read(cells)).all():
            raise self.source.refusal(
                f"{problem} as {clock.order or 'dmy'}; check --date-order, and that no rows differ in it"
            )
        if len(at) > max(3, len(block[clock.columns[0]]) / 50):
            raise self.source.refusal(f"{problem}, nor many others; give their pattern with --time-format")

    @property
    def _first_column(self) -> int:
        """Of readings; an input, in which any text is a state, only if there is no other."""
        inputs = {self.layout.channels[name] for name in self.layout.inputs}
        return min(set(self.columns) - inputs or self.columns)

    def _worded(self, block: Block) -> np.ndarray:
        """The rows whose first reading is unknown text."""
        cells = block[self._first_column]
        if not (self.source.is_document and is_text(cells)):
            return np.empty(0, np.intp)
        return self.layout.styles[self._first_column].read(cells)[1]

    def _are_remarks(self, block: Block, at: np.ndarray, tally: Tally) -> np.ndarray:
        """Without a clock, a row is known as a total or a repeated header by its first channel."""
        index = self._first_column
        known = SUMMARIES | {plain(self.source.columns[index])}
        texts = _texts(block[index], at)
        remarks = np.array([plain(text).rstrip(":") in known or self._heads(text, index) for text in texts])
        if remarks.any():
            tally.add("skipped", remarks.sum(), quoted(texts[remarks.argmax()]))
        return remarks

    def _heads(self, text: str, index: int) -> bool:
        """Whether a text stands above this column in the table's own header."""
        return letters(text) in self.source.headings.get(index, ())

    def _check_headers(self, block: Block, at: np.ndarray, keep: np.ndarray, state: ReadState) -> None:
        """Exports that were pasted together may each have their own columns, or their own order of them."""
        start = 0
        if len(at) and self.source.headings:
            at = at[~self._have_numbers(block, at)]
            texts = {index: _texts(cells, at) for index, cells in block.items()}
            names, last_names = [letters(self.source.columns[index]) for index in self.columns], -2
            for number, row in enumerate(at):
                if state.other_header is not None and keep[start:row].any():
                    break
                cells = {index: column[number] for index, column in texts.items()}
                readings = [cells[index] for index in self.columns]
                if list(map(letters, readings)) == names:
                    state.other_header, last_names = None, row  # what stood above them was a title
                elif state.other_header is None and not (row == last_names + 1 and is_units(readings)):
                    index = self._renamed(cells, self._filled_below(block, row))
                    if index is not None:
                        state.other_header = state.cite(self.source, block, index, row)
                        keep[row], start = False, row
        if state.other_header is not None and keep[start:].any():
            raise self.source.refusal(f"a second header puts {state.other_header}; split the file there")

    def _filled_below(self, block: Block, row: int) -> list[int]:
        """The columns of readings that the next rows fill, since a second table may be narrower."""
        below = {index: block[index].slice(row + 1, _FOOTER_ROWS) for index in self.columns}
        return [index for index, cells in below.items() if cells.null_count < len(cells)] or list(below)

    def _renamed(self, row: dict[int, str], filled: list[int]) -> int | None:
        """The first column to which a row gives another name, if that row is a header."""
        words = {index: text for index, text in row.items() if kind_of(text) == "word"}
        renamed = [index for index, text in words.items() if not self._heads(text, index)]
        if not renamed:
            return None
        names = [letters(name) for name in self.source.columns]
        spelled = {letters(text) for text in words.values()}
        readings = [words.get(index, "") for index in self.columns if index in words or index in filled]
        are_names = all(readings) and len(set(readings)) == len(readings)
        complaints = [_COMPLAINT.search(text) for text in readings]
        if (clock := self.layout.clock) is None or self.source.has_stamped_header:
            is_header = are_names and len(readings) > 1 and not any(complaints)
        else:
            time = row[clock.columns[0]]
            is_remark = all(complaints) or (len(readings) == 1 and len(time.split()) > 1)
            is_header = are_names and (names_time(time) or not is_remark)
            is_header |= names[clock.columns[0]] in spelled
        is_header &= not set(renamed).isdisjoint(self.columns)
        has_moved = any(letters(words[index]) in names for index in renamed)
        is_header |= has_moved and 2 * len(spelled.intersection(names)) > len(row)
        return next((index for index in renamed if index in self.columns), renamed[0]) if is_header else None


def _texts(cells: pa.Array, at: np.ndarray) -> list[str]:
    return as_strings(cells.take(at)).to_pylist()
