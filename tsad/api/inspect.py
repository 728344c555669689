"""Showing how data is read, or what a model holds."""

import os
from collections import deque
from pathlib import Path
from typing import Any, Unpack

from tsad.errors import TsadError
from tsad.io.formats.detection import starts_like_model
from tsad.io.opening import Data, open_recordings
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import atomic, table_format, write_tables
from tsad.report.summary import Summary, clean_rows, clean_schema


def inspect(
    data: Data, *, out: str | os.PathLike[str] | None = None, **reading: Unpack[ReadArguments]
) -> dict[str, Any]:
    """Read data as every other function would, and say what was understood. For a model file, describe it.

    Args:
        data: A file, folder or pattern, a DataFrame, an array, or a list of those.
        out: A .csv or .parquet file for the clean table: the time and the channels, in time order.
        **reading: The keywords below. Every function that reads data takes them, and works out from the data
            whatever is not given.

    Keyword Args:
        time: The time column; "DATE,TIME" for two; "none" if there is none.
        columns: Use only these channels.
        ignore: Leave these columns out.
        inputs: Columns such as load or weather, which explain the others and are never a fault themselves.
        missing: A value that means no reading, such as -9999, or "flow=0" for one channel; or a list.
        convert: Units to convert, such as "pressure=psi:bar", or a list. With "none", a model takes readings
            as they are even if they seem to be in another unit.
        label: The column that marks anomalous rows.
        labels: The periods of known anomalies: a file or DataFrame of starts and ends, or a list of pairs.
        exclude: Periods, in the same forms, to neither train on nor score.
        start, end: Drop the rows before and after these times. A bare date includes its day.
        running: A column that is 0, false or off while the machine is stopped.
        series: The column that tells the assets of a fleet apart, or "folder".
        continuous: Join the files of a series in time order.
        resample: Average the rows onto a grid, such as "1min".
        max_gap: The longest pause that a window may span, such as "6h"; 20 steps by default.
        tag: The columns that name the channels of a table with a row for each reading, or "none".
        date_order: "dmy", "mdy" or "ymd", for a date such as 01/02/03.
        time_format: A strptime pattern; or for numbers "s", "ms", "us", "ns", "excel" or "number".
        zone: The data's time zone, such as "Europe/Berlin". Times that carry none are in it.
        decimal: The decimal mark, "." or ",".
        delimiter: What separates fields: a character, "tab" or "space".
        header: The line of the column names, from 1; 0 for none.
        sheet: The sheet of a workbook, or a group or array of an instrument file.
        encoding: The text encoding, such as "cp1251".

    Returns:
        Plain values, ready for JSON. For data, the keys include `rows`, `channels`, `time_column`, `start`,
        `end`, `step_seconds`, `gaps`, `missing`, `sensor_faults`, `left_out` and `dialect`. For a model,
        they are those of `Model.describe`.

    Example:
        >>> found = tsad.inspect(tsad.generate(rows=100, channels=3), ignore=["flow"])
        >>> found["rows"], found["channels"], found["step_seconds"]
        (100, ['temperature', 'pressure'], 1.0)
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
