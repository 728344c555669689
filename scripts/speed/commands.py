"""What starting, the demo and training cost, each as a whole command."""

import tempfile
from pathlib import Path

from speed.command import run_tsad


def run() -> None:
    print(f"tsad --help: {min(run_tsad('--help').seconds for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"tsad demo: {run_tsad('demo', '--out', folder / 'demo').seconds:.0f} s")
        for rows, channels in ((24_000, 38), (20_000_000, 60)):
            data = folder / "normal.parquet"
            run_tsad("generate", "--out", data, "--rows", rows, "--channels", channels, "--no-faults")
            cost = run_tsad("train", data, "--out", folder / "model.tsad")
            print(f"tsad train, {rows:,} rows of {channels}: {cost.seconds:.0f} s, {cost.megabytes:,.0f} MB")
