"""Opening data as recordings, which yield chunks."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tsad.data.chunk import Chunk
from tsad.data.files import InputFile as InputFile
from tsad.data.files import find_files as find_files
from tsad.data.options import ReadOptions
from tsad.data.plan import ReadPlan as ReadPlan
from tsad.errors import TsadError

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | Sequence[Any]


class Recording:
    """One file or frame."""

    def __init__(self, item: Any, options: ReadOptions, channels: Sequence[str] | None) -> None:
        self.paths = (Path(item),) if isinstance(item, str | os.PathLike) else ()
        self.name = str(self.paths[0]) if self.paths else "the data"
        if self.paths and self.name.endswith(".parquet"):
            item = pd.read_parquet(self.name)
        elif self.paths:
            with self.paths[0].open() as file:
                item = pd.read_csv(self.name, sep=";" if ";" in file.readline() else ",")
        frame = pd.DataFrame(item).rename(columns=str)
        if isinstance(frame.index, pd.DatetimeIndex):
            frame = frame.reset_index(names="time")
        time = options.time or next((c for c in frame if c in ("time", "datetime", "timestamp")), None)
        self._time = pd.to_datetime(frame[time]).to_numpy("datetime64[ns]") if time else None
        self._label = frame[options.label].to_numpy() != 0 if options.label else None
        self._series = frame[options.series].astype(str).to_numpy() if options.series else None
        other = {time, options.label, options.series, "label", "anomaly", "changepoint", *options.ignore}
        names = list(
            channels or options.columns or [c for c in frame.select_dtypes("number") if c not in other]
        )
        if absent := [name for name in names if name not in frame]:
            raise TsadError(f"{self.name}: no column {absent[0]!r}")
        self._values = np.ascontiguousarray(frame[names].replace([np.inf, -np.inf], np.nan).to_numpy(float))
        step = (
            None if self._time is None else float(np.median(np.diff(self._time[:1000]).astype(float))) / 1e9
        )
        self.estimated_rows: int | None = len(frame)
        clock = "dates" if time else None
        self.plan = ReadPlan(tuple(names), time, clock, step, None, bool(options.series), bool(options.label))

    def chunks(self, rows: int = 65_536) -> Iterator[Chunk]:
        for name in [None] if self._series is None else dict.fromkeys(self._series):
            at = np.arange(len(self._values)) if name is None else np.flatnonzero(self._series == name)
            time, label = (None if each is None else each[at] for each in (self._time, self._label))
            whole = Chunk(self._values[at], at, 0, time, label, name)
            yield from (whole[start : start + rows] for start in range(0, len(whole), rows))


def open_recording(
    files: Any, options: ReadOptions, *, channels: Sequence[str] | None = None, step: float | None = None
) -> Recording:
    return Recording(files[0] if isinstance(files, list | tuple) else files, options, channels)


def open_recordings(
    data: Data, options: ReadOptions, *, channels: Sequence[str] | None = None, step: float | None = None
) -> list[Recording]:
    many = isinstance(data, list | tuple) and not isinstance(data[0], int | float)
    items: list[Any] = []
    for item in data if many else [data]:
        items += find_files(item) if isinstance(item, str | os.PathLike) else [item]
    return [Recording(item, options, channels) for item in items]
