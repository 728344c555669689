"""Recognising result files, and reading them back."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.errors import TsadError
from tsad.io.object_store import as_path
from tsad.io.output import PathLike, unescape

MARKER = "tsad.result"
"""The key in a Parquet schema that marks a result. Its value is the format's version."""

_MOST_FOOTER = 1 << 20
_CSV_HEADER = re.compile(rb"(series,)?(time|row),score,anomaly,top_channel(,reason)?(\r?\n|,member\.)")


def is_result(path: PathLike) -> bool:
    """Whether tsad wrote this file as scores, so that it must not be taken for an input."""
    try:
        with as_path(path).open("rb") as file:
            if (start := file.read(128)).startswith(b"PAR1"):
                return _footer_mentions(file, MARKER) and MARKER.encode() in (
                    pq.read_schema(file).metadata or {}
                )
    except (OSError, ValueError, pa.ArrowException):
        return False
    return _CSV_HEADER.match(start) is not None


def result_metadata(path: PathLike) -> dict[str, str]:
    """What was stored beside the scores. CSV has no room for it, and gives nothing."""
    if not _is_parquet(path):
        next(read_results(path, rows=1), None)
        return {}
    with _as_scores(path), Path(path).open("rb") as file:
        schema = pq.read_schema(file)
    _check_columns(path, schema.names)
    stored = {key.decode(): value.decode(errors="replace") for key, value in (schema.metadata or {}).items()}
    return {key: value for key, value in stored.items() if key not in (MARKER, "pandas")}


def read_results(path: PathLike, rows: int = 262_144) -> Iterator[pd.DataFrame]:
    """A result's rows in file order, at most `rows` at a time. Only a `score` column is required."""
    with _as_scores(path):
        yield from _parquet_frames(path, rows) if _is_parquet(path) else _csv_frames(path, rows)


def _footer_mentions(file: BinaryIO, text: str) -> bool:
    """A Parquet file ends in its footer, the footer's length and a mark. Searching it beats parsing it."""
    end = file.seek(-8, os.SEEK_END)
    length = min(int.from_bytes(file.read(4), "little"), end, _MOST_FOOTER)
    file.seek(end - length)
    return length == _MOST_FOOTER or text.encode() in file.read(length)


def _parquet_frames(path: PathLike, rows: int) -> Iterator[pd.DataFrame]:
    with Path(path).open("rb") as raw, pq.ParquetFile(raw, pre_buffer=False) as file:
        _check_columns(path, file.schema_arrow.names)
        for batch in file.iter_batches(rows):
            yield batch.to_pandas().astype({"score": float})


def _csv_frames(path: PathLike, rows: int) -> Iterator[pd.DataFrame]:
    _check_columns(path, list(pd.read_csv(path, nrows=0).columns))
    zone = None
    kinds = dict.fromkeys(("series", "top_channel", "reason"), str) | {"score": float}
    blanks = {name: [""] for name in (*kinds, "time")} | {"score": ["", "nan", "NaN"]}  # a channel may be NA
    with pd.read_csv(path, chunksize=rows, dtype=kinds, keep_default_na=False, na_values=blanks) as frames:
        for frame in frames:
            for name in {"series", "top_channel"}.intersection(frame.columns):
                escaped = {text: unescape(text) for text in frame[name].dropna().unique() if text[0] == "'"}
                frame[name] = frame[name].replace(escaped)
            if "time" in frame and len(frame):
                if pd.api.types.is_numeric_dtype(frame["time"]):
                    frame["time"] = frame["time"].astype(float)
                else:
                    zone = zone or pd.Timestamp(frame["time"].bfill().iloc[0]).tz
                    time = pd.to_datetime(frame["time"], format="ISO8601", utc=zone is not None)
                    frame["time"] = (time.dt.tz_convert(zone) if zone else time).dt.as_unit("ns")
            yield frame


def _is_parquet(path: PathLike) -> bool:
    if not Path(path).is_file():
        problem = "is a folder; name one result file in it" if Path(path).is_dir() else "does not exist"
        raise TsadError(f"{path} {problem}")
    with Path(path).open("rb") as file:
        return file.read(4) == b"PAR1"


def _check_columns(path: PathLike, names: list[str]) -> None:
    if "score" not in names:
        raise TsadError(f"{path} has no 'score' column; give a file written by `tsad score` or `tsad detect`")


@contextmanager
def _as_scores(path: PathLike) -> Iterator[None]:
    try:
        yield
    except TsadError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        problem = f"cannot be read as scores ({' '.join(str(error).split())[:120]})"
        raise TsadError(f"{path} {problem}; give a file written by `tsad score`") from None
