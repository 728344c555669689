"""Writing files so that none is ever half written, replaces an input or smuggles in a formula."""

import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsad.errors import TsadError, writing
from tsad.io.object_store import ObjectPath, as_path

PathLike = str | os.PathLike[str]

# Text that a spreadsheet would run. Leading apostrophes count, so that escaping can be undone exactly.
_FORMULA = r"'*(?:[\t\r\n]|\s*[=+\-@])"
_ESCAPED = re.compile(f"'{_FORMULA}")


def check_local(output: PathLike) -> None:
    """Refuse an output in an object store, where nothing can be locked or renamed."""
    if isinstance(path := as_path(output), ObjectPath):
        raise TsadError(f"{path}: tsad writes only to a file system; write there, and copy it to the store")


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a path that cannot or must not be written. Call this before long work."""
    check_local(path)
    path = Path(path)
    if path.is_dir():
        raise TsadError(f"{path} is a folder; give the name of a file to write")
    if path.exists():
        if not path.is_file():
            raise TsadError(f"{path} is not an ordinary file; give the name of a file to write")
        if any(Path(each).exists() and path.samefile(each) for each in inputs):
            raise TsadError(f"{path} is an input, and would be overwritten; choose another output")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise TsadError(f"cannot write {path}, since {folder} is not a folder; choose another output")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise TsadError(f"cannot write {path}, since {folder} is read-only; choose another output")


def table_format(path: PathLike) -> str:
    """Whether a path asks for "csv" or "parquet"."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise TsadError(f"{path}: a table is written as .csv or .parquet; end the name in one of them")
    return suffix[1:]


@contextmanager
def atomic(path: PathLike, *, inputs: Iterable[PathLike] = (), durable: bool = True) -> Iterator[Path]:
    """Yield a hidden path beside `path`, with the same suffix, that replaces it if all goes well.

    A file need not be `durable` if its reader checks it, and can do without it.
    """
    path = Path(path)
    check_output(path, inputs)
    temporary = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(6)}.partial{path.suffix}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if durable:  # renamed before it is on the disk, it could be found empty after a power cut
                with temporary.open("rb+", buffering=0) as written:
                    os.fsync(written.fileno())
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_durably(contents: Mapping[Path, memoryview]) -> None:
    """Write a few hidden files, which may be renamed into place once this returns.

    All are written before the first is synced, so that the file system commits them together.
    """
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("xb", buffering=0)) for path in contents]
        for file, content in zip(files, contents.values(), strict=True):
            while content:
                content = content[file.write(content) :]
            start_writing(file)
        for file in files:
            os.fsync(file.fileno())


def start_writing(file: BinaryIO) -> None:
    """Send what a file holds so far on its way to the disk, so that a later sync has less to wait for."""
    if sys.platform == "linux":
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def write_table(frame: pd.DataFrame, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write a DataFrame, without its index, as CSV or Parquet."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    kind = table_format(path)
    with atomic(path, inputs=inputs) as temporary:
        write_tables([table], table.schema, temporary, kind)


def write_tables(tables: Iterable[pa.Table], schema: pa.Schema, path: Path, kind: str) -> None:
    """Write the pieces of one table, holding only one of them at a time."""
    with path.open("wb") as file:
        if kind == "parquet":
            repeating = [
                each.name for each in schema if each.type == "i1" or not pa.types.is_primitive(each.type)
            ]
            with pq.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
                for table in tables:
                    writer.write_table(table)
        else:
            write_csv(schema.empty_table(), file, header=True)
            for table in tables:
                write_csv(table, file, header=False)


def write_csv(table: pa.Table, file: BinaryIO, *, header: bool) -> None:
    """Add a table's lines to an open file."""
    if header:
        _write_lines([_csv_text(pa.array([name], pa.string())) for name in table.column_names], file)
    for batch in table.to_batches(65_536):
        _write_lines([_csv_cells(column) for column in batch.columns], file)


def unescape(text: str) -> str:
    """Text as it was before it was written to CSV."""
    return text[1:] if _ESCAPED.match(text) else text


def _write_lines(columns: list[pa.Array], file: BinaryIO) -> None:
    if columns and len(columns[0]):
        lines = pc.binary_join_element_wise(*columns, ",", null_handling="replace")
        file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
        file.write(b"\n")


def _csv_cells(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _csv_cells(column.dictionary).take(column.indices)
    if pa.types.is_timestamp(kind):
        return _csv_times(column)
    if pa.types.is_duration(kind) or pa.types.is_nested(kind):
        column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
    text = column.cast(pa.string())
    return text if pa.types.is_primitive(column.type) else _csv_text(text)


def _csv_times(column: pa.Array) -> pa.Array:
    """ISO times with no more decimals than they need."""
    try:
        text = column.cast(pa.timestamp("s", column.type.tz)).cast(pa.string())
    except pa.ArrowInvalid:
        text = column.cast(pa.string())
        text = pc.replace_substring_regex(text, r"(\.(?:\d{3})+?)(?:000)+($|[Z+-])", r"\1\2")
    if column.type.tz:
        return pc.replace_substring_regex(text, r"([+-]\d\d)(\d\d)$", r"\1:\2")
    return text


def _csv_text(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, f"^({_FORMULA})", r"'\1", max_replacements=1)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, '[",;\t\r\n]'), quoted, text)
