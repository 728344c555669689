"""Scored rows as Arrow tables, and those as Parquet."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.io.arrays import concatenated
from tsad.io.chunk import Reason, Scored, untimed_rows
from tsad.io.plan import ReadPlan
from tsad.io.results.files import MARKER
from tsad.io.rows import SOURCE_SHIFT

_REASONS = pa.array([reason.name.lower() for reason in Reason])
_CODED = pa.dictionary(pa.int32(), pa.string())
_SELDOM_ALIKE = ("time", "row", "score")
"""Compressing these would save a quarter of their size, and take three times as long as writing them.

Delta encoding would shrink times for nothing, but fastparquet reads wrong ones from it.
"""


@dataclass(frozen=True)
class Columns:
    """What a result says of each row, beyond its score and flag."""

    channels: Sequence[str]
    """The names behind `Scored.top_channel`."""
    reason: bool = False
    details: tuple[str, ...] = ()

    @cached_property
    def names(self) -> pa.Array:
        return pa.array(self.channels, pa.string())


def results_frame(scored: Iterable[Scored], plan: ReadPlan, columns: Columns) -> pd.DataFrame:
    """The table that a result file would hold, in memory."""
    schema = result_schema(plan, columns)
    return sorted_table(list(scored), schema, columns)[0].cast(schema).to_pandas()


def parquet_bytes(table: pa.Table, schema: pa.Schema) -> memoryview:
    """The whole file for a table of `sorted_table`."""
    file = pa.BufferOutputStream()
    with coded_writer(file, schema) as writer:
        writer.write_table(table)
        describe(writer, schema)
    return memoryview(file.getvalue())


def marked(schema: pa.Schema, metadata: dict[str, str]) -> pa.Schema:
    """With what is kept beside the rows, and the mark by which a file is known as a result."""
    return schema.with_metadata({**metadata, MARKER: "1"})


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


def sorted_table(parts: list[Scored], schema: pa.Schema, wanted: Columns) -> tuple[pa.Table, np.ndarray]:
    """Scored rows in their source's order, with text as codes in a dictionary; and the place of each."""
    if not parts:
        return _coded(schema).empty_table(), np.empty(0, np.int64)
    chunks, is_timed = [part.chunk for part in parts], "row" not in schema.names
    places = concatenated([chunk.rows for chunk in chunks], dtype=np.int64)
    if any(sources := [chunk.source << SOURCE_SHIFT for chunk in chunks]):
        places = places + np.repeat(sources, list(map(len, chunks)))
    position = [chunk.time if is_timed and chunk.time is not None else chunk.rows for chunk in chunks]
    top = concatenated([part.top_channel for part in parts], dtype=np.int32)
    columns = [
        pa.array(concatenated(position), mask=untimed_rows(chunks)),
        _numbers(concatenated([part.score for part in parts], dtype=float)),
        pa.array(concatenated([part.anomaly for part in parts], dtype=np.int8)),
        _words(top, top >= 0, wanted.names),
    ]
    if wanted.reason:
        reasons = concatenated([part.reasons() for part in parts], dtype=np.int32)
        columns.append(_words(reasons, reasons > 0, _REASONS))
    if width := len(wanted.details):
        details = concatenated([part.details_of(width) for part in parts], dtype=float)
        columns += [_numbers(np.ascontiguousarray(each)) for each in details.T]
    if "series" in schema.names:
        owners = np.repeat(np.arange(len(chunks)), list(map(len, chunks)))
        series = pa.array([chunk.series for chunk in chunks], pa.string())
        columns.insert(0, series.dictionary_encode().take(owners))
    table = pa.Table.from_arrays(columns, schema=_coded(schema))
    if (places[1:] >= places[:-1]).all():
        return table, places
    order = np.argsort(places, kind="stable")
    return table.take(order), places[order]


def coded_writer(file: BinaryIO, schema: pa.Schema) -> pq.ParquetWriter:
    """Takes the tables of `sorted_table`. Call `describe` before it is closed.

    Parquet stores text as codes too, so spelling each row's words out only to look them up again is waste.
    """
    words = [field.name for field in schema if field.type == pa.string()]
    return pq.ParquetWriter(
        file,
        _coded(schema),
        store_schema=False,
        write_batch_size=8192,
        data_page_size=1 << 16,  # which stays in the cache while it is copied
        use_dictionary=words,
        compression={name: "none" if name in _SELDOM_ALIKE else "snappy" for name in schema.names},
        write_statistics=[name for name in schema.names if name not in ("top_channel", "reason")],
    )


def describe(writer: pq.ParquetWriter, schema: pa.Schema) -> None:
    """Make readers take the file of a `coded_writer` to have this schema, and its metadata."""
    writer.add_key_value_metadata({**schema.metadata, b"ARROW:schema": base64.b64encode(schema.serialize())})


def _coded(schema: pa.Schema) -> pa.Schema:
    return pa.schema([field.with_type(_CODED) if field.type == pa.string() else field for field in schema])


def _numbers(values: np.ndarray) -> pa.Array:
    return _where(~np.isnan(values), values, pa.float64())


def _words(codes: np.ndarray, is_known: np.ndarray, words: pa.Array) -> pa.Array:
    return pa.DictionaryArray.from_arrays(_where(is_known, codes, pa.int32()), words, safe=False)


def _where(is_known: np.ndarray, values: np.ndarray, kind: pa.DataType) -> pa.Array:
    """The values, with nulls for the others. Arrow's own conversions go through them one at a time."""
    bits = np.packbits(is_known, bitorder="little")
    return pa.Array.from_buffers(kind, len(values), [pa.py_buffer(bits), pa.py_buffer(values)])
