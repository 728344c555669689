"""Where the data starts in a text file or sheet, and which of the rows above it names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from tsad.errors import TsadError
from tsad.io.output import unescape
from tsad.io.source import Source
from tsad.io.text import preamble
from tsad.io.text.cells import Row, cell_at, is_data_row, is_unit, is_units, kind_of
from tsad.io.text.words import STATES, letters, mentions_time, names_counter, names_time, plain
from tsad.io.time.dates import is_daytime

T = TypeVar("T")

_HEADER_ROWS = 12
_STRAY_ROWS = 30
"""A header may stand below this many rows that look like data, such as a block of export details."""


@dataclass(frozen=True)
class Header:
    names: list[str] | None
    width: int
    first_data_row: int
    units: dict[int, str] = field(default_factory=dict)
    headings: dict[int, frozenset[str]] = field(default_factory=dict)
    year: int | None = None
    is_stamped: bool = False
    strays: Sequence[Row] = ()
    """Rows above the data that could be broken rows of it."""

    def describe(self, source: Source) -> None:
        """Tell a source what its header says."""
        source.set_columns(self.names, self.width)
        source.units, source.headings, source.year = self.units, self.headings, self.year
        source.has_stamped_header = self.is_stamped


def probes(rows: Sequence[T], count: int = 9) -> Sequence[T]:
    """A few rows from the later half, where no title reaches."""
    later = rows[len(rows) // 2 :]
    return later[:: -(-len(later) // count) or 1]


def find_header(rows: Sequence[Row], line: int | None, name: str) -> Header:
    """Understand the first rows of a table. `line` is the user's word on where the names are."""
    if line is not None and line > len(rows):
        raise TsadError(
            f"{name}: --header {line} is beyond the first {len(rows):,} lines, which are searched"
        )
    body = probes([row for row in rows[line or 0 :] if any(row)])
    width = Counter(map(len, reversed(body))).most_common(1)[0][0] if body else 0
    kinds = _column_kinds(body, width)
    stamped = None
    if line is not None:
        start = _first_data_row(rows, kinds, line, below_names=True) if kinds else line
        names = list(rows[line - 1]) if line else None
    elif not kinds:  # nothing but words and blanks, so far
        start = next((index + 1 for index, row in enumerate(rows) if any(row)), 0)
        names = list(rows[start - 1]) if start else None
    elif (stamped := _stamped_header(rows, kinds)) is not None:
        start = stamped + 1
        names = ["time" if kinds.get(at) == "time" else cell for at, cell in enumerate(rows[stamped])]
    else:
        full = _last_full_header(rows, kinds)
        start = _first_data_row(rows, kinds, full, below_names=False)
        earlier = (at for at in range(full, 0, -1) if is_data_row(rows[at - 1], kinds))
        block = [row for row in rows[next(earlier, 0) : start] if any(row)]
        near = block[-_HEADER_ROWS:]
        if all(map(preamble.is_property, near)) and not any(map(_mentions_time, near)):
            near[:0] = [row for row in block if names_time(row[0]) and _is_all_words(row, kinds)][-1:]
        is_far = start > full and rows[full] not in near and _is_all_words(rows[full], kinds)
        names = _names([rows[full], *near] if is_far else near, kinds)
        numbers = [column for column, kind in kinds.items() if kind == "number" and column]
        names = preamble.property_names([row for row in rows[:start] if any(row)], names, numbers) or names
        start = _start_of_earlier_table(rows[:start], names or [], name)
    above = [row for row in rows[:start] if any(row)]
    titles = rows[max(0, (line or 0) - 1) : start]
    year, strays = preamble.year_in(above), preamble.broken_rows(titles, names, kinds, name)
    if line is None and "time" not in kinds.values() and preamble.is_doubtful(names, above):
        spared = above.index(names) if names in above else 0
        strays = above[:spared] + above[spared + 1 :]
    if names is None:
        return Header(None, max([width, *map(len, body)]), start, year=year, strays=strays)
    while "time" not in kinds.values() and start > 1 and list(rows[start - 1]) == [""] * width != [""]:
        start -= 1  # with no time to go by, a row of empty fields must keep its place
    names = [re.sub("^'([^']+)'$", r"\1", unescape(cell.strip())) for cell in names]
    if len(names) == width - 1 and all(row[-1].strip() for row in body if len(row) == width):
        split_times = (at for at in kinds if kinds[at] == kinds.get(at + 1) == "time")
        names.insert(next(split_times, 0), "")  # a date and its time under one name, or R's row names
    while len(names) > width and not names[-1].strip(",; "):
        names.pop()
    names += [""] * (width - len(names))
    names = [cell if cell.strip(",;") else "" for cell in names]
    headings = {
        index: frozenset(letters(cell_at(row, index)) for row in [names, *above]) - {""}
        for index in range(len(names))
    }
    units = preamble.units_below(names, above, kinds)
    return Header(names, len(names), start, units, headings, year, stamped is not None, strays)


def _column_kinds(body: Sequence[Row], width: int) -> dict[int, str]:
    """The columns that hold numbers or times."""
    kinds = {}
    for index in range(min(width, 40)):
        seen = Counter(kind_of(row[index]) for row in body if index < len(row))
        kind = max(("time", "number"), key=seen.__getitem__)
        if seen[kind] and seen[kind] >= seen["word"]:
            kinds[index] = kind
    return kinds


def _is_comment(row: Row) -> bool:
    return cell_at(row, 0).startswith(("#", "%", "//")) and kind_of(row[0]) != "blank" and len(row[0]) > 1


def _is_all_words(row: Row, kinds: dict[int, str]) -> bool:
    return all(kind_of(cell_at(row, column)) == "word" for column in kinds)


def _last_full_header(rows: Sequence[Row], kinds: dict[int, str]) -> int:
    """The last early row with a different word over every column of values; or 0."""
    found, strays = 0, 0
    seen: set[tuple[str, ...]] = set()
    for index, row in enumerate(rows if len(kinds) > 1 else ()):
        if _is_all_words(row, kinds):
            words = tuple(plain(row[column]) for column in kinds)
            if len(set(words)) > 1 and words not in seen and (not seen or strays < 3 or _mentions_time(row)):
                found, strays = index, 0
            seen.add(words)
        elif len(row) > max(kinds) and kind_of(row[min(kinds)]) == kinds[min(kinds)]:
            strays += 1
            if strays > _STRAY_ROWS:
                break
    return found


def _start_of_earlier_table(above: Sequence[Row], names: Row, name: str) -> int:
    """Where data starts, given that a logger may write a longer header when it gains a channel."""
    dated = [
        index
        for index, row in enumerate(above)
        if len(row) > 1 and kind_of(row[0]) == "time" and kind_of(row[-1]) == "number"
    ]
    if len(dated) <= _STRAY_ROWS // 3:
        return len(above)
    earlier = [cell.strip() for cell in above[dated[0] - 1]]
    if dated[0] and len(earlier) > 1 and earlier == names[: len(earlier)]:
        return dated[0]
    raise TsadError(
        f"{name}: the columns change at about line {len(above):,}; "
        f"split the file there, or pass --header {len(above)} to read only the later table"
    )


def _stamped_header(rows: Sequence[Row], kinds: dict[int, str]) -> int | None:
    """An early row of names that has a time in place of the time's name, as sar writes it."""
    if kinds.get(0) != "time" or len(kinds) < 3:
        return None
    for index, row in enumerate(rows[:4]):
        first, *others = (cell_at(row, column) for column in kinds)
        are_words = all(kind_of(cell) == "word" for cell in others)
        if is_daytime(first):
            return index if are_words and len(set(others)) == len(others) else None
        if are_words or _mentions_time(row):
            break
    return None


def _mentions_time(row: Row) -> bool:
    return any(map(mentions_time, row[:40]))


def _first_data_row(rows: Sequence[Row], kinds: dict[int, str], start: int, below_names: bool) -> int:
    clock = next((column for column, kind in kinds.items() if kind == "time"), None)
    has_labels = 1 in kinds and not any(cell_at(row, 0) for row in probes(rows[start:]))  # over blanks
    is_counted = any(kind_of(row[0]) == "word" and names_counter(row[0]) for row in rows[: start + 1] if row)
    is_counted &= not below_names
    has_labels |= 0 in kinds and (is_counted or bool(preamble.naming_rows(rows[:_STRAY_ROWS])))
    for index in range(start, len(rows)):
        row = rows[index]
        if not any(row) or _is_comment(row) or (has_labels and preamble.is_property(row)):
            continue
        cells = [cell_at(row, column) for column in kinds]
        seen = Counter(map(kind_of, cells))
        values, complete = seen["number"] + seen["time"], len(row) > max(kinds)
        stamp = None if clock is None else kind_of(cell_at(row, clock))
        if stamp == "time":
            is_data = complete or below_names or values > 1
        elif stamp is not None:
            has_readings = values > seen["word"] and not preamble.is_property(row)
            is_above_units = any(map(is_units, rows[index + 1 : index + 2]))
            is_data = below_names and stamp == "blank" and has_readings and not is_above_units
        elif below_names:
            is_data = values >= seen["word"] and not is_units(cells)
            is_data |= all(plain(cell) in STATES for cell in cells) or _is_one_complaint(cells)
        else:
            is_data = (
                complete and not seen["word"] and any(cells) and not _is_numbering(row, rows[index + 1 :])
            )
        if is_data:
            return index
        below_names |= complete and 2 * sum(map(bool, cells)) > len(cells) and len(cells) > 1
    return len(rows)


def _is_one_complaint(cells: Row) -> bool:
    """True of a row that says the same, such as `Sensor fault`, of every channel."""
    return len(cells) > 1 and len(set(cells)) == 1 and not is_units(cells)


def _is_numbering(row: Row, below: Sequence[Row]) -> bool:
    """True of the `0,1,2` with which pandas heads columns that have no names."""
    has_index = not row[0]
    if list(row[has_index:]) != [str(number) for number in range(len(row) - has_index)]:
        return False
    fractions = (not cell.strip().lstrip("-").isdigit() for other in below[:5] for cell in other[1:] if cell)
    return has_index or (len(row) > 1 and any(fractions))


def _names(rows: Sequence[Row], kinds: dict[int, str]) -> list[str] | None:
    """The row that best names the columns, completed from its neighbours where names are blank or repeat."""
    clock = next((column for column, kind in kinds.items() if kind == "time"), min(kinds))

    def merit(index: int) -> tuple[float, ...]:
        row = rows[index]
        cells = [cell_at(row, column) for column in kinds]
        names_clock = mentions_time(cells[list(kinds).index(clock)]) and "time" not in map(kind_of, cells)
        distinct = len(set(cells) - {""}) + (not cells[0])
        return (
            not _is_comment(row),
            not is_units(cells),
            names_clock,
            distinct,
            sum(map(bool, cells[1:])),
            -sum(is_unit(cell) and len(cell) > 2 for cell in cells),
            "word" in map(kind_of, cells[1:]),
            -index if names_clock or is_units(cells) else index,
        )

    enough = max(1, (len(kinds) + 1) // 2)
    full = [
        index
        for index, row in enumerate(rows)
        if sum(bool(cell_at(row, column).strip("-=+:")) for column in kinds) >= enough
        and len(row) >= max(kinds) + _is_comment(row)
        and (len(row) > 1 or len(kinds) == 1)
    ]
    if not full:
        return None
    best = max(full, key=merit)
    names = [cell.strip() for cell in rows[best]]
    names[0] = re.sub(r"^(?:#+|%|//)\s*(?=\w)", "", names[0])
    for index in sorted(range(len(rows)), key=lambda index: (index > best, abs(index - best)))[1:]:
        between = rows[min(index, best) : max(index, best) + 1]
        if len(rows[index]) == len(names) and not any(map(_is_divider, between)):
            names = _completed(names, rows[index], is_above=index < best)
    return names


def _is_divider(row: Row) -> bool:
    """True of a line such as `***End_of_Header***` or `[Data]`, which ends a block of details."""
    return row[0].startswith(("***", "---", "===", "[")) and not any(row[1:])


def _spread(names: list[str], below: Row) -> list[str]:
    """Repeat the name in a merged cell over each of the names below it."""
    spread = list(names)
    for index in range(1, len(names)):
        if not names[index] and below[index].strip() and below[index - 1].strip():
            spread[index] = "" if mentions_time(spread[index - 1]) else spread[index - 1]
    return spread


def _completed(names: list[str], other: Row, is_above: bool) -> list[str]:
    if not is_above and not is_units(other):
        names = _spread(names, other)
    counts = Counter(names)
    completed, group = [], ""
    for name, cell in zip(names, other, strict=True):
        group = cell.strip() or (group if is_above else "")  # a merged cell spans the columns to its right
        if not name:
            completed.append(cell.strip() if mentions_time(cell) or not is_above else "")
        elif counts[name] > 1:
            completed.append(f"{group} {name}".strip() if is_above else f"{name} {group}".strip())
        else:
            completed.append(name)
    return completed if len(set(completed)) > len(counts) or all(completed) > all(names) else names
