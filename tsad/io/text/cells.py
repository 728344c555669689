"""What single cells of text look like, before any column is understood."""

import re
from collections.abc import Sequence
from functools import lru_cache

from tsad.io.text.numbers import is_number, is_quantity
from tsad.io.text.words import MISSING, plain
from tsad.io.time.dates import is_date, is_daytime

Row = Sequence[str]

_UNIT = re.compile(
    r"[\[(].*[\])]|[^ _(\[]{0,6}[°%/^²³].{0,8}|-|deg.{0,5}|[yd]{2,4}[-/.].*|hh:mm.*|units?|text|none|utc"
    r"|[kmμ]?(?:v|a|w|wh|va|var|pa|bar|hz|g|m|s|l|n|nm|j|ohm)|c|f|k|h|min|sec|psi|rpm|ppm|ppb|hpa|mph|db|gpm"
    r"|volts?|amps?|counts?|ts|rn|avg|smp|tot|max|float\d*|int\d*|double|string"
)


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """One of "blank", "number", "time" and "word"."""
    if is_number(cell):
        return "number"
    if plain(cell[:100]) in MISSING:
        return "blank"
    if is_date(cell) or is_daytime(cell):
        return "time"
    return "number" if is_quantity(cell) or plain(cell[:100]) in ("true", "false") else "word"


def cell_at(row: Row, index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def is_data_row(row: Row, kinds: dict[int, str]) -> bool:
    """True of a row with a number or a time wherever the table's rows have one."""
    return all(kind_of(cell_at(row, column)) == kind for column, kind in kinds.items())


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(plain(cell[:100])) is not None


def is_units(cells: Row) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if cell == "-" or kind_of(cell) == "word"]
    has_readings = any(kind_of(cell) == "number" and cell != "1" for cell in filled)
    known = sum(map(is_unit, units))
    return 2 * known >= len(filled) > 0 and not has_readings and filled != ["-"]
