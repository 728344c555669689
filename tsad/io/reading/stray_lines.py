"""Lines of a text table that are no rows of it: remarks, broken rows, and rows with another delimiter."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

from tsad.io.reading.cells import kind_of
from tsad.io.reading.dialect import split_line
from tsad.io.reading.streams import decoded

_DELIMITERS = ";\t|,"
_ANNOTATION = re.compile(rb'^(?:#(?:group|datatype|default),|"?\$RT_[A-Z]+\$).*\n', re.MULTILINE)
"""The lines that InfluxDB and WinCC put among the rows, with as many fields as those."""
_REMARK_MARKS = ("#", "//", "```", "$RT_", '"$RT_')


class StrayLines:
    """Knows them by how they differ from some of the table's rows."""

    def __init__(self, delimiter: str, width: int, rows: Sequence[str]) -> None:
        self._delimiter, self._width = delimiter, width
        self._rivals = [mark for mark in _DELIMITERS if mark != delimiter]
        unusual = [mark for mark in self._rivals if mark != "," and not all(mark in row for row in rows)]
        self._unusual = unusual if width > 1 and delimiter != " " else []

    def removed(self, piece: bytes) -> tuple[bytes, list[bytes]]:
        """The piece without the lines that could pass for rows by their number of fields; and those lines."""
        lines: list[bytes] = []

        def take(found: re.Match[bytes], mark: str | None = None) -> bytes:
            if mark is not None and not self._is_split_better(decoded(found[0]).strip(), mark):
                return found[0]
            lines.append(found[0])
            return b""

        if (b"#" in piece and b"#datatype" in piece) or (b"$" in piece and b"$RT_" in piece):
            piece = _ANNOTATION.sub(take, piece)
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
        """Those of some stray lines that are rows of readings, set apart by something else."""
        return [line for line in lines if not self.is_marked(line) and self._has_other_fields(line)]

    def _has_other_fields(self, line: str) -> bool:
        spaced = [" "] if self._delimiter != " " else []
        for mark in self._rivals + spaced:
            kinds = [kind_of(cell) for cell in split_line(line, mark)]
            is_wordy = mark == " " and kinds.count("word") > kinds.count("number")
            if len(kinds) >= max(2, self._width) and "number" in kinds and not is_wordy:
                return True
        return False

    def is_marked(self, line: str) -> bool:
        """True of comments and annotations."""
        return line.lstrip().startswith(_REMARK_MARKS)

    def is_remark(self, line: str) -> bool:
        """True of a line that was skipped whole, and is no broken row."""
        return self.is_marked(line) or (self._delimiter not in line and kind_of(line) == "word")
