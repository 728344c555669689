"""The size of a report, and the memory that building it takes, for long and for wide recordings."""

import subprocess
import sys
import tempfile
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_CASES = ((2_000_000, 4), (20_000_000, 4), (500_000, 200))
_FAULTS = 300
# The child reports its own peak: getrusage would count what it inherited from this process.
_BUILD = """
import re, sys, tsad
tsad.write_report(sys.argv[1], data=sys.argv[2], out=sys.argv[3])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def run() -> None:
    print("Reports: under 15 MB, in memory that does not grow with the rows")
    for rows, channels in _CASES:
        size, peak = measure(rows, channels)
        print(
            f"  {rows:>10,} rows of {channels:>3} channels: {size:.1f} MB, built in {peak:,.0f} MB of memory"
        )


def measure(rows: int, channels: int) -> tuple[float, float]:
    """The megabytes of the file, and of the building process at its peak."""
    with tempfile.TemporaryDirectory() as folder:
        scores, data, report = (Path(folder, name) for name in ("scores.parquet", "data.parquet", "r.html"))
        synthesise(scores, data, rows, channels)
        command = [sys.executable, "-c", _BUILD, str(scores), str(data), str(report)]
        peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        return report.stat().st_size / 1e6, peak * 1024 / 1e6


def synthesise(scores: Path, data: Path, rows: int, channels: int) -> None:
    """Noisy waves with faults, and scores that flag them. Scoring so many rows is another benchmark."""
    blocks = (_block(start, rows, channels) for start in range(0, rows, _block_rows(channels)))
    first = next(blocks)
    with (
        pq.ParquetWriter(scores, first[0].schema, use_dictionary=["top_channel"]) as scores_file,
        pq.ParquetWriter(data, first[1].schema, use_dictionary=False) as data_file,
    ):
        for results, values in chain([first], blocks):
            scores_file.write_table(results)
            data_file.write_table(values)


def _block_rows(channels: int) -> int:
    return 4_000_000 // max(channels, 16)


def _block(start: int, rows: int, channels: int) -> tuple[pa.Table, pa.Table]:
    random, names = np.random.default_rng(start), [f"sensor {number}" for number in range(channels)]
    row = np.arange(start, min(start + _block_rows(channels), rows))
    fault, within = np.divmod(row, rows // _FAULTS)
    faulty, channel = (within >= 500) & (within < 500 + 7 * fault % 400 + 1), (fault + row % 5) % channels
    values = (
        np.sin(row / 50).astype(np.float32) + random.standard_normal((channels, len(row)), np.float32) / 9
    )
    values[channel[faulty], np.flatnonzero(faulty)] += 4
    time = pa.array(np.datetime64("2024-01-01", "ns") + row * np.timedelta64(1, "s"))
    results = {
        "score": 0.6 * random.random(len(row)) + faulty * (1 + fault % 17 / 4),
        "anomaly": faulty.astype(np.int8),
        "top_channel": pa.array(names).take(channel),
    }
    return pa.table({"time": time, **results}), pa.table(
        {"time": time, **dict(zip(names, values, strict=True))}
    )


if __name__ == "__main__":
    run()
