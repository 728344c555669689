"""From a file to whole lines of UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

import charset_normalizer
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.damage import check_expansion, refusing_damage
from tsad.io.files import is_table
from tsad.io.notes import listed

MAX_LINE_BYTES = 4 << 20

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    b"\xfd7zXZ\x00": "xz",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_UNPACKERS["zstd"] = partial(pa.CompressedInputStream, compression="zstd")
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
"""Where bytes fit several, the first is meant. Left to choose among all, the library misreads short names."""
_NOT_ASCII = re.compile(rb"^.?\0|[\x80-\xff]", re.DOTALL)
_CONTROL_CODES = re.compile(r"\0+|[\x01-\x08\x0e-\x19]")


class UnendedLine(bytes):
    """A last line that had no line end of its own, and so may have been cut short."""


class TextFile:
    """A text file, possibly compressed. Its encoding is open until a byte is met that is not ASCII."""

    _errors = "replace"
    """Stray bytes stop a file whose encoding was worked out, but no stream, and none whose was given."""

    def __init__(self, path: Path, magic: bytes, encoding: str | None) -> None:
        self.path = path
        self.size = path.stat().st_size
        mark = next(filter(magic.startswith, _COMPRESSIONS), b"")
        self.compression = _COMPRESSIONS.get(mark)
        self.encoding = encoding
        with self._open() as stream:
            start = stream.read(4096)
        if encoding is None:
            self._errors = "strict"
            self.encoding = _encoding_of(start) if _NOT_ASCII.search(start) else None
        self.start = start.decode(self.encoding or "latin-1", "replace").strip("\0").removeprefix("\ufeff")
        self._check_is_text(self.start)

    def describe(self, kind: str) -> dict[str, str]:
        compression = {"compression": self.compression} if self.compression else {}
        return {"format": kind, **compression, "encoding": self.encoding or "utf-8"}

    def text(self) -> str:
        """All of it at once, for formats that have no lines."""
        return b"".join(self._utf8(1 << 20)).decode()

    def head(self, lines: int) -> tuple[bytes, bool]:
        """The start of the text, with at least so many filled lines, and whether that is all of it."""
        head = b""
        with closing(self.pieces(1 << 17)) as pieces:
            for piece in pieces:
                if lines <= 0 or len(head) > 2 * MAX_LINE_BYTES:
                    return head, False
                head += piece
                lines -= len(list(islice(filter(is_filled, piece.splitlines()), lines)))
        return head, True

    def pieces(self, size: int, skip: int = 0) -> Generator[bytes, None, None]:
        """The text after its first `skip` bytes, in pieces that end where a row does."""
        rest = b""
        for data in self._utf8(size):
            if b"\0" in data:  # padding, which loggers leave after a power cut
                data = data.replace(b"\0", b"")
            if skip:
                data, skip = data[skip:], max(0, skip - len(data))
            end = _last_row_end(rest, data)
            if len(rest) + (_first_line_length(data) if end else len(data)) > MAX_LINE_BYTES:
                raise TsadError(
                    f"{self.path}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB; "
                    "each line must hold one time's readings"
                )
            if end:
                yield b"".join((rest, memoryview(data)[:end]))
                rest = b""
            rest += data[end:]
        if rest:
            yield UnendedLine(rest + b"\n")

    def _utf8(self, size: int) -> Iterator[bytes]:
        decoder, total = None, 0
        with self._open() as stream:
            while data := stream.read(size):
                is_first, total = total == 0, total + len(data)
                if self.compression:
                    check_expansion(self.path, total)
                if self.encoding not in (None, "utf-8") or not data.isascii():
                    decoder = decoder or self._decoder(data)
                    data = decoder.decode(data).encode(errors="replace")
                yield data.removeprefix(codecs.BOM_UTF8) if is_first else data

    def _decoder(self, data: bytes) -> codecs.IncrementalDecoder:
        self.encoding = self.encoding or _encoding_of(data)
        if self.encoding is None and self._errors == "strict":
            self._check_is_text(data.decode("latin-1"))
            raise UnicodeError
        return codecs.getincrementaldecoder(self.encoding or "utf-8")(self._errors)

    def _check_is_text(self, text: str) -> None:
        if any(len(_CONTROL_CODES.findall(text, at, at + 500)) > 5 for at in range(0, len(text), 500)):
            raise TsadError(
                f"{self.path}: a binary file, not a table that tsad can read; "
                "export it as CSV, Parquet or xlsx"
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with refusing_damage(self.path), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.compression == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = archive.open(self._only_table(archive))
            elif self.compression:
                stream = _UNPACKERS[self.compression](stream)
            try:
                yield stack.enter_context(stream)
            except UnicodeError:
                raise TsadError(
                    f"{self.path}: its text is not all in one of UTF-8, UTF-16 and Windows-1252; "
                    "name its encoding, as in --encoding cp932"
                ) from None

    def _only_table(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        files = [each for each in archive.infolist() if not each.filename.endswith("/")]
        tables = [each for each in files if is_table(PurePosixPath(each.filename).name)] or files
        if len(tables) != 1:
            names = listed(each.filename for each in tables) or "nothing"
            raise TsadError(f"{self.path}: a zip file must hold one table, not {names}; unpack it first")
        check_expansion(self.path, tables[0].file_size)
        return tables[0]


class TextInMemory(TextFile):
    """Text that was taken out of the file at `path`."""

    def __init__(self, path: Path, text: str) -> None:
        self._bytes = text.encode(errors="replace")
        self.path, self.size, self.compression, self.encoding = path, len(self._bytes), None, "utf-8"

    @contextmanager
    def _open(self) -> Iterator[Any]:
        yield io.BytesIO(self._bytes)


def is_filled(line: bytes) -> bytes:
    """What a line holds besides delimiters."""
    return line.strip(b' \t\r\n,;|"')


def _encoding_of(data: bytes) -> str | None:
    """Judged by the bytes around the first that is not ASCII, since rows of digits fit any encoding."""
    found = _NOT_ASCII.search(data)
    start = max(0, found.start() - 128) // 4 * 4 if found else 0
    end = next((at for at in range(start + 512, len(data), 4) if data[at - 1] < 128), None)  # whole letters
    matches = charset_normalizer.from_bytes(
        data[start:end], cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    fitting = {name for match in matches for name in match.could_be_from_charset}
    return next((codecs.lookup(name).name for name in _ENCODINGS if name in fitting), None)


def _first_line_length(data: bytes) -> int:
    feed = data.find(b"\n")
    length = len(data) if feed < 0 else feed
    back = data.find(b"\r", 0, length)
    return length if back < 0 else back


def _line_start(data: bytes, end: int) -> int:
    feed = data.rfind(b"\n", 0, end)
    return max(feed, data.rfind(b"\r", feed + 1, end)) + 1


def _last_row_end(before: bytes, data: bytes) -> int:
    """The last line end in `data` that is outside quotes. A quote that never closes is taken as a stray."""
    last = end = _line_start(data, len(data))
    if b'"' not in data and b'"' not in before:
        return last
    quotes = before.count(b'"') + data.count(b'"', 0, end)
    for _ in range(50):
        if quotes % 2 == 0 or end == 0:
            return end or last
        earlier = _line_start(data, end - 1)
        quotes, end = quotes - data.count(b'"', earlier, end), earlier
    return last
