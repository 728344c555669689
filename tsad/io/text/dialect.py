"""The delimiter and header of a text table."""

import csv
import re
from collections import Counter

from tsad.io.source import SourceOptions, check_width
from tsad.io.text.cells import kind_of
from tsad.io.text.header import Header, find_header, probes
from tsad.io.text.words import mentions_time

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "spaces"}
_SPACED_FIELD = re.compile(r'"[^"]*"|\S+')
_GLANCE_LINES = 40
HALF_DAY = r"(?i)(:\d\d(?:\.\d+)?) +([ap]m)(?!\S)"
"""Where spaces set fields apart, the PM of 1:30 PM is no field of its own."""


def find_dialect(lines: list[bytes], options: SourceOptions, name: str) -> tuple[str, Header]:
    """Most files show their dialect at a glance. All lines are studied only if later ones differ."""
    if len(lines) > 2 * _GLANCE_LINES and options.header is None:
        delimiter, header = _study(lines[:_GLANCE_LINES], options, name)
        if header.first_data_row < 5:
            compared = (lines[header.first_data_row], lines[_GLANCE_LINES], lines[-1])
            rows = [split_line(line.decode().rstrip("\r\n"), delimiter) for line in compared]
            shapes = {(len(row), *map(kind_of, row[:3])) for row in rows}
            if len(shapes) == 1 and len(rows[0]) == header.width:
                return delimiter, header
    return _study(lines, options, name)


def _study(raw: list[bytes], options: SourceOptions, name: str) -> tuple[str, Header]:
    lines = [line.decode().rstrip("\r\n") for line in raw]
    declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\s]*', lines[0], re.IGNORECASE)
    delimiter = options.delimiter or (declared[1] if declared else _guess_delimiter(lines))
    rows = [split_line(line, delimiter) for line in lines]
    check_width(name, max(map(len, rows)))
    if declared:
        rows[0] = []
    if delimiter == " ":
        _rejoin_spaced_names(lines, rows)
        _widen_name_of_time(rows)
    return delimiter, find_header(rows, options.header, name)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and ":" in line:
        line = re.sub(HALF_DAY, r"\1\2", line)
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [field.strip().strip('"') for field in line.split(delimiter)]


def _guess_delimiter(lines: list[str]) -> str:
    """The delimiter that cuts lines evenly, and into the greatest share of numbers and times."""
    filled = [line for line in lines if line.strip(" \t,;|") and not line.startswith(("# ", "```"))]
    body = probes(filled)
    merits = {}
    present = [delimiter for delimiter in DELIMITERS if any(delimiter in line for line in body)]
    for delimiter in present:
        rows = [row for line in body if len(row := split_line(line, delimiter)) > 1]
        if rows and 2 * len(rows) >= len(body):
            cells = Counter(kind_of(cell) for row in rows for cell in row[:12])
            even = Counter(map(len, rows)).most_common(1)[0][1] / len(body)
            values = cells["number"] + cells["time"]
            share = (values + 0.1) / (values + cells["word"] + 0.1)
            merits[delimiter] = share * (1 + even) * (0.6 if delimiter == " " and share < 1 else 1)
    best = max(merits, key=merits.__getitem__, default=";")
    has_one_name = bool(filled) and best not in filled[0] and kind_of(filled[0]) == "word"
    if best in ", " and has_one_name and all(kind_of(line) != "word" for line in filled[1:20]):
        columns = Counter(len(split_line(line, best)) for line in body)
        if max(columns) == 2:
            return ";"  # one column, of decimal commas or of dates with their times
    return best


def _rejoin_spaced_names(lines: list[str], rows: list[list[str]]) -> None:
    """Mend a header such as `# Time (s)  Flow rate`, whose names have spaces of their own."""
    width = Counter(map(len, probes([row for row in rows if row]) or [[]])).most_common(1)[0][0]
    for index, line in enumerate(lines[:100]):
        if len(rows[index]) > width and kind_of(rows[index][-1]) == "word":
            line = re.sub(r"(?i)\sam[/_]?pm(?!\S)", "", line).lstrip("#%/ ").strip()
            for gap in (r"\s+", r"\s+(?![\s(\[])", r"\s{2,}|\t"):
                if len(names := re.split(gap, line)) == width:
                    rows[index] = names
                    break


def _widen_name_of_time(rows: list[list[str]]) -> None:
    """Mend a header that has one name, or two, over all the words of `Mar 14 06:00:00`."""
    body = probes([row for row in rows if row])
    if not body or kind_of((example := body[0])[0]) == "time":
        return
    spans = (count for count in (3, 4, 5) if any(":" in word for word in example[2:count]))
    words = next((count for count in spans if kind_of(" ".join(example[:count])) == "time"), 0)
    for row in rows[:100] if words else ():
        is_short = 0 < (lack := len(example) - len(row)) < words
        if is_short and mentions_time(row[0]) and all(kind_of(cell) == "word" for cell in row):
            row[:0] = row[:1] * lack
