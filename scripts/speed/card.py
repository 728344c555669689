"""A card against the same machine's CPU: scoring with one worker, an archive with several, and training."""

import shutil
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import tsad
from speed.timing import best_seconds
from speed.versions import ROOT

_TRAINING_ROWS, _SAMPLE_ROWS = 24_000, 500_000
_FILE_ROWS = {8: 4_000_000, 60: 500_000}
_FILES, _WORKERS = 40, (4, 8, 14)
_DEVICES = ("cuda", "cpu")


def run() -> None:
    if not torch.cuda.is_available():
        print("skipped: torch finds no card")
        return
    print(f"{torch.cuda.get_device_name()}, against {torch.get_num_threads()} threads of the CPU")
    for device in _DEVICES:  # compiles the kernels
        tsad.train(_plant(3000, 8), config={"trainer": {"epochs": 1}}, device=device)
    with tempfile.TemporaryDirectory() as name:
        for channels, rows in _FILE_ROWS.items():
            model = tsad.train(_plant(_TRAINING_ROWS // 2, channels), device="cuda")
            (file := Path(name) / f"{channels}.parquet").write_bytes(_plant(rows, channels).to_parquet())
            jobs = (partial(_score, model, file, device=device, workers=1) for device in _DEVICES)
            card, cpu = (rows / seconds for seconds in best_seconds(*jobs, repeats=2))
            print(f"Scoring {channels} channels, one worker: {card:,.0f} rows a second against {cpu:,.0f}")
            if channels == min(_FILE_ROWS):
                _archive(model, file, rows)
    _training(f"{_TRAINING_ROWS:,} rows of 38 channels", _plant(_TRAINING_ROWS, 38))
    briefly = {"trainer": {"epochs": 4, "precision": "32-true"}}
    what = f"{_SAMPLE_ROWS:,} rows of 8, four epochs of one-gpu.toml"
    _training(what, _plant(_SAMPLE_ROWS, 8), ROOT / "training/one-gpu.toml", briefly)


def _plant(rows: int, channels: int) -> pd.DataFrame:
    return tsad.generate(rows=rows, channels=channels, faults=False).drop(columns="label")


def _training(what: str, frame: pd.DataFrame, *recipes: Any) -> None:
    jobs = (partial(tsad.train, frame, config=[*recipes], device=device) for device in _DEVICES)
    print("Training on {}: {:.0f} s against {:.0f}".format(what, *best_seconds(*jobs, repeats=1)))


def _score(model: tsad.Model, data: Path, *, device: str, workers: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        job = tsad.score(model, data, out=Path(folder) / "scores", device=device, workers=workers)
    if job.failed:
        raise RuntimeError(job.failed)


def _archive(model: tsad.Model, file: Path, rows: int) -> None:
    """The time that workers take to start is included."""
    (folder := file.with_suffix("")).mkdir()
    for number in range(_FILES):
        shutil.copy(file, folder / f"{number}.parquet")
    for workers in _WORKERS:
        start = time.perf_counter()
        _score(model, folder, device="cuda", workers=workers)
        rate = _FILES * rows / (time.perf_counter() - start)
        print(f"  {_FILES} such files, {workers} workers on the card: {rate:,.0f} rows a second")
    shutil.rmtree(folder)
