"""Text tables: CSV, TSV and columns set apart by spaces."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, filterfalse, islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow_csv

from tsad.io.notes import FEW_LOST_ROWS, Lost, Tally, quoted
from tsad.io.source import SAMPLE_ROWS, Block, Source, SourceOptions, Wanted, first_filled, simplified
from tsad.io.text.cells import kind_of
from tsad.io.text.dialect import DELIMITERS, HALF_DAY, find_dialect, split_line
from tsad.io.text.preamble import is_mostly_digits
from tsad.io.text.stray_lines import StrayLines, is_time_like, may_hold_readings
from tsad.io.text.text_file import TextFile, UnendedLine, is_filled
from tsad.io.text.words import letters

_PIECE_BYTES = 2 << 20
_MOST_THREADS = 4
_NULLS = ["", "NA", "N/A", "n/a", "null", "NULL", "None", "?", "#N/A"]
_WRAPPINGS = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (rb'^"((?:[^"\r\n]|"")*+)"[,;]*(?=\r?$)', rb'^([^;"\r\n]*+);+(?=\r?$)')
]
"""A whole row as one cell, as a spreadsheet saves a file that it opened with the wrong delimiter."""


class Strays(NamedTuple):
    """The lines of a piece that are remarks or have the wrong number of fields."""

    dropped: list[str]
    mended: list[str]
    """Those that still give a row."""


Parsed = tuple[Block, Strays]


class DelimitedSource(Source):
    """Arrow parses each piece of the file. Only a piece that it rejects takes a slower, tolerant way."""

    is_document = True
    delimiter: str

    def __init__(self, file: TextFile, head: bytes, is_whole: bool, options: SourceOptions) -> None:
        self.name, self._file = str(file.path), file
        every_line = head.splitlines(keepends=True)
        raw = first_filled(every_line, SAMPLE_ROWS + (options.header or 0), is_filled)
        if head.find(b'"', len(raw[0])) >= 0 or raw[0].count(b'"') % 2:
            raw = _joined_in_quotes(raw)
        self._wrapping = _wrapping_of(raw[:20])
        lines = list(map(self._unwrapped, raw)) if self._wrapping else raw
        self.delimiter, header = find_dialect(lines, options, self.name)
        header.describe(self)
        self._above = [self.delimiter.join(row) for row in header.strays]
        self._skip = sum(map(len, raw[: header.first_data_row]))
        self._head = b"".join(raw[header.first_data_row :])
        first = b"".join(lines[header.first_data_row :][:1]).decode().rstrip("\r\n")
        above = {line.decode().strip() for line in lines[: header.first_data_row]} - set(self._above)
        self._strays = StrayLines(self.delimiter, header.width, [first, lines[-1].decode()], above)
        self._example = [*split_line(first, self.delimiter), "", ""][:2]
        self._starts_with_time = kind_of(self._example[0]) == "time"
        self._is_whole = is_whole and self._skip + len(self._head) == len(head)
        if is_whole:
            self.estimated_rows = len(every_line) - header.first_data_row
        elif not file.compression:
            width = {"utf-16": 2, "utf-32": 4}.get(str(file.encoding)[:6], 1)
            self.estimated_rows = len(every_line) * file.size // (len(head) * width)
        self.dialect = file.describe("text") | {
            "delimiter": DELIMITERS.get(self.delimiter, self.delimiter) if header.width > 1 else "none",
            "header lines": str(header.first_data_row),
        }

    def sample(self) -> tuple[Block, bool]:
        head, self._head = self._head, b""  # of no further use, and a job may open thousands of files
        wanted = dict.fromkeys(range(len(self.columns)))
        pieces = list(self._without_blank_end([head])) if self._is_whole else [head]
        block, strays = self._parse(b"".join(pieces), wanted)
        self._count_dropped(strays, Tally())
        return block, self._is_whole

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        pieces = self._without_blank_end(self._file.pieces(_PIECE_BYTES, self._skip))
        if self._above:
            tally.add("skipped", len(self._above), quoted(self._above[0]))
            rows = (line for line in self._above if is_mostly_digits([line]) and may_hold_readings(line))
            self.count_lost(((None, line) for line in rows), tally)
        for block, strays in _in_threads(lambda piece: self._parse(piece, wanted), pieces):
            self._count_dropped(strays, tally)
            self.count_strays(strays, tally)
            yield block

    def count_strays(self, strays: Strays, tally: Tally) -> None:
        for line in strays.dropped:
            tally.add("skipped" if self._strays.is_remark(line) else "ragged", 1, quoted(line))
        for line in strays.mended:
            tally.add("ragged", 1, quoted(line))

    def count_lost(self, lines: Iterable[Lost], tally: Tally) -> None:
        tally.lost += islice(lines, FEW_LOST_ROWS + 1)
        if len(tally.lost) > FEW_LOST_ROWS:
            raise self.refusal(
                f"{self._first_of(tally.lost)} and many more do not fit the table, whose "
                f"delimiter is {DELIMITERS.get(self.delimiter, self.delimiter)}; split the file there, "
                "export it again, or start such lines with # if they are remarks"
            )

    def _count_dropped(self, strays: Strays, tally: Tally) -> None:
        self.count_lost(((None, line) for line in self._strays.lost(strays.dropped)), tally)

    def _first_of(self, lost: list[Lost]) -> str:
        """Names the earliest of some lines. They are searched for, so that reading need not count lines."""
        pieces = self._file.pieces(_PIECE_BYTES) if self._file.size else ()  # a pipe cannot be read again
        lines = (each.decode().strip() for piece in pieces for each in piece.splitlines())
        suspect = re.compile("|".join(re.escape(text) for _, text in lost))
        for number, line in enumerate(lines, 1):
            if suspect.search(line):
                cells = enumerate(cell.strip() for cell in split_line(line, self.delimiter))
                if not {(None, line), *cells}.isdisjoint(lost):
                    return f"line {number:,} ({quoted(line)})"
        return f"a line ({quoted(lost[0][1])})"

    def _without_blank_end(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """Drops the rows of bare delimiters that spreadsheets leave below a table."""
        filler = (self.delimiter + " \t\r\n\x1a").encode()
        held: list[bytes] = []
        for piece in filterfalse(bytes.isspace, pieces):
            tail = piece[-4096:] if piece[-4096:].strip(filler) else piece
            blank = tail[len(tail.rstrip(filler)) :]
            if len(blank) < len(piece):
                yield from held
                below = blank[re.match(rb"[^\r\n]*[\r\n]*", blank).end() :]  # type: ignore[union-attr]
                yield piece[: -len(below)] if below else piece
                held = [below] if below else []
            else:
                held.append(piece)

    def _parse(self, piece: bytes, wanted: Wanted) -> Parsed:
        piece, removed = self._strays.removed(self._mended(piece))
        block, strays = self._parse_rows(piece, wanted)
        strays.dropped.extend(line.decode().strip() for line in removed)
        return block, strays

    def _parse_rows(self, piece: bytes, wanted: Wanted) -> Parsed:
        delimiter = self.delimiter
        if delimiter == " " and b'"' not in piece:
            if b":" in piece and (b"M" in piece or b"m" in piece):
                piece = re.sub(HALF_DAY.encode(), rb"\1\2", piece)
            piece = b"\n".join([b" ".join(line.split()) for line in piece.splitlines()])
        elif delimiter == " ":
            return self._parse_untidy(piece, wanted)
        for types in [wanted, dict.fromkeys(wanted)] if any(wanted.values()) else [wanted]:
            with suppress(pa.ArrowInvalid):
                return self._parse_with_arrow(piece, types), Strays([], [])
        return self._parse_untidy(piece, wanted)

    def _mended(self, piece: bytes) -> bytes:
        """The piece without what wraps whole rows, and without a last field that may be cut short."""
        if self._wrapping:
            return self._unwrapped(piece)
        if isinstance(piece, UnendedLine) and self.delimiter != " " and b'"' not in piece:
            whole, mark, last = piece.rpartition(self.delimiter.encode())
            if mark and whole.count(mark) < len(self.columns) - 2 and b":" not in last:
                return whole + mark + b"\n"  # the line breaks off, perhaps within a number
        return piece

    def _unwrapped(self, text: bytes) -> bytes:
        assert self._wrapping is not None
        return self._wrapping.sub(lambda found: found[1].replace(b'""', b'"'), text)

    def _parse_with_arrow(self, piece: bytes, wanted: Wanted) -> Block:
        names = [str(index) for index in range(len(self.columns))]
        has_quotes = b'"' in piece
        if has_quotes and f'{self.delimiter} "'.encode() in piece:  # which Arrow would not see as a quote
            raise pa.ArrowInvalid
        if len(names) == 1 and re.search(rb"^(?:[ \t]+\r?$|# |```)", piece, re.MULTILINE):
            raise pa.ArrowInvalid
        table = arrow_csv.read_csv(
            pa.BufferReader(piece),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece) + 1),
            arrow_csv.ParseOptions(delimiter=self.delimiter, quote_char='"' if has_quotes else False),
            arrow_csv.ConvertOptions(
                column_types={names[index]: kind or pa.string() for index, kind in wanted.items()},
                include_columns=[names[index] for index in wanted],
                null_values=_NULLS if any(wanted.values()) and all(wanted.values()) else [""],
                strings_can_be_null=True,
                decimal_point=self.decimal,
            ),
        )
        if has_quotes and _swallowed_rows(piece, table, len(names), self.delimiter):
            raise pa.ArrowInvalid
        return {index: simplified(column) for index, column in zip(wanted, table.columns, strict=True)}

    def _parse_untidy(self, piece: bytes, wanted: Wanted) -> Parsed:
        width = len(self.columns)
        rows: list[list[str]] = []
        strays, overfull = Strays([], []), []
        for line in map(bytes.decode, _joined_in_quotes(piece.splitlines(keepends=True))):
            row = split_line(line.rstrip("\r\n"), self.delimiter)
            is_remark = len(row) != width and line.lstrip().startswith(("#", "//"))
            if not line.strip():
                continue
            if self._is_header(row):
                row = row[:width]  # left for the reader to compare with the first
            elif is_remark or line.startswith(("```", "# ")) or self._is_fragment(row, rows):
                strays.dropped.append(line.strip())
                continue
            elif any(cell.strip(" ,;") for cell in row[width:]):
                overfull.append(line.strip())
                row = row[:1] if kind_of(row[0]) == "time" else []  # no other field is surely in its column
                if not row and self._starts_with_time:
                    strays.dropped.append(line.strip())
                    continue
                strays.mended.append(line.strip())
            elif len(row) < width and len(row) <= max(wanted):
                strays.mended.append(line.strip())
            rows.append(row + [""] * (width - len(row)))
        if len(overfull) > max(2, len(rows) / 10):
            raise self.refusal(
                f"{self._first_of([(None, overfull[0])])} has more than the table's {width} "
                "fields; check --delimiter and --header, and that fields holding the delimiter are in quotes"
            )
        block = {index: pa.array([row[index] or None for row in rows], pa.string()) for index in wanted}
        return block, strays

    def _is_fragment(self, row: list[str], earlier: list[list[str]]) -> bool:
        """True of a short line that has neither a whole time nor a number in a field of its own."""
        if not 0 < len(row) < len(self.columns):
            return False
        above = (earlier or [self._example])[-1]
        if len(row) < 3 and _is_cut_time(row[-1], above[len(row) - 1]):
            return True
        if not self._starts_with_time:
            are_several = sum(kind_of(word) == "number" for word in row[0].split()) > 1
            return len(row) == 1 and (are_several or kind_of(row[0]) in ("word", "time"))
        has_time = kind_of(row[0]) == "blank" or is_time_like(row[0], self._example[0])
        return not has_time and "number" not in map(kind_of, row[1:])

    def _is_header(self, row: list[str]) -> bool:
        """True of a row of words that starts as the table's own header does, or in place of a time."""
        if len(row) < 2 or not all(kind_of(cell) in ("word", "blank") for cell in row):
            return False
        is_untimed = self._starts_with_time and not re.search(r"^\s*(?:#|//|```)|\d", row[0])
        return letters(row[0]) in self.headings.get(0, ()) or (is_untimed and all(map(letters, row[1:])))


def _wrapping_of(lines: list[bytes]) -> re.Pattern[bytes] | None:
    names_several = len(lines) > 1 and re.search(rb"[^\d,;\t][,;\t][^\s,;]", lines[0])
    return next((each for each in _WRAPPINGS if names_several and all(map(each.match, lines))), None)


def _is_cut_time(cell: str, above: str) -> bool:
    """True if a line breaks off within its time, whose start may well read as another time."""
    is_time = kind_of(above) == "time" or (above.isdigit() and len(above) >= 10)
    return is_time and len(cell) < len(above) and cell.lstrip(' "')[:1].isdigit()


def _swallowed_rows(piece: bytes, table: pa.Table, width: int, delimiter: str) -> bool:
    """True if a stray quote may have made many lines into one field."""
    lines = piece.count(b"\n") or piece.count(b"\r")
    if lines <= len(table):
        return False
    is_unclosed = piece.count(b'"') % 2 == 1
    return is_unclosed or piece.count(delimiter.encode()) >= (len(table) + 1) * (width - 1)


def _in_threads(parse: Callable[[bytes], Parsed], pieces: Iterator[bytes]) -> Iterator[Parsed]:
    """Parse a few pieces ahead, on as many threads as Arrow may use."""
    first = list(islice(pieces, 2))
    threads = min(pa.cpu_count(), os.cpu_count() or 1, _MOST_THREADS)
    if len(first) < 2 or threads == 1:
        yield from map(parse, chain(first, pieces))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Parsed]] = deque()
        for piece in chain(first, pieces):
            pending.append(pool.submit(parse, piece))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _joined_in_quotes(lines: list[bytes]) -> list[bytes]:
    """Lines, with those that a quoted line break divides made one."""
    if not any(line.count(b'"') % 2 for line in lines):
        return lines
    joined, index = [], 0
    while index < len(lines):
        end = index + 1
        if lines[index].count(b'"') % 2 and re.search(rb'(?:^|[,;\t| ])"(?:[^"]|"")*+$', lines[index]):
            later = (at for at in range(end, min(len(lines), end + 50)) if lines[at].count(b'"') % 2)
            closing = next(later, None)
            if closing is not None and re.match(rb'(?:[^"]|"")*+"(?:[,;\t| \r\n]|$)', lines[closing]):
                end = closing + 1
        joined.append(b"".join(lines[index:end]))
        index = end
    return joined
