"""Lines of a text table that are no rows of it: remarks, broken rows, and rows with another delimiter."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

from tsad.io.text.cells import kind_of
from tsad.io.text.dialect import split_line
from tsad.io.text.words import is_summary, words_of

_DELIMITERS = ";\t|"
_ANNOTATION = re.compile(rb'^(?:#(?:group|datatype|default),|"?\$RT_[A-Z]+\$).*\n', re.MULTILINE)
"""The lines that InfluxDB and WinCC put among the rows, with as many fields as those."""
_JSON_LINE = re.compile(rb'^\{ ?".*\}[, \r]*\n', re.MULTILINE)
_REMARK_MARKS = ("#", "//", "```", "$RT_", '"$RT_')
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def may_hold_readings(line: str) -> bool:
    """True of a line with digits, unless it is a comment, a total, or a sentence with a single number."""
    numbers, words = len(_NUMBER.findall(line)), words_of(line[:200])
    is_total = is_summary(re.split(r"[\d,;|\t{]", line[:200])[0])
    is_sentence = numbers == 1 and len(words) > 1 and " " in line
    return numbers > 0 and not (_is_marked(line) or is_total or is_sentence)


def is_time_like(cell: str, example: str) -> bool:
    """True of a time with no more numbers than another, and so with no readings run into it."""
    return kind_of(cell) == "time" and len(_NUMBER.findall(cell)) <= len(_NUMBER.findall(example))


def _is_marked(line: str) -> bool:
    """True of comments and annotations."""
    return line.lstrip().startswith(_REMARK_MARKS)


def form_of(line: str) -> str:
    """What is left of a title from one export to the next."""
    return _NUMBER.sub("0", line.strip())


class StrayLines:
    """Knows them by how they differ from some of the table's rows."""

    def __init__(self, delimiter: str, width: int, rows: Sequence[str], above: Iterable[str]) -> None:
        self._delimiter, self._width = delimiter, width
        self._titles = {form_of(line) for line in above if words_of(line[:200])}
        self._holds_json = all(row.startswith("{") for row in rows)
        rivals = [mark for mark in _DELIMITERS if mark != delimiter]
        unusual = [mark for mark in rivals if not all(mark in row for row in rows)]
        self._unusual = unusual if width > 1 and delimiter != " " else []

    def removed(self, piece: bytes) -> tuple[bytes, list[bytes]]:
        """The piece without the lines that could pass for rows by their number of fields; and those lines."""
        lines: list[bytes] = []

        def take(found: re.Match[bytes], mark: str | None = None) -> bytes:
            if mark is not None and not self._is_split_better(found[0].decode().strip(), mark):
                return found[0]
            lines.append(found[0])
            return b""

        if (b"#" in piece and b"#datatype" in piece) or (b"$" in piece and b"$RT_" in piece):
            piece = _ANNOTATION.sub(take, piece)
        if b"{" in piece and not self._holds_json:
            piece = _JSON_LINE.sub(take, piece)
        for mark in self._unusual:
            if mark.encode() in piece:
                piece = self._row_delimited_by(mark).sub(partial(take, mark=mark), piece)
        return piece, lines

    def _row_delimited_by(self, mark: str) -> re.Pattern[bytes]:
        """Lines whose first field, as well as all others, ends at this mark. It may have a decimal comma."""
        own, other = re.escape(self._delimiter), re.escape(mark)
        first = rf"(?:[+-]?\d+,\d+|[^{own}{other}\n]*)"
        fields = rf"(?:{other}(?!{own})[^{other}\n]*){{{self._width - 1},}}"
        return re.compile(rf"^{first}{fields}\n".encode(), re.MULTILINE)

    def _is_split_better(self, line: str, mark: str) -> bool:
        """Whether a mark cuts more numbers and times out of a line than the table's delimiter does."""
        ours, theirs = (
            sum(kind_of(cell) in ("number", "time") for cell in split_line(line, each))
            for each in (self._delimiter, mark)
        )
        return theirs > ours

    def lost(self, lines: Iterable[str]) -> list[str]:
        """Those of some dropped lines that may be rows of readings, in whatever dialect."""
        return [line for line in lines if may_hold_readings(line) and form_of(line) not in self._titles]

    def is_remark(self, line: str) -> bool:
        """True of a line that was skipped whole, and is no broken row."""
        return _is_marked(line) or (self._delimiter not in line and kind_of(line) == "word")
