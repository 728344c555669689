"""What stands above a table's data besides its names: units, a date, and rows that are broken."""

import re
from collections import Counter
from collections.abc import Sequence

from tsad.errors import TsadError
from tsad.io.notes import FEW_LOST_ROWS
from tsad.io.text.cells import Row, cell_at, is_data_row, is_units, kind_of
from tsad.io.text.properties import is_property
from tsad.io.text.words import MISSING, SUMMARIES, letters, plain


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
            units = {at: unit for at, unit in written.items() if plain(unit) not in MISSING}
    return units


def broken_rows(above: Sequence[Row], names: Row | None, kinds: dict[int, str], name: str) -> list[Row]:
    """The rows above the data that are more than titles, names and units."""
    spelled = {letters(cell) for cell in names or () if kind_of(cell) == "word"}
    shared = [len(spelled.intersection(map(letters, row[:100]))) for row in above]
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
    return not are_words or plain(re.split("[,;|\t]", cell_at(names, 0))[0]) in SUMMARIES


def _is_heading(row: Row, kinds: dict[int, str], width: int) -> bool:
    if len(row) >= width > 1 and all(row[-1:]) and is_property(row):
        return True
    cells = [cell_at(row, column) for column in kinds]
    seen = Counter(map(kind_of, cells))
    has_only_words = seen["word"] and not (seen["number"] or seen["time"] or is_mostly_digits(row))
    is_remark = plain(row[0]) in SUMMARIES or row[0].startswith("#") or (width > 1 and not any(row[1:]))
    return len(row) > max(kinds, default=0) and bool(is_units(cells) or (has_only_words and not is_remark))


def is_mostly_digits(row: Row) -> bool:
    text = letters("".join(row[:100]))
    return 2 * sum(map(str.isdigit, text)) > len(text)
