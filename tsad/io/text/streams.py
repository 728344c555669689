"""From a file to whole lines of UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.files import is_table
from tsad.io.notes import listed
from tsad.io.object_store import store_failure

MAX_LINE_BYTES = 4 << 20
MAX_EXPANSION = 500
"""Real tables shrink to a tenth or so, and even idle ones to no less than a hundredth."""
ALWAYS_ALLOWED_BYTES = 128 << 20

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    b"\xfd7zXZ\x00": "xz",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException, RuntimeError)
"""What libraries raise on a file that is cut short, corrupt or locked by a password."""


class UnendedLine(bytes):
    """A last line that had no line end of its own, and so may have been cut short."""


class TextFile:
    """A text file, possibly compressed."""

    def __init__(self, path: Path, magic: bytes, encoding: str | None) -> None:
        self.path = path
        self.size = path.stat().st_size
        self.compression = next(
            (kind for mark, kind in _COMPRESSIONS.items() if magic.startswith(mark)), None
        )
        with self._open() as stream:
            start = stream.read(1 << 16)
        guess = _guess_encoding(start)
        self.encoding = guess if encoding is None or guess.startswith(encoding + "-") else encoding
        text = start.decode(self.encoding, "replace").strip("\0")
        self.start = text[:1000].removeprefix("\ufeff")
        if sum(map(text[:2000].count, "\1\2\3\4\5\6\7\x0e\x0f\x10\x11\x12\x14\x15")) > len(text[:2000]) / 100:
            raise TsadError(f"{path}: not a table that tsad can read; export it as CSV, Parquet or xlsx")

    def describe(self, kind: str) -> dict[str, str]:
        compression = {"compression": self.compression} if self.compression else {}
        return {"format": kind, **compression, "encoding": self.encoding}

    def text(self) -> str:
        """All of it at once, for formats that have no lines."""
        return b"".join(self._utf8(1 << 20)).decode(errors="replace")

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
            if skip:
                data, skip = data[skip:], max(0, skip - len(data))
            if b"\0" in data:  # padding, which loggers leave after a power cut
                data = data.replace(b"\0", b"")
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
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        total = 0
        with self._open() as stream:
            while data := stream.read(size):
                is_first, total = total == 0, total + len(data)
                if self.compression:
                    check_expansion(self.path, total)
                if self.encoding != "utf-8":
                    data = decoder.decode(data).encode(errors="replace")
                yield data.removeprefix(codecs.BOM_UTF8) if is_first else data

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(self.path.open("rb"))
                if self.compression == "zip":
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = archive.open(self._only_table(archive))
                elif self.compression == "zstd":
                    stream = pa.CompressedInputStream(stream, "zstd")
                elif self.compression:
                    unpackers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
                    stream = unpackers[self.compression](stream)
                yield stack.enter_context(stream)
        except TsadError:
            raise
        except (*DAMAGE, ValueError) as error:
            raise damaged(self.path, error) from None

    def _only_table(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        files = [each for each in archive.infolist() if not each.filename.endswith("/")]
        tables = [each for each in files if is_table(PurePosixPath(each.filename).name)] or files
        if len(tables) != 1:
            names = listed(each.filename for each in tables) or "nothing"
            raise TsadError(f"{self.path}: a zip file must hold one table, not {names}; unpack it first")
        check_expansion(self.path, tables[0].file_size)
        return tables[0]


def check_expansion(path: Path, unpacked: int) -> None:
    if unpacked > ALWAYS_ALLOWED_BYTES and unpacked > MAX_EXPANSION * path.stat().st_size:
        raise TsadError(
            f"{path}: unpacks to more than the limit of {MAX_EXPANSION} times its size; "
            "if that is right, unpack it yourself"
        )


def damaged(path: object, error: BaseException) -> TsadError:
    """The one line for a file that a library could not read."""
    if isinstance(error, TsadError):
        return error
    if "AWS Error" in str(error):
        return store_failure(path, error)
    if isinstance(error, PermissionError | FileNotFoundError):
        return TsadError(f"{path}: cannot be opened ({error.strerror}); check the path and its permissions")
    cause = " ".join(str(error).split())[:120].encode("ascii", "replace").decode() or type(error).__name__
    return TsadError(f"{path}: damaged or cut short ({cause}); copy or export it again")


def is_filled(line: bytes) -> bytes:
    """What a line holds besides delimiters."""
    return line.strip(b' \t\r\n,;|"')


def decoded(data: bytes) -> str:
    """Text that was meant to be UTF-8, but may have been added to in Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        lines = data.splitlines(keepends=True)
        return data.decode("cp1252", "replace") if len(lines) == 1 else "".join(map(decoded, lines))


def _guess_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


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
