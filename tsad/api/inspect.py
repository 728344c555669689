"""Showing how data is read, or what a model holds."""

import os
from collections import deque
from pathlib import Path
from typing import Any, Unpack

from tsad.errors import TsadError
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import atomic, table_format, write_tables
from tsad.io.reading.formats import starts_like_model
from tsad.io.recording import Data, open_recordings
from tsad.io.summary import Summary, clean_rows, clean_schema


def inspect(
    data: Data, *, out: str | os.PathLike[str] | None = None, **reading: Unpack[ReadArguments]
) -> dict[str, Any]:
    """Read data as every other function would, and say what was understood. For a model file, describe it.

    Args:
        data: A file, folder or pattern, a DataFrame, an array, or a list of those.
        out: A .csv or .parquet file for the clean table: the time and the channels, in time order.
        **reading: How to read the data, such as `time="Date"` or `missing=-9999`.

    Returns:
        Plain values, ready for JSON. For data, the keys include `rows`, `channels`, `time_column`, `start`,
        `end`, `step_seconds`, `gaps`, `missing`, `sensor_faults`, `left_out` and `dialect`.
    """
    options = ReadOptions.of(**reading)
    if (path := model_path(data, out)) is not None:
        from tsad.api.model import load  # which brings torch

        return dict(load(path).describe())
    kind = None if out is None else table_format(out)
    recordings = open_recordings(data, options)
    summary = Summary(recordings)
    if out is None or kind is None:
        deque(summary.read(), maxlen=0)
    else:
        schema = clean_schema(recordings)
        inputs = [*options.files, *(str(each) for recording in recordings for each in recording.paths)]
        with atomic(out, inputs=inputs) as temporary:
            write_tables((clean_rows(chunk, schema) for chunk in summary.read()), schema, temporary, kind)
    return summary.as_dict()


def model_path(data: Data, out: object) -> Path | None:
    """The file, if `data` is one model file. This is told without loading torch."""
    if isinstance(data, list | tuple) and len(data) == 1:
        data = data[0]
    if not isinstance(data, str | os.PathLike) or not (path := Path(data)).is_file():
        return None
    with path.open("rb") as file:
        if path.suffix.lower() != ".tsad" and not starts_like_model(file.read(16)):
            return None
    if out is not None:
        raise TsadError(f"{path} is a model, which has no table for --out to write; drop --out")
    return path
