"""Result files: a row for each input row, in the input's own order."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.io.chunk import Scored
from tsad.io.output import PathLike, atomic, start_writing, table_format, write_tables
from tsad.io.plan import ReadPlan
from tsad.io.results.tables import (
    Columns,
    coded_writer,
    describe,
    marked,
    parquet_bytes,
    result_schema,
    sorted_table,
)

_GROUP_ROWS = 1 << 18
"""Rows held in memory at once, both for a Parquet row group and for sorting."""


class ResultWriter:
    """Writes scored chunks, given in any order, to a CSV or Parquet file that appears only when complete.

    Rows go to a Parquet draft as they come. If they came in order, the draft is the result. Otherwise
    it is dealt into ranges of rows on disk, and each range is sorted alone.
    """

    def __init__(
        self,
        path: PathLike,
        plan: ReadPlan,
        *,
        columns: Columns,
        metadata: dict[str, str],
        inputs: Iterable[PathLike] = (),
    ) -> None:
        self._kind = table_format(path)
        self._target = atomic(path, inputs=inputs)
        self._columns = columns
        self._schema = marked(result_schema(plan, columns), metadata)
        self._pending: list[Scored] = []
        self._pending_rows = 0
        self._draft: pq.ParquetWriter | None = None
        self._last_place = -1
        self._in_order = True

    def __enter__(self) -> Self:
        self._cleanup = ExitStack()
        self._temporary = self._cleanup.enter_context(self._target)
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is not None:
            self._cleanup.__exit__(*failure)
            return
        with self._cleanup:
            self._finish()

    def write(self, scored: Scored) -> None:
        """Add the rows of one chunk."""
        self._pending.append(scored)
        self._pending_rows += len(scored.chunk)
        if self._pending_rows >= _GROUP_ROWS:
            self._flush()

    def add_metadata(self, metadata: dict[str, str]) -> None:
        """Keep what is known only once all rows are written."""
        self._schema = self._schema.with_metadata({**self._schema.metadata, **metadata})

    def _flush(self) -> None:
        if self._draft is None:
            scratch = tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=self._temporary.parent)
            self._folder = Path(self._cleanup.enter_context(scratch))
            self._places = self._cleanup.enter_context((self._folder / "places").open("w+b"))
            self._draft_file = self._cleanup.enter_context(self._temporary.open("wb"))
            self._draft = self._cleanup.enter_context(coded_writer(self._draft_file, self._schema))
        table, places = sorted_table(self._pending, self._schema, self._columns)
        self._pending, self._pending_rows = [], 0
        if len(places):
            self._in_order &= bool(places[0] >= self._last_place)
            self._last_place = places[-1]
            self._draft.write_table(table, row_group_size=len(table))
            if self._in_order and self._kind == "parquet":  # or else the draft is read again
                start_writing(self._draft_file)
            consecutive = places[-1] - places[0] == len(places) - 1 and (places[1:] > places[:-1]).all()
            np.save(self._places, places[:1] if consecutive else places)

    def _write_whole(self, table: pa.Table) -> None:
        if self._kind == "csv":
            write_tables([table], self._schema, self._temporary, self._kind)
        else:
            self._temporary.write_bytes(parquet_bytes(table, self._schema))

    def _finish(self) -> None:
        if self._draft is None:
            self._write_whole(sorted_table(self._pending, self._schema, self._columns)[0])
            return
        self._flush()
        describe(self._draft, self._schema)
        self._draft.close()
        self._draft_file.close()
        if self._in_order and self._kind == "parquet":
            return
        with pq.ParquetFile(self._temporary.replace(self._folder / "draft")) as draft:
            tables: Iterable[pa.Table] = map(draft.read_row_group, range(draft.num_row_groups))
            if not self._in_order:
                tables = _sorted_on_disk(tables, self._places, self._folder)
            write_tables(tables, self._schema, self._temporary, self._kind)


def _sorted_on_disk(tables: Iterable[pa.Table], saved_places: BinaryIO, folder: Path) -> Iterator[pa.Table]:
    saved_places.seek(0)
    ranges = set()
    for table in tables:
        places = np.load(saved_places)
        if len(places) == 1:
            places = places[0] + np.arange(len(table))
        table = table.append_column("place", pa.array(places))
        numbers, starts = np.unique(places // _GROUP_ROWS, return_index=True)
        for number, start, end in zip(numbers, starts, [*starts[1:], len(table)], strict=True):
            ranges.add(int(number))
            with (folder / str(number)).open("ab") as file:
                for batch in table[start:end].to_batches():
                    file.write(batch.serialize())
    for number in sorted(ranges):
        with pa.OSFile(str(folder / str(number))) as file:
            batches = [
                pa.ipc.read_record_batch(each, table.schema)
                for each in pa.ipc.MessageReader.open_stream(file)
            ]
        yield pa.Table.from_batches(batches).sort_by("place").drop_columns("place")
