"""The peak memory of `tsad score` with the default model, narrow and wide."""

import tempfile
from pathlib import Path

import pyarrow.parquet as pq

from speed.command import run_tsad

_TRAINING_ROWS, _ROWS = 12_000, 2_000_000


def run() -> None:
    """Arrow's defaults, which are pandas', give each column a dictionary that a reader must hold."""
    with tempfile.TemporaryDirectory() as name:
        normal, model, ours, arrows, out = (
            Path(name, each)
            for each in ("normal.parquet", "model.tsad", "ours.parquet", "arrows.parquet", "scores.parquet")
        )
        for channels in (8, 60):
            generate = "generate", "--channels", channels, "--out"
            run_tsad(*generate, normal, "--rows", _TRAINING_ROWS, "--no-faults")
            run_tsad(*generate, ours, "--rows", _ROWS, "--first-row", _TRAINING_ROWS)
            run_tsad("train", normal, "--out", model)
            pq.write_table(pq.read_table(ours), arrows)
            for data, writer in (ours, "tsad generate"), (arrows, "Arrow's defaults"):
                cost = run_tsad("score", model, data, "--out", out, "--workers", 1)
                print(f"{_ROWS:,} rows of {channels}, written by {writer}: {cost.megabytes:,.0f} MB")
