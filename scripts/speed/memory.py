"""The peak memory of `tsad score` with the default model, narrow and wide."""

import tempfile
from pathlib import Path

import pyarrow.parquet as pq

from speed.command import run_tsad

_TRAINING_ROWS, _VALUES = 12_000, 6_000_000


def run() -> None:
    """The files are written with Arrow's defaults, whose dictionary for each column a reader must hold."""
    with tempfile.TemporaryDirectory() as name:
        normal, model, data, out = (
            Path(name, each) for each in ("normal.parquet", "model.tsad", "data.parquet", "scores.parquet")
        )
        for channels in (8, 60, 600):
            generate = "generate", "--channels", channels, "--out"
            run_tsad(*generate, normal, "--rows", _TRAINING_ROWS, "--no-faults")
            run_tsad("train", normal, "--out", model)
            for rows in _VALUES // channels, 10 * _VALUES // channels:
                run_tsad(*generate, data, "--rows", rows, "--first-row", _TRAINING_ROWS)
                pq.write_table(pq.read_table(data), data)
                cost = run_tsad("score", model, data, "--out", out, "--workers", 1)
                print(f"{rows:,} rows of {channels}: {cost.megabytes:,.0f} MB", flush=True)
