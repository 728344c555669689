"""From a result and its labels to the figures."""

import math
from typing import Any

import pandas as pd

from tsad.errors import TsadError
from tsad.evaluation.labels import line_up
from tsad.evaluation.metrics import Figures, measure
from tsad.evaluation.results import Results
from tsad.io.durations import to_rows
from tsad.io.options import ReadOptions

VUS_WINDOW = 100
_WIDEST_WINDOW = 10_000  # the cost grows with its square


def assess(
    results: Results,
    labels: Any,
    options: ReadOptions,
    *,
    threshold: float | None = None,
    beta: float = 1.0,
    vus_window: int | str = VUS_WINDOW,
) -> Figures:
    if not (math.isfinite(beta) and 0 < beta < 1e6):
        raise TsadError(f"--beta must be a positive number, such as 0.5 or 2, not {beta}")
    labelled = line_up(results, labels, options)
    window = to_rows(vus_window, labelled.step, "--vus-window")
    if window > _WIDEST_WINDOW:
        raise TsadError(f"--vus-window is {window:,} rows; give at most {_WIDEST_WINDOW:,}")
    rows, seconds = labelled.rows, None
    if results.has_dates:
        seconds = ((rows["time"] - rows["time"].iloc[0]) / pd.Timedelta(seconds=1)).to_numpy(float)
    return measure(
        rows["score"].to_numpy(float),
        results.flags(rows, threshold),
        labelled.label,
        labelled.opens,
        seconds=seconds,
        beta=beta,
        vus_window=window,
    )
