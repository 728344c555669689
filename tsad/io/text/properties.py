"""Rows above the data that give one property of every column: `S/N,111,112`, or `Name,a,Name,b`."""

import re
from collections.abc import Sequence

from tsad.io.text.cells import Row, cell_at, kind_of
from tsad.io.text.words import (
    SUMMARIES,
    TIME_UNITS,
    letters,
    mentions_time,
    names_axis,
    names_time,
    plain,
    words_of,
)

_NAME_KEYS = (
    *("name", "channelname", "signalname", "tracename", "tagname", "tag", "label", "symbolname", "property"),
    *("parameter", "measurement", "quantity", "variable", "signal", "description", "channel"),
)
"""Of the properties that can serve as a column's name, the best first."""


def is_property(row: Row) -> bool:
    """True of a row that starts with a label, where a row of data has a time or nothing."""
    label = cell_at(row, 0)
    return kind_of(label) == "word" and not re.search(r"\d|^#", label) and plain(label) not in SUMMARIES


def naming_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of properties that may name the columns, the likeliest first."""
    by_key = {letters(row[0]): row for row in rows if len(row) > 1}
    return [by_key[key] for key in _NAME_KEYS if key in by_key] + _paired(rows)


def property_names(above: Sequence[Row], names: Row | None, columns: Sequence[int]) -> list[str] | None:
    """Names for these columns of numbers from the row of a property, unless a true header has them."""
    own, paired = [cell_at(names or (), column) for column in columns], _paired(above)
    if not columns or (names and mentions_time(" ".join(names)) and not paired and _can_name(own)):
        return None
    for row in naming_rows([row for row in above if len(row) > max(columns)]):
        is_label = [cell.strip() == row[0].strip() for cell in row]
        if _can_name([row[column].strip() for column in columns if not is_label[column]]):
            clock = _name_of_time(above) if row in paired else _label_column(names, row)
            return [
                clock if label else cell.strip() or cell_at(names or (), at)
                for at, (cell, label) in enumerate(zip(row, is_label, strict=True))
            ]
    return None


def _label_column(names: Row | None, row: Row) -> str:
    """What the column under the labels is called. A label names it only if it is all the header there is."""
    first = cell_at(names or (), 0)
    return first if mentions_time(first) or list(row) == names else ""


def _can_name(cells: Sequence[str]) -> bool:
    return bool(cells) and len(set(cells)) == len(cells) and all(kind_of(cell) == "word" for cell in cells)


def _paired(rows: Sequence[Row]) -> list[Row]:
    """Rows such as `Name,a,Name,b`, which stand over two columns for each channel: its times and values."""
    labelled = [row for row in rows if len(row) > 3 and is_property(row) and row[0] != row[1]]
    paired = [row for row in labelled if len({cell.strip() for cell in row[:-1:2]}) == 1]
    if any(letters(row[0]) in _NAME_KEYS for row in paired):
        return paired
    is_header = any(names_time(row[0]) or names_axis(row[0]) for row in paired)  # as `Time,a,Time,b` is
    return paired if len(paired) > 1 and not is_header else []


def _name_of_time(above: Sequence[Row]) -> str:
    """With the unit of a property such as `SampleTime[ms]`."""
    words = (word for row in above if mentions_time(row[0]) for word in words_of(row[0]))
    return next((f"time ({word})" for word in words if word in TIME_UNITS), "time")
