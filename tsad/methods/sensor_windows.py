"""Cutting a recording into the windows in which its sensors are compared."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tsad.errors import TsadError, log
from tsad.io.durations import to_rows
from tsad.io.table import Table
from tsad.methods.fleet import FEWEST_SENSORS, REFERENCE_WINDOWS, window_features
from tsad.methods.method import stretch_starts

_PAPER_WINDOW = 6
_USUAL_WINDOWS = 200
_MOST_SENSORS = 5_000


@dataclass(frozen=True)
class SensorWindows:
    sensors: list[str]
    length: int
    places: pd.DataFrame
    """Where each window lies in the source."""
    features: np.ndarray
    """(windows, sensors, 5)"""


def cut_windows(table: Table, window: int | str | None) -> SensorWindows:
    """The whole windows of each stretch in which enough sensors have values."""
    values, rows, time, edges = _side_by_side(table)
    if not FEWEST_SENSORS <= values.shape[1] <= _MOST_SENSORS:
        raise TsadError(
            f"{table.name}: comparing sensors takes {FEWEST_SENSORS} to {_MOST_SENSORS:,} of them, not "
            f"{values.shape[1]:,}; "
            + ("use `tsad detect`" if values.shape[1] < FEWEST_SENSORS else "use --columns")
        )
    if window is None:
        length = max(_PAPER_WINDOW, min(len(values) // _USUAL_WINDOWS, int(np.median(np.diff(edges)))))
    elif (length := to_rows(window, table.plan.step, "--window")) < 2:
        raise TsadError(f"--window must be at least 2 rows to have a slope, not {length}")

    cells = values.to_numpy()
    parts = [
        slice(start, start + length)
        for first, stop in pairwise(edges)
        for start in range(first, stop - length + 1, length)
        if ((~np.isnan(cells[start : start + length])).sum(axis=0) >= 2).sum() >= FEWEST_SENSORS
    ]
    if len(parts) <= REFERENCE_WINDOWS:
        raise TsadError(
            f"{table.name}: its {len(cells):,} rows hold {len(parts)} whole windows of {length:,} with "
            f"values from {FEWEST_SENSORS} sensors, and {REFERENCE_WINDOWS + 1} are needed; "
            "give more rows or a shorter --window"
        )
    places = pd.DataFrame(
        {
            "window": range(len(parts)),
            "start": [rows[part, 0].min() for part in parts],
            "end": [rows[part, 1].max() + 1 for part in parts],
        }
    )
    if time is not None:
        places["start_time"] = table.plan.local_times(time[[part.start for part in parts]])
        places["end_time"] = table.plan.local_times(time[[part.stop - 1 for part in parts]])
    features = window_features([cells[part] for part in parts])
    alive = ~np.isnan(features).all(axis=(0, 2))
    if not alive.all():
        log.warning(f"{table.name}: left out, having too few values: {', '.join(values.columns[~alive])}")
    return SensorWindows(list(values.columns[alive]), length, places, features[:, alive])


def _side_by_side(table: Table) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None, np.ndarray]:
    """A column for each sensor; each row's first and last source row, and its time; the stretches' edges.

    In a fleet every channel of every series is a sensor, and rows meet by their time, or else their place.
    """
    rows = table.rows
    values = pd.DataFrame(table.values, columns=list(table.channels))
    edges = stretch_starts(table.chunks)
    if not table.plan.fleet:
        return values, np.column_stack([rows, rows]), table.time, edges

    series = np.repeat([str(chunk.series) for chunk in table.chunks], np.diff(edges))
    keys = pd.DataFrame({"series": series, "time": 0 if table.time is None else table.time})
    keys["repeat"] = keys.groupby(["series", "time"]).cumcount()
    moment = keys.groupby(["time", "repeat"]).ngroup().to_numpy()
    wide = values.set_axis(pd.MultiIndex.from_arrays([moment, series])).unstack()
    wide.columns = [
        name if len(table.channels) == 1 else f"{name}/{channel}" for channel, name in wide.columns
    ]
    spans = pd.Series(rows).groupby(moment).agg(["min", "max"]).to_numpy()
    time = None if table.time is None else table.time[np.unique(moment, return_index=True)[1]]
    # The fleet's stretch goes on for as long as that of any series does.
    linked = np.zeros(len(wide) + 1, bool)
    for first, stop in pairwise(edges):
        linked[moment[first] + 1 : moment[stop - 1] + 1] = True
    return wide, spans, time, np.flatnonzero(~linked)
