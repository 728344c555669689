"""What stands above a table's data besides its names: properties, units, a date, and broken rows.

A row of properties says one thing of every column: `S/N,111,112`, or `Name,a,Name,b`.
"""

import re
from collections import Counter
from collections.abc import Sequence

from tsad.errors import TsadError
from tsad.io.notes import FEW_LOST_ROWS
from tsad.io.text import words
from tsad.io.text.cells import Row, cell_at, is_data_row, is_units, kind_of

_NAME_KEYS = (
    *("name", "channelname", "signalname", "tracename", "tagname", "tag", "label", "symbolname", "property"),
    *("parameter", "measurement", "quantity", "variable", "signal", "description", "channel"),
)
"""Of the properties that can serve as a column's name, the best first."""


def year_in(above: Sequence[Row]) -> int | None:
    """The year of the first date in a title."""
    texts = (text for row in above for cell in row[:12] for text in (cell, cell.partition(": ")[2]))
    years = (re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", text) for text in texts if kind_of(text) == "time")
    return next((int(year[0]) for year in years if year), None)


def units_below(names: Row, above: Sequence[Row], kinds: dict[int, str]) -> dict[int, str]:
    """What the first row of units between the names and the data says of each column."""
    units: dict[int, str] = {}
    for row in reversed(above[-4:]):
        cells = [cell_at(row, column) for column in kinds]
        if any(cell and cell == cell_at(names, column) for column, cell in zip(kinds, cells, strict=True)):
            break
        if is_units(cells):
            written = {at: cell.strip(" []()-") for at, cell in enumerate(row)}
            units = {at: unit for at, unit in written.items() if words.plain(unit) not in words.MISSING}
    return units


def broken_rows(above: Sequence[Row], names: Row | None, kinds: dict[int, str], name: str) -> list[Row]:
    """The rows above the data that are more than titles, names and units."""
    spelled = {words.letters(cell) for cell in names or () if kind_of(cell) == "word"}
    shared = [len(spelled.intersection(map(words.letters, row[:100]))) for row in above]
    at = shared.index(max(shared)) if any(shared) else len(above)
    numeric = [row for row in above[:at] if is_mostly_digits(row) and list(row) != names]
    if at == len(above) and len(numeric) > FEW_LOST_ROWS:
        raise TsadError(
            f"{name}: the delimiter or the columns change at about line {len(above) + 1:,}; "
            "split the file there, or export it again"
        )
    if len(numeric) <= (2 if at == len(above) else FEW_LOST_ROWS):  # the details of an export, most likely
        numeric = [row for row in numeric if is_data_row(row, kinds)]
    return numeric + [
        row for row in above[at + 1 :] if any(row) and not _is_heading(row, kinds, len(names or ()))
    ]


def is_doubtful(names: Row | None, above: Sequence[Row]) -> bool:
    """Whether the names may be a damaged row, so that what stands above them may be rows too, not titles."""
    if names is None or above.count(names) > 1:
        return True
    are_words = all(kind_of(cell) == "word" and not is_mostly_digits([cell]) for cell in names if cell)
    return not are_words or words.plain(re.split("[,;|\t]", cell_at(names, 0))[0]) in words.SUMMARIES


def _is_heading(row: Row, kinds: dict[int, str], width: int) -> bool:
    if len(row) >= width > 1 and all(row[-1:]) and is_property(row):
        return True
    cells = [cell_at(row, column) for column in kinds]
    seen = Counter(map(kind_of, cells))
    has_only_words = seen["word"] and not (seen["number"] or seen["time"] or is_mostly_digits(row))
    is_remark = (
        words.plain(row[0]) in words.SUMMARIES or row[0].startswith("#") or (width > 1 and not any(row[1:]))
    )
    return len(row) > max(kinds, default=0) and bool(is_units(cells) or (has_only_words and not is_remark))


def is_mostly_digits(row: Row) -> bool:
    text = words.letters("".join(row[:100]))
    return 2 * sum(map(str.isdigit, text)) > len(text)


def is_property(row: Row) -> bool:
    """True of a row that starts with a label, where a row of data has a time or nothing."""
    label = cell_at(row, 0)
    return (
        kind_of(label) == "word"
        and not re.search(r"\d|^#", label)
        and words.plain(label) not in words.SUMMARIES
    )


def naming_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of properties that may name the columns, the likeliest first."""
    by_key = {words.letters(row[0]): row for row in rows if len(row) > 1}
    return [by_key[key] for key in _NAME_KEYS if key in by_key] + _paired(rows)


def property_names(above: Sequence[Row], names: Row | None, columns: Sequence[int]) -> list[str] | None:
    """Names for these columns of numbers from the row of a property, unless a true header has them."""
    own, paired = [cell_at(names or (), column) for column in columns], _paired(above)
    if not columns or (names and words.mentions_time(" ".join(names)) and not paired and _can_name(own)):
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
    return first if words.mentions_time(first) or list(row) == names else ""


def _can_name(cells: Sequence[str]) -> bool:
    return bool(cells) and len(set(cells)) == len(cells) and all(kind_of(cell) == "word" for cell in cells)


def _paired(rows: Sequence[Row]) -> list[Row]:
    """Rows such as `Name,a,Name,b`, which stand over two columns for each channel: its times and values."""
    labelled = [row for row in rows if len(row) > 3 and is_property(row) and row[0] != row[1]]
    paired = [row for row in labelled if len({cell.strip() for cell in row[:-1:2]}) == 1]
    if any(words.letters(row[0]) in _NAME_KEYS for row in paired):
        return paired
    is_header = any(
        words.names_time(row[0]) or words.names_axis(row[0]) for row in paired
    )  # as `Time,a,Time,b` is
    return paired if len(paired) > 1 and not is_header else []


def _name_of_time(above: Sequence[Row]) -> str:
    """With the unit of a property such as `SampleTime[ms]`."""
    found = (word for row in above if words.mentions_time(row[0]) for word in words.words_of(row[0]))
    return next((f"time ({word})" for word in found if word in words.TIME_UNITS), "time")
