"""Sources whose columns have types already: Parquet, DataFrames and arrays."""

import copy
import os
import threading
from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from itertools import accumulate, islice, pairwise, starmap
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsad.errors import TsadError
from tsad.io.damage import check_expansion, refusing_damage
from tsad.io.formats.strips import side_by_side
from tsad.io.notes import Tally
from tsad.io.object_store import ObjectPath
from tsad.io.overlap import ahead
from tsad.io.source import SAMPLE_ROWS, Block, Source, Wanted, block_rows, from_objects, is_text, simplified

_SMALL_VALUES, _SMALL_BYTES = 1 << 18, 4 << 20
_ENOUGH_ROWS, _ENOUGH_VALUES = 8192, 600_000
_WIDE, _STRIP, _MOST_UNSTRIPPED = 64, 16, 2_000_000  # columns, columns, and values in a row group
_KEPT = threading.local()


class ColumnarSource(Source):
    """A source that can read any number of rows as cheaply as a block."""

    @abstractmethod
    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]: ...

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        """Several blocks are held at once, and beyond some thousand rows a larger one is no faster."""
        enough = max(_ENOUGH_ROWS, _ENOUGH_VALUES // max(1, len(wanted)))
        return self._read(list(wanted), min(block_rows(3 * len(wanted)), enough))

    def sample(self) -> tuple[Block, bool]:
        with closing(self._read(range(len(self.columns)), SAMPLE_ROWS)) as blocks:
            block = first = next(blocks, {})
            while block and all(cells.null_count == len(cells) for cells in block.values()):
                block = next(blocks, {})
        block = block or first
        return block, not block or len(block[0]) == self.estimated_rows


class ArrowFile(ColumnarSource):
    """What Parquet and Feather share."""

    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path

    def _describe(self, schema: pa.Schema, kind: str) -> None:
        self._stored = schema.names
        self.set_columns(schema.names, len(schema))
        self.dialect = {"format": kind}
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index_columns = tuple(at for at, name in enumerate(schema.names) if name in index)

    def _block(self, stored: dict[int, Any]) -> Block:
        """A text that is stored once may stand in every row, so it is measured before it is copied."""
        coded = [cells for cells in stored.values() if pa.types.is_dictionary(cells.type)]
        parts = (part for cells in coded for part in getattr(cells, "chunks", [cells]))
        check_expansion(self._path, sum(map(_text_bytes, parts)), "bytes of text")
        return {index: simplified(cells) for index, cells in stored.items()}


class ParquetSource(ArrowFile):
    """Pages are read through a small buffer, so that a huge row group needs no more memory than a small."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with opened(self._path) as file:
            parquet = _parquet(file)
            _check_size(path, parquet)
            self._describe(parquet.schema_arrow, "Parquet")
            self.estimated_rows = self._end_row = parquet.metadata.num_rows
            if _is_small(parquet.metadata):
                self._keep(parquet)

    def _keep(self, parquet: pq.ParquetFile) -> None:
        """Opening a small file takes longer than reading it, so the latest is kept for the passes to come."""
        with suppress(OSError, pa.ArrowException):  # which matters only in a column that is read
            columns = parquet.read(use_threads=False).columns
            _KEPT.source, _KEPT.block = self, self._block(dict(enumerate(columns)))

    def within(self, rows: range) -> Self:
        """A source of these rows only, which passes over the row groups before them."""
        part = copy.copy(self)
        part.first_row, part._end_row = rows.start, rows.stop
        return part

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        if getattr(_KEPT, "source", None) is self:
            block = _KEPT.block
            for start in range(0, self._end_row, rows):
                yield {index: block[index].slice(start, rows) for index in columns}
            return
        names = [self._stored[index] for index in columns]
        by_name = len(set(self._stored)) == len(self._stored) and not any("." in name for name in names)
        with opened(self._path) as file:
            parquet = _parquet(file, 1 << 20 if isinstance(self._path, ObjectPath) else 1 << 16)
            threads = parquet.metadata.num_rows > 20_000 and pa.cpu_count() > 1
            keys = names if by_name else columns
            longest = max(
                (parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)), default=0
            )
            if by_name and len(names) > _WIDE and len(names) * longest > _MOST_UNSTRIPPED:
                batches = self._in_strips(parquet, rows, names, threads)
            else:
                batches = self._batches(parquet, rows, names if by_name else None, threads)
            is_early = threads and pa.cpu_count() > 2 and rows != SAMPLE_ROWS  # with cores to spare
            with ahead(batches) if is_early else nullcontext(batches) as coming:
                for batch in coming:
                    yield self._block(dict(zip(columns, map(batch.column, keys), strict=True)))

    def _in_strips(
        self, parquet: pq.ParquetFile, rows: int, names: list[str], threads: bool
    ) -> Iterator[pa.RecordBatch]:
        """Arrow holds up to 3 MB for each column that it reads, so a row group is read by a few at a time."""
        ends = accumulate(parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups))
        cuts = {*ends, self.first_row + rows * (rows == SAMPLE_ROWS)}  # a sample is often all that is read
        inner = sorted(each for each in cuts if self.first_row < each < self._end_row)
        strips = [names[at : at + _STRIP] for at in range(0, len(names), _STRIP)]
        for part in map(self.within, starmap(range, pairwise([self.first_row, *inner, self._end_row]))):
            yield from side_by_side(part._batches(parquet, rows, strip, threads) for strip in strips)

    def _batches(
        self, parquet: pq.ParquetFile, rows: int, names: list[str] | None, threads: bool
    ) -> Iterator[pa.RecordBatch]:
        group, at, count = 0, 0, parquet.num_row_groups
        while group < count and at + (size := parquet.metadata.row_group(group).num_rows) <= self.first_row:
            group, at = group + 1, at + size
        for batch in parquet.iter_batches(rows, range(group, count), names, threads) if group < count else ():
            if at + len(batch) > self.first_row:
                yield batch[max(0, self.first_row - at) : self._end_row - at]
            if (at := at + len(batch)) >= self._end_row:
                return


class FrameSource(ColumnarSource):
    """A DataFrame. Its index counts among the columns if it has a name or holds times."""

    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        self.name, self.dialect, self.estimated_rows = name, {"format": "DataFrame"}, len(frame)
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iuf"]
        self._series = [column for _, column in frame.items()] + [pd.Series(level) for level in levels]
        self.index_columns = tuple(range(frame.shape[1], len(self._series)))
        names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.columns]
        numbered = names == [str(number) for number in range(len(names))]
        names += ["index" if level.name is None else str(level.name) for level in levels]
        self.set_columns(names, len(names))
        self.named = not numbered

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        for start in range(0, self.estimated_rows or 0, rows):
            yield {index: _from_pandas(self._series[index].iloc[start : start + rows]) for index in columns}


class ArraySource(ColumnarSource):
    """An array of rows by channels, in memory or in a .npy file."""

    def __init__(self, array: np.ndarray | Path, name: str) -> None:
        self.name, self._array = name, array
        self.dialect = {"format": "npy" if isinstance(array, Path) else "array"}
        values = self._load()
        if values.ndim not in (1, 2) or (values.dtype.names and values.ndim == 2) or values.dtype.kind == "c":
            raise TsadError(
                f"{name}: expected real numbers as (rows,) or (rows, channels), "
                f"not {values.dtype} of shape {values.shape}; reshape or convert it"
            )
        self.estimated_rows = len(values)
        fields = values.dtype.names
        self.set_columns(fields, len(fields) if fields else values.shape[1] if values.ndim == 2 else 1)

    def _load(self) -> np.ndarray:
        if not isinstance(self._array, Path):
            return self._array
        with refusing_damage(self.name):
            return np.load(self._array, mmap_mode="r", allow_pickle=False)

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        for start in range(0, self.estimated_rows or 0, rows):
            part = self._load()[start : start + rows]  # mapped anew, so that pages already read are let go
            if fields := part.dtype.names:
                yield {index: from_numpy(part[fields[index]]) for index in columns}
            else:
                yield {index: from_numpy(part[:, index] if part.ndim == 2 else part) for index in columns}


def small_table(path: Path) -> pa.Table | None:
    """All of a Parquet file, fetched in one request, unless it is large, damaged or of another format."""
    with suppress(TsadError), opened(path) as file:
        if file.size() <= _SMALL_BYTES:
            parquet = _parquet(pa.BufferReader(file.read_buffer()))
            if _is_small(parquet.metadata):
                return parquet.read(use_threads=False)
    return None


@contextmanager
def opened(path: Path) -> Iterator[pa.NativeFile]:
    with refusing_damage(path):
        is_remote = isinstance(path, ObjectPath)  # whose own buffer spares a request for each small page
        with pa.PythonFile(path.open("rb"), "r") if is_remote else pa.OSFile(os.fsencode(path)) as file:
            yield file


def _parquet(file: pa.NativeFile, buffer: int = 0) -> pq.ParquetFile:
    """Checksums are verified where the writer left any, and text in a dictionary stays there."""
    settings = {"pre_buffer": False, "buffer_size": buffer, "page_checksum_verification": True}
    parquet = pq.ParquetFile(file, **settings)
    texts = [at for at, column in enumerate(parquet.schema) if column.physical_type == "BYTE_ARRAY"]
    coded = [at for at in texts if _has_dictionary(_column_chunks(parquet.metadata, at))]
    if not coded:
        return parquet
    return pq.ParquetFile(file, metadata=parquet.metadata, read_dictionary=coded, **settings)


def _column_chunks(metadata: pq.FileMetaData, column: int) -> list[pq.ColumnChunkMetaData]:
    return [metadata.row_group(group).column(column) for group in range(metadata.num_row_groups)]


def _has_dictionary(chunks: list[pq.ColumnChunkMetaData]) -> bool:
    """Arrow cannot keep one for a column that is partly stored as differences."""
    encodings = " ".join(encoding for chunk in chunks for encoding in chunk.encodings)
    return "DICTIONARY" in encodings and "DELTA" not in encodings


def _text_bytes(cells: pa.DictionaryArray) -> int:
    words = simplified(cells.dictionary)
    return pc.sum(pc.binary_length(words).take(cells.indices), min_count=0).as_py() if is_text(words) else 0


def _check_size(path: Path, parquet: pq.ParquetFile) -> None:
    """Constant numbers may well shrink further than text, so they are counted and not measured.

    Texts that are stored as differences from the one before are judged by the first few.
    """
    metadata = parquet.metadata
    columns = enumerate(metadata.schema)
    odd = [at for at, each in columns if each.max_repetition_level or "BYTE" in each.physical_type]
    chunks = [chunk for at in odd for chunk in _column_chunks(metadata, at)]
    check_expansion(path, sum(chunk.total_uncompressed_size for chunk in chunks), "bytes of text")
    values = metadata.num_rows * (metadata.num_columns - len(odd)) + sum(each.num_values for each in chunks)
    check_expansion(path, values, "values")
    shared = {chunk.path_in_schema for chunk in chunks if "DELTA_BYTE_ARRAY" in chunk.encodings}
    for first in islice(parquet.iter_batches(32, columns=list(shared)), 1) if shared else ():
        check_expansion(path, first.nbytes * metadata.num_rows // len(first), "bytes of text")


def _is_small(metadata: pq.FileMetaData) -> bool:
    sizes = (metadata.row_group(each).total_byte_size for each in range(metadata.num_row_groups))
    return metadata.num_rows * metadata.num_columns <= _SMALL_VALUES and sum(sizes) <= _SMALL_BYTES


def from_numpy(cells: Any) -> pa.Array:
    if cells.ndim == 1 and cells.dtype.kind in "iubf":
        kind = np.float64 if cells.dtype.itemsize > 8 else cells.dtype.newbyteorder("=")
        return simplified(pa.array(cells.astype(kind)))
    if cells.ndim == 1 and cells.dtype.kind in "mM":
        return _from_pandas(pd.Series(cells))
    objects = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in cells.tolist()]
    return from_objects(objects)


def _from_pandas(cells: pd.Series) -> pa.Array:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype != object:
        with suppress(pa.ArrowException, TypeError):
            return simplified(pa.array(cells))
    return from_objects(cells.tolist())
