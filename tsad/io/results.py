"""Result tables: one for each input row, in the input's own order."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.io.chunk import Reason, Scored
from tsad.io.output import PathLike, atomic, parquet_writer, table_format, write_tables
from tsad.io.plan import ReadPlan
from tsad.io.reading.rows import SOURCE_SHIFT
from tsad.io.result_files import MARKER

_GROUP_ROWS = 1 << 18
"""Rows held in memory at once, both for a Parquet row group and for sorting."""
_REASONS = pa.array([reason.name.lower() for reason in Reason])


@dataclass(frozen=True)
class Columns:
    """What a result says of each row, beyond its score and flag."""

    channels: Sequence[str]
    """The names behind `Scored.top_channel`."""
    reason: bool = False
    details: tuple[str, ...] = ()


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
        self._schema = result_schema(plan, columns).with_metadata({**metadata, MARKER: "1"})
        self._pending: list[Scored] = []
        self._pending_rows = 0
        self._draft: pq.ParquetWriter | None = None
        self._last_place = -1
        self._in_order = True

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._temporary = stack.enter_context(self._target)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is not None:
            self._cleanup.__exit__(kind, error, trace)
            return
        with self._cleanup:
            self._finish()

    def write(self, scored: Scored) -> None:
        """Add the rows of one chunk."""
        self._pending.append(scored)
        self._pending_rows += len(scored.chunk)
        if self._pending_rows >= _GROUP_ROWS:
            self._flush()

    def _flush(self) -> None:
        if self._draft is None:
            self._folder = self._cleanup.enter_context(_scratch(self._temporary.parent))
            self._places = self._cleanup.enter_context((self._folder / "places").open("w+b"))
            self._draft_file = self._cleanup.enter_context(self._temporary.open("wb"))
            self._draft = self._cleanup.enter_context(parquet_writer(self._draft_file, self._schema))
        table, places = _sorted_table(self._pending, self._schema, self._columns)
        self._pending, self._pending_rows = [], 0
        if len(places):
            self._in_order &= bool(places[0] >= self._last_place)
            self._last_place = places[-1]
            self._draft.write_table(table, row_group_size=len(table))
            consecutive = (np.diff(places) == 1).all()
            np.save(self._places, places[:1] if consecutive else places)

    def _finish(self) -> None:
        if self._draft is None:
            table, _ = _sorted_table(self._pending, self._schema, self._columns)
            write_tables([table], self._schema, self._temporary, self._kind)
            return
        self._flush()
        self._draft.close()
        self._draft_file.close()
        if self._in_order and self._kind == "parquet":
            return
        with pq.ParquetFile(self._temporary.replace(self._folder / "draft")) as draft:
            tables: Iterable[pa.Table] = map(draft.read_row_group, range(draft.num_row_groups))
            if not self._in_order:
                tables = _sorted_on_disk(tables, self._places, self._folder)
            write_tables(tables, self._schema, self._temporary, self._kind)


def results_frame(scored: Iterable[Scored], plan: ReadPlan, columns: Columns) -> pd.DataFrame:
    """The table that `ResultWriter` would write, in memory."""
    table, _ = _sorted_table(list(scored), result_schema(plan, columns), columns)
    return table.to_pandas()


def result_schema(plan: ReadPlan, columns: Columns) -> pa.Schema:
    """The columns of a recording's result."""
    series = [("series", pa.string())] if plan.fleet else []
    result = [("score", pa.float64()), ("anomaly", pa.int8()), ("top_channel", pa.string())]
    result += [("reason", pa.string())] * columns.reason + [(name, pa.float64()) for name in columns.details]
    return pa.schema([*series, position_field(plan), *result])


def position_field(plan: ReadPlan) -> pa.Field:
    """The column that says where a row is: its time if it has one, or else its number."""
    if plan.clock is None:
        return pa.field("row", pa.int64())
    return pa.field("time", pa.timestamp("ns", plan.zone) if plan.clock == "dates" else pa.float64())


def _sorted_table(parts: list[Scored], schema: pa.Schema, wanted: Columns) -> tuple[pa.Table, np.ndarray]:
    """Scored rows in their source's order, and the place of each."""
    if not parts:
        return schema.empty_table(), np.empty(0, np.int64)
    chunks = [part.chunk for part in parts]
    places = np.concatenate(
        [chunk.rows.astype(np.int64) + (chunk.source << SOURCE_SHIFT) for chunk in chunks]
    )
    top = np.concatenate([part.top_channel for part in parts]).astype(np.int32)
    position = [chunk.rows if chunk.time is None or "row" in schema.names else chunk.time for chunk in chunks]
    columns = [
        pa.array(np.concatenate(position)),
        pa.array(np.concatenate([part.score for part in parts]), from_pandas=True),
        pa.array(np.concatenate([part.anomaly for part in parts]).astype(np.int8)),
        pa.array(wanted.channels, pa.string()).take(pa.array(top, mask=top < 0)),
    ]
    if wanted.reason:
        reasons = np.concatenate([part.reasons() for part in parts])
        columns.append(_REASONS.take(pa.array(reasons, mask=reasons == Reason.NONE)))
    if width := len(wanted.details):
        details = np.concatenate([part.details_of(width) for part in parts])
        columns += [pa.array(np.ascontiguousarray(each), from_pandas=True) for each in details.T]
    if "series" in schema.names:
        owners = np.repeat(np.arange(len(chunks)), [len(chunk) for chunk in chunks])
        columns.insert(0, pa.array([chunk.series for chunk in chunks], pa.string()).take(owners))
    table = pa.Table.from_arrays(columns, schema=schema)
    if (places[1:] >= places[:-1]).all():
        return table, places
    order = np.argsort(places, kind="stable")
    return table.take(order), places[order]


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


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=parent) as folder:
        yield Path(folder)
