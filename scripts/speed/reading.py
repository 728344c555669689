"""Reading speed: clean CSV against `pyarrow.csv`, growth with size, and the cost of a small file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from speed.timing import best_seconds
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions

ROWS = 200_000
CHANNELS = 8
SMALL_FILES = 200
SMALL_ROWS = 2000


def _table(rows: int) -> pa.Table:
    values = np.random.default_rng(0).normal(50, 10, (CHANNELS, rows)).round(4)
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(rows)
    return pa.table({"time": times} | {f"channel_{number}": column for number, column in enumerate(values)})


def _read(path: Path, expected_rows: int) -> None:
    recordings = open_recordings(path, ReadOptions())
    rows = sum(len(chunk) for recording in recordings for chunk in recording.chunks())
    if rows != expected_rows:
        raise AssertionError(f"read {rows} rows of {expected_rows}")


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, large = folder / "small.csv", folder / "large.csv"
        pyarrow.csv.write_csv(_table(ROWS), small)
        pyarrow.csv.write_csv(_table(10 * ROWS), large)
        short, long, arrow = best_seconds(
            partial(_read, small, ROWS),
            partial(_read, large, 10 * ROWS),
            partial(pyarrow.csv.read_csv, large),
            repeats=5,
        )
        print(f"Clean CSV of {10 * ROWS:,} rows and {CHANNELS} channels: {10 * ROWS / long:,.0f} rows/s")
        print(f"  {long / arrow:.2f} times as long as pyarrow.csv (target: at most 1.5)")
        print(f"  {long / short:.1f} times as long as a tenth of the rows (linear: 10)")
        for kind, write in (("csv", pyarrow.csv.write_csv), ("parquet", pyarrow.parquet.write_table)):
            (folder / kind).mkdir()
            for number in range(SMALL_FILES):
                write(_table(SMALL_ROWS), folder / kind / f"{number}.{kind}")
            (seconds,) = best_seconds(partial(_read, folder / kind, SMALL_FILES * SMALL_ROWS), repeats=2)
            print(f"Small .{kind} files of {SMALL_ROWS:,} rows: {1000 * seconds / SMALL_FILES:.1f} ms each")


if __name__ == "__main__":
    run()
