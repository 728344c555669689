"""Excel workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from tsad.io.damage import check_expansion, refusing_damage
from tsad.io.formats.delimited import DelimitedSource
from tsad.io.notes import Tally, quoted
from tsad.io.source import (
    SAMPLE_ROWS,
    Block,
    Source,
    SourceOptions,
    Wanted,
    asked_table,
    check_width,
    first_filled,
    from_objects,
    largest_table,
)
from tsad.io.text.cells import kind_of
from tsad.io.text.header import find_header, probes
from tsad.io.text.text_file import TextInMemory

_MAX_SHEET_ROWS = 1 << 20
_EXPANSION = (100, 8 << 20)
"""Every cell has its own address, so sheets shrink less than text does; and they are far slower to read."""


def open_workbook(path: Path, options: SourceOptions) -> Source:
    """A sheet that holds whole lines of CSV in one column is read as the text that it was."""
    sheet = WorkbookSource(path, options)
    if sheet.column_of_lines is None:
        return sheet
    file = TextInMemory(path, sheet.text())
    return DelimitedSource(file, *file.head(200 + (options.header or 0)), options)


class WorkbookSource(Source):
    """One sheet: the one asked for, or else the one that starts with the most numbers and times."""

    is_document = True

    def __init__(self, path: Path, options: SourceOptions) -> None:
        self.name, self._path = str(path), path
        with self._opened() as book:
            self._sheet = self._choose_sheet(book, options)
            rows = first_filled(self._rows_of(book[self._sheet]), SAMPLE_ROWS, bool)
        width = max(map(len, rows), default=0)
        check_width(self.name, width)
        self.column_of_lines = _column_of_lines(rows)
        if self.column_of_lines is not None:
            return
        texts = [_texts(row) + [""] * (width - len(row)) for row in rows]
        header = find_header(texts, options.header, self.name)
        header.describe(self)
        self._skip, self._above = header.first_data_row, [" ".join(row).strip() for row in header.strays]
        self._head, self._is_whole = rows[self._skip :], sum(map(bool, rows)) < SAMPLE_ROWS
        self.estimated_rows = len(self._head) if self._is_whole else None
        self.dialect = {"format": "xlsx", "sheet": self._sheet, "header lines": str(self._skip)}

    def sample(self) -> tuple[Block, bool]:
        head, self._head = self._head, []
        return _block([row for row in head if row], range(len(self.columns))), self._is_whole

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        if self._above:
            tally.add("skipped", len(self._above), quoted(self._above[0]))
        with self._opened() as book:
            rows = filter(None, islice(self._rows_of(book[self._sheet]), self._skip, None))
            while part := list(islice(rows, 8192)):
                yield _block(part, list(wanted))

    def text(self) -> str:
        """A spreadsheet that split lines at their decimal commas left the pieces in further cells."""
        with self._opened() as book:
            rows = self._rows_of(book[self._sheet])
            return "".join(",".join(_texts(row[self.column_of_lines :])) + "\n" for row in rows)

    def _choose_sheet(self, book: Any, options: SourceOptions) -> str:
        names = [sheet.title for sheet in book.worksheets]
        if options.sheet is not None:
            return asked_table(self.name, "sheet", names, options.sheet)
        shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"] or names
        if len(shown) == 1:
            return shown[0]
        sizes = {name: self._values_in(book[name]) for name in shown}
        return largest_table(self.name, sizes, options)

    def _values_in(self, sheet: Any) -> int:
        """How many of its first rows hold a number or a time."""
        rows = islice(self._rows_of(sheet), SAMPLE_ROWS)
        return sum(any(kind_of(str(cell)) in ("number", "time") for cell in row[:20]) for row in rows)

    def _rows_of(self, sheet: Any) -> Iterator[list[Any]]:
        """Each row's values, without the empty cells at its end."""
        sheet.reset_dimensions()  # which many exporters get wrong
        count = 0
        for cells in islice(sheet.iter_rows(), _MAX_SHEET_ROWS):
            check_expansion(self._path, count := count + len(cells), "cells", _EXPANSION)
            row = [_value(cell) for cell in cells]
            while row and row[-1] is None:
                row.pop()
            yield row

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with refusing_damage(self.name), self._path.open("rb") as file:
            unpacked = sum(each.file_size for each in zipfile.ZipFile(file).infolist())
            check_expansion(self._path, unpacked, limit=_EXPANSION)
            with warnings.catch_warnings(action="ignore"):  # about styles and other things of no concern
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield book


def _column_of_lines(rows: list[list[Any]]) -> int | None:
    """The first filled column, if its texts have digits and delimiters, and are no numbers or times."""
    body = probes([row for row in rows if row])
    first = min((at for row in body for at, cell in enumerate(row) if cell is not None), default=0)
    texts = [row[first] for row in body if isinstance(row[first], str) and kind_of(row[first]) == "word"]
    marks = "[,;\t| ]" if all(len(row) == first + 1 for row in body) else ";"
    lines = sum(bool(re.search(rf"\d\S*{marks}|{marks}-?\d", text)) for text in texts)
    return first if 2 * lines > len(body) else None


def _texts(row: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, datetime):
        is_day = value.time() == datetime.min.time() and "h" not in cell.number_format.lower()
        return str(value.date() if is_day else value)
    if isinstance(value, timedelta):
        return str(value)
    return None if value == "" else value


def _block(rows: list[list[Any]], columns: Sequence[int]) -> Block:
    return {at: from_objects([row[at] if at < len(row) else None for row in rows]) for at in columns}
