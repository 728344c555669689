"""Scoring speed, warm: one stacked LSTM beside PyOD's, and the default model on both back ends."""

import operator
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import tsad
from speed.timing import best_seconds

_BRIEF = {"trainer": {"epochs": 2, "batches": 20}}
_ONE_LSTM = {"members": [{"kind": "stacked_lstm", "layers": 2, "hidden": 64}]}
_PYOD_ROWS = 30_000  # it holds every window at once, which takes gigabytes


def _plant(rows: int, channels: int = 8) -> pd.DataFrame:
    return tsad.generate(rows=rows, channels=channels, faults=False).drop(columns="label")


def _file_to_file(model: tsad.Model, frame: pd.DataFrame, backend: str) -> tuple[float, np.ndarray]:
    """Rows a second from Parquet to Parquet, and the scores."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "data.parquet"
        frame.to_parquet(data)
        model.score(frame[:5000], backend=backend)
        outs = [Path(folder) / f"scores {number}.parquet" for number in range(2)]
        jobs = [partial(tsad.score, model, data, out=out, backend=backend) for out in outs]
        seconds = min(best_seconds(*jobs, repeats=1))
        return len(frame) / seconds, pd.read_parquet(outs[0])["score"].to_numpy()


def _matmul_rate() -> float:
    """The machine's float32 operations a second, by the better of NumPy's and torch's BLAS."""
    size = 2048
    square = torch.rand(size, size)
    jobs = [partial(operator.matmul, each, each) for each in (square, square.numpy())]
    seconds = min(min(best_seconds(job, repeats=4)) for job in jobs)
    return 2 * size**3 / seconds


def _operations_a_row(model: tsad.Model) -> float:
    """The multiplications and additions of the networks and of an exhaustive search, for one row."""
    total = 0.0
    for member in model._fitted.ensemble.members:
        settings: Any = member.settings
        for name, tensor in member.saved_tensors().items():
            if name.startswith("network.") and tensor.ndim == 2:
                total += 2 * tensor.numel() / settings.downsample
            elif name.startswith("bank."):
                total += 2 * tensor.numel() / (int(name.removeprefix("bank.")) / 4)
    return total


def _against_pyod(matmul: float) -> None:
    from pyod.models.ts_lstm import LSTMAD

    frame = _plant(3_000_000)
    values = frame.drop(columns="time").to_numpy()
    values = (values[:_PYOD_ROWS] - values.mean(0)) / values.std(0)
    theirs = LSTMAD(hidden_size=64, n_layers=2, epochs=1).fit(values[:1000])
    pyod = _PYOD_ROWS / min(best_seconds(partial(theirs.decision_function, values), repeats=2))
    model = tsad.train(frame[:10_000], config=[_BRIEF, _ONE_LSTM])
    blocks, fused = (_file_to_file(model, frame, backend)[0] for backend in ("torch", "auto"))
    print(f"One 2x64 stacked LSTM on 8 channels: {fused:,.0f} rows a second")
    print(f"  {fused / pyod:.0f} times PyOD's LSTMAD, at {pyod:,.0f}")
    print(
        f"  the block scheme gives {blocks / pyod:.0f} times, and the kernel {fused / blocks:.1f} times more"
    )
    print(f"  {fused * _operations_a_row(model) / matmul:.0%} of the matrix-multiply rate")


def _default_model(channels: int, rows: int, matmul: float) -> None:
    frame = _plant(rows, channels)
    model = tsad.train(frame[:20_000], config=_BRIEF)
    fast, ours = _file_to_file(model, frame, "auto")
    slow, reference = _file_to_file(model, frame[: rows // 4], "torch")
    shared = slice(rows // 4 - model.describe()["look_ahead"])
    apart = np.max(
        np.abs(ours[shared] - reference[shared]) / reference[shared].clip(model._fitted.thresholds[""])
    )
    print(f"The default model on {channels} channels: {fast:,.0f} rows a second")
    print(f"  {fast / slow:.1f} times the torch back end")
    print(f"  scores differ by {apart:.0e}; a billion rows take {1e9 / fast / 3600:.1f} hours")
    print(
        f"  {fast * _operations_a_row(model) / matmul:.0%} of the matrix-multiply rate, counting pruned work"
    )


def run() -> None:
    matmul = _matmul_rate()
    print(f"Matrix multiplication: {matmul / 1e9:.0f} GFLOP/s on {torch.get_num_threads()} threads")
    _against_pyod(matmul)
    _default_model(8, 1_000_000, matmul)
    _default_model(60, 200_000, matmul)
