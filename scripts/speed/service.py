"""What the service costs over a stream, and whether that grows."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil

import tsad
from serving.served import Served, as_json
from speed.timing import best_seconds

_TRAINING_ROWS = 6000
_SERIES, _TURNS = 1000, 5
_ROWS, _REQUEST_ROWS = 1_000_000, 1000


def run() -> None:
    with TemporaryDirectory() as name:
        model = Path(name) / "model.tsad"
        tsad.train(_plant(_TRAINING_ROWS, 0), out=model, preset="live", device="cpu")
        _against_a_stream(model)
        _over_many_rows(model)


def _against_a_stream(model: Path) -> None:
    past = tsad.load(model).describe()["look_back"]
    frame = _plant(past + _TURNS, _TRAINING_ROWS)
    rows = frame.loc[frame.index.repeat(_SERIES)].assign(unit=np.tile(np.arange(_SERIES), len(frame)))
    turns = [rows[turn * _SERIES :][:_SERIES] for turn in range(past, past + _TURNS)]
    frames, bodies = iter(turns), iter([as_json(each) for each in turns])
    stream = tsad.Stream(model, series="unit", state=model.with_name("stream.state"), device="cpu")
    with Served(model, model.with_name("fleet"), "--series", "unit", is_forked=False) as served:
        for start in range(0, past, 50):
            part = rows[start * _SERIES : min(start + 50, past) * _SERIES]
            stream.push(part)
            served.push(part)
        ours, theirs = best_seconds(
            lambda: served.push(next(bodies)), lambda: stream.push(next(frames)), repeats=_TURNS
        )
    print(
        f"A row for each of {_SERIES:,} series: {1e3 * ours:,.0f} ms against a stream's {1e3 * theirs:,.0f}"
    )
    outcome = "met" if ours <= 1.5 * theirs else "missed"
    print(f"  {ours / theirs:.2f} times as long; the target of at most 1.5 is {outcome}", flush=True)


def _over_many_rows(model: Path) -> None:
    print(f"Requests of {_REQUEST_ROWS:,} rows:\n     rows  median ms  memory MB  state kB")
    with Served(model, state := model.with_name("long"), is_forked=False) as served:
        for first in range(0, _ROWS, tenth := _ROWS // 10):
            rows, seconds = _plant(tenth, _TRAINING_ROWS + first), []
            for start in range(0, tenth, _REQUEST_ROWS):
                body = as_json(rows[start : start + _REQUEST_ROWS])
                seconds += best_seconds(partial(served.push, body), repeats=1)
            memory = psutil.Process(served.process.pid).memory_info().rss / 1e6
            size = (state / "stream.state").stat().st_size / 1e3
            print(
                f"{first + tenth:9,} {1e3 * np.median(seconds):10.0f} {memory:10.0f} {size:9.0f}", flush=True
            )


def _plant(rows: int, first: int) -> pd.DataFrame:
    return tsad.generate(rows=rows, channels=8, faults=False, first_row=first).drop(columns="label")
