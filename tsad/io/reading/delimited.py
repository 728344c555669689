"""Text tables: CSV, TSV and columns set apart by spaces."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice

import pyarrow as pa
import pyarrow.csv as arrow_csv

from tsad.errors import TsadError
from tsad.io.reading.dialect import DELIMITERS, HALF_DAY, find_dialect, split_line
from tsad.io.reading.header import kind_of
from tsad.io.reading.notes import Tally, quoted
from tsad.io.reading.source import SAMPLE_ROWS, Block, Source, SourceOptions, Wanted, simplified
from tsad.io.reading.streams import TextFile, UnendedLine, decoded

_PIECE_BYTES = 2 << 20
_MOST_THREADS = 4
_NULLS = ["", "NA", "N/A", "n/a", "null", "NULL", "None", "?", "#N/A"]
_ANNOTATION = re.compile(rb'^(?:#(?:group|datatype|default),|"?\$RT_[A-Z]+\$).*\n', re.MULTILINE)
"""The lines that InfluxDB and WinCC put among the rows, with as many fields as those."""
_WRAPPED = re.compile(rb'^"((?:[^"\r\n]|"")*+)"(?=\r?$)', re.MULTILINE)
"""A whole row in quotes, as a spreadsheet saves a file that it opened with the wrong delimiter."""

Parsed = tuple[Block, list[str]]
"""A block, and those of its lines that have the wrong number of fields."""


class DelimitedSource(Source):
    """Arrow parses each piece of the file. Only a piece that it rejects takes a slower, tolerant way."""

    is_document = True
    delimiter: str

    def __init__(self, file: TextFile, head: bytes, is_whole: bool, options: SourceOptions) -> None:
        self.name, self._file = str(file.path), file
        every_line = head.splitlines(keepends=True)
        raw = every_line[: SAMPLE_ROWS + (options.header or 0)]
        if head.find(b'"', len(raw[0])) >= 0 or raw[0].count(b'"') % 2:
            raw = _joined_in_quotes(raw)
        self._is_wrapped = len(raw) > 1 and all(map(_WRAPPED.match, raw[:20])) and _names_several(raw[0])
        lines = list(map(_unwrapped, raw)) if self._is_wrapped else raw
        self.delimiter, header = find_dialect(lines, options, self.name)
        self.set_columns(header.names, header.width)
        self.units = header.units
        self._skip = sum(map(len, raw[: header.first_data_row]))
        self._head = b"".join(raw[header.first_data_row :])
        first = decoded(b"".join(lines[header.first_data_row :][:1])).rstrip("\r\n")
        self._example = [*split_line(first, self.delimiter), "", ""][:2]
        self._is_whole = is_whole and self._skip + len(self._head) == len(head)
        if is_whole:
            self.estimated_rows = len(every_line) - header.first_data_row
        elif not file.compression:
            width = {"utf-16": 2, "utf-32": 4}.get(file.encoding[:6], 1)
            self.estimated_rows = len(every_line) * file.size // (len(head) * width)
        self.dialect = file.describe("text") | {
            "delimiter": DELIMITERS.get(self.delimiter, self.delimiter) if header.width > 1 else "none",
            "header lines": str(header.first_data_row),
        }

    def sample(self) -> tuple[Block, bool]:
        head, self._head = self._head, b""  # of no further use, and a job may open thousands of files
        wanted = dict.fromkeys(range(len(self.columns)))
        pieces = list(self._without_blank_end([head])) if self._is_whole else [head]
        return self._parse(b"".join(pieces), wanted)[0], self._is_whole

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        pieces = self._without_blank_end(self._file.pieces(_PIECE_BYTES, self._skip))
        for block, ragged in _in_threads(lambda piece: self._parse(piece, wanted), pieces):
            if ragged:
                tally.add("ragged", len(ragged), quoted(ragged[0]))
            yield block

    def _without_blank_end(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """Drops the rows of bare delimiters that spreadsheets leave below a table."""
        filler = (self.delimiter + " \t\r\n\x1a").encode()
        held: list[bytes] = []
        for piece in pieces:
            tail = piece[-4096:] if piece[-4096:].strip(filler) else piece
            blank = tail[len(tail.rstrip(filler)) :]
            if len(blank) < len(piece):
                yield from held
                below = blank[re.match(rb"[^\r\n]*[\r\n]*", blank).end() :]  # type: ignore[union-attr]
                yield piece[: -len(below)] if below else piece
                held = [below] if below else []
            elif piece.strip():
                held.append(piece)

    def _parse(self, piece: bytes, wanted: Wanted) -> Parsed:
        delimiter = self.delimiter
        piece = self._mended(piece)
        if delimiter == " " and b'"' not in piece:
            if b":" in piece and (b"M" in piece or b"m" in piece):
                piece = re.sub(HALF_DAY.encode(), rb"\1\2", piece)
            piece = b"\n".join([b" ".join(line.split()) for line in piece.splitlines()])
        elif delimiter == " ":
            return self._parse_untidy(piece, wanted)
        for types in [wanted, dict.fromkeys(wanted)] if any(wanted.values()) else [wanted]:
            try:
                return self._parse_with_arrow(piece, types), []
            except pa.ArrowInvalid:
                continue
        return self._parse_untidy(piece, wanted)

    def _mended(self, piece: bytes) -> bytes:
        """The piece without what would pass for readings, but is none."""
        if self._is_wrapped:
            return _unwrapped(piece)
        if (b"#" in piece and b"#datatype" in piece) or (b"$" in piece and b"$RT_" in piece):
            return _ANNOTATION.sub(b"", piece)
        if isinstance(piece, UnendedLine) and self.delimiter != " " and b'"' not in piece:
            whole, mark, last = piece.rpartition(self.delimiter.encode())
            if mark and whole.count(mark) < len(self.columns) - 2 and b":" not in last:
                return whole + mark + b"\n"  # the line breaks off, perhaps within a number
        return piece

    def _parse_with_arrow(self, piece: bytes, wanted: Wanted) -> Block:
        names = [str(index) for index in range(len(self.columns))]
        has_quotes = b'"' in piece
        if has_quotes and _has_loose_quotes(piece, self.delimiter):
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
        ragged, overfull = [], []
        for line in map(decoded, _joined_in_quotes(piece.splitlines(keepends=True))):
            row = split_line(line.rstrip("\r\n"), self.delimiter)
            is_remark = len(row) != width and line.lstrip().startswith(("#", "//"))
            if not line.strip() or is_remark or line.startswith(("```", "# ")):
                continue
            if any(cell.strip(" ,;") for cell in row[width:]):
                overfull.append(line.strip())
                row = row[:1] if kind_of(row[0]) == "time" else []  # no other field is surely in its column
            elif len(row) < width:
                if len(row) in (1, 2) and _is_cut_time(row[-1], (rows or [self._example])[-1][len(row) - 1]):
                    ragged.append(line.strip())
                    continue
                if len(row) == 1 and kind_of(row[0]) == "word":
                    continue
                if len(row) <= max(wanted):
                    ragged.append(line.strip())
            rows.append(row + [""] * (width - len(row)))
        if len(overfull) > max(2, len(rows) / 10):
            raise TsadError(
                f"{self.name}: the line {quoted(overfull[0])} has more than the table's {width} fields; "
                "check --delimiter and --header, and that fields holding the delimiter are in quotes"
            )
        block = {index: pa.array([row[index] or None for row in rows], pa.string()) for index in wanted}
        return block, overfull + ragged


def _names_several(header: bytes) -> bool:
    return re.search(rb"[^\d,;\t][,;\t]\S", header) is not None


def _unwrapped(text: bytes) -> bytes:
    return _WRAPPED.sub(lambda found: found[1].replace(b'""', b'"'), text)


def _is_cut_time(cell: str, above: str) -> bool:
    """True if a line breaks off within its time, whose start may well read as another time."""
    is_time = kind_of(above) == "time" or (above.isdigit() and len(above) >= 10)
    return is_time and len(cell) < len(above) and cell.lstrip(' "')[:1].isdigit()


def _has_loose_quotes(piece: bytes, delimiter: str) -> bool:
    """True if quotes follow a space after the delimiter, where Arrow takes them for text."""
    return f'{delimiter} "'.encode() in piece


def _swallowed_rows(piece: bytes, table: pa.Table, width: int, delimiter: str) -> bool:
    """True if a stray quote may have made many lines into one field."""
    lines = piece.count(b"\n") or piece.count(b"\r")
    return lines > len(table) and piece.count(delimiter.encode()) >= (len(table) + 1) * (width - 1)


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
