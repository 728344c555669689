"""What every format is turned into: named columns of cells that are not yet understood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.notes import Lost, Notes, Tally, listed, suggestion
from tsad.io.text.words import distinct_names, find_name

MAX_COLUMNS = 10_000
SAMPLE_ROWS = 1000

T = TypeVar("T")
Block = dict[int, pa.Array]
"""Some rows of some columns, by the columns' positions."""
Wanted = Mapping[int, pa.DataType | None]
"""The columns to read, each with the type that its text will probably have. Any type may come back."""


@dataclass(frozen=True)
class SourceOptions:
    """Those of the reading options that say how a file is written."""

    missing: tuple[str, ...] = ()
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None

    @cached_property
    def notes(self) -> Notes:
        """What has been said about the files read with these options, so that a job says it once."""
        return Notes()


class Source(ABC):
    """A table that can be read many times, and holds nothing open in between."""

    name: str
    columns: tuple[str, ...]
    dialect: dict[str, str]
    named = True
    estimated_rows: int | None = None
    first_row = 0
    """The number of the row that `blocks` starts with."""
    index_columns: tuple[int, ...] = ()
    """Columns that were a DataFrame's index, and so are no measurements."""
    units: Mapping[int, str] = {}
    """The units that the source states apart from its names and cells, by column."""
    headings: Mapping[int, frozenset[str]] = {}
    """The `letters` of all that stands above each column, by which a repeated header is known."""
    has_stamped_header = False
    """True if the header has a time in place of the time's name, as sar writes it."""
    year: int | None = None
    """The year that a title above the table gives, for dates that have none."""
    partition: Mapping[str, str] = {}
    """The keys and values of the folders above the file, as in `asset=pump-2`."""
    key_columns: tuple[int, ...] = ()
    """Columns that the format itself says tell one series of readings from another."""
    delimiter: str | None = None
    decimal = "."
    """The mark with which `blocks` tries to read the columns wanted as floats."""
    is_document = False
    """True for text and workbooks, where totals and remarks may stand among the rows."""

    @abstractmethod
    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        """All rows, in blocks whose size depends on the source alone."""

    def sample(self) -> tuple[Block, bool]:
        """The first rows of every column, and whether they are all the rows there are."""
        return next(self.scan(*range(len(self.columns))), {}), False

    def scan(self, *columns: int) -> Iterator[Block]:
        """A pass over a few columns, to settle what the sample leaves open."""
        return self.blocks(dict.fromkeys(columns), Tally())

    def count_lost(self, lines: Iterable[Lost], tally: Tally) -> None:  # noqa: B027 (only text has dialects)
        """Refuse a table of which more than a few lines that may hold readings are dropped."""

    def refusal(self, problem: str) -> TsadError:
        return TsadError(f"{self.name}: {problem}")

    def find(self, name: str, flag: str) -> int:
        """The position of the column that an option names."""
        index = find_name(name, self.columns)
        if index is None:
            choices = suggestion(name, self.columns) + f"it has {listed(self.columns)}"
            raise self.refusal(f"no column {name!r} for {flag}; {choices}")
        return index

    def partition_value(self, key: str | None) -> str | None:
        index = None if key is None else find_name(key, list(self.partition))
        return None if index is None else list(self.partition.values())[index]

    def set_columns(self, names: Sequence[str] | None, count: int) -> None:
        """Name the columns, or number them from 0."""
        check_width(self.name, count)
        self.named = names is not None
        self.columns = distinct_names(map(str, range(count)) if names is None else names)


class ReshapedSource(Source):
    """One that makes `growth` rows of each row of another. `form` tells people how that one was laid out."""

    def __init__(self, stored: Source, names: Sequence[str], growth: int, form: dict[str, str]) -> None:
        self.name, self.delimiter, self.is_document = stored.name, stored.delimiter, stored.is_document
        self.dialect = stored.dialect | form
        self.estimated_rows = stored.estimated_rows and stored.estimated_rows * growth
        self.set_columns(names, len(names))


def check_width(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise TsadError(
            f"{name}: {columns:,} columns are more than the limit of {MAX_COLUMNS:,}; "
            "each row must be one time and each column one channel, so transpose or split the table"
        )


def asked_table(name: str, kind: str, tables: Sequence[str], sheet: str) -> str:
    """The sheet or group that --sheet names."""
    if (index := find_name(sheet, tables)) is None:
        raise TsadError(f"{name}: no {kind} {sheet!r} for --sheet; it has {listed(tables) or 'none'}")
    return tables[index]


def largest_table(name: str, sizes: Mapping[str, int], options: SourceOptions) -> str:
    """The sheet or group to read, of a file that has several. Others must be small, as summaries are."""
    best, second = sorted(sizes, key=lambda table: -sizes[table])[:2]
    if 2 * sizes[second] > sizes[best]:
        raise TsadError(f"{name}: holds several tables, {listed(sizes)}; name one with --sheet")
    options.notes.note(name, f"reading {best!r}, the largest of {listed(sizes)}; --sheet picks another")
    return best


def block_rows(columns: int) -> int:
    """Rows in a block: enough to hide the cost of Python, and few enough to keep memory small."""
    return max(256, min(65_536, 2_000_000 // max(1, columns)))


def first_filled(rows: Iterable[T], count: int, is_filled: Callable[[T], object]) -> list[T]:
    """The first rows, up to that many filled ones, so that no number of blank rows hides a table."""
    first = []
    for row in rows:
        first.append(row)
        if (count := count - bool(is_filled(row))) <= 0:
            break
    return first


def filtered(block: Block, keep: np.ndarray) -> Block:
    return {index: cells.filter(keep) for index, cells in block.items()}


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def is_numeric(cells: pa.Array) -> bool:
    return pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)


def as_strings(cells: pa.Array) -> pa.Array:
    """Any cells as text, with empty text for blanks."""
    return cells.cast(pa.string()).fill_null("")


def mapped(text: pa.Array, convert: Callable[[str], Any], kind: type = np.int64) -> np.ndarray:
    """Convert each distinct text once."""
    coded = text.dictionary_encode()
    return np.array([convert(each) for each in coded.dictionary.to_pylist()], kind)[coded.indices.to_numpy()]


def simplified(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with one type for all that is text."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    kind = cells.type
    if pa.types.is_primitive(kind) and not pa.types.is_null(kind):
        return cells.cast(pa.float32()) if pa.types.is_float16(kind) else cells
    if pa.types.is_dictionary(kind):
        return simplified(cells.dictionary).take(cells.indices)
    if pa.types.is_decimal(kind):
        return cells.cast(pa.string()).cast(pa.float64())
    try:
        cells = cells.cast(pa.string())
        cells.validate(full=True)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.repeat("(not text)", len(cells))
    return cells


def from_objects(cells: Sequence[Any]) -> pa.Array:
    """A column of Python values: numbers if all are, and text otherwise."""
    if not any(isinstance(cell, datetime) for cell in cells):  # Arrow would force one zone on them
        try:
            return simplified(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass
    return pa.array([_as_text(cell) for cell in cells], pa.string())


def _as_text(cell: Any) -> str | None:
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return None
    if isinstance(cell, float):
        return f"{cell:.17e}"  # which no reader of decimal commas can take for thousands
    return str(cell).encode(errors="replace").decode()
