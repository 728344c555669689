"""Rows of several assets or registers in a table that has no column to tell them apart."""

import numpy as np

from tsad.errors import TsadError
from tsad.io.rows import Rows
from tsad.io.time.dates import DAY, HOUR

_FEWEST_TIMES = 10
_MOST_ASSETS = 50
"""More rows to a time are a fast logger's, whose signal may well repeat from one second to the next."""


def check_not_mixed(rows: Rows, name: str) -> None:
    """Refuse rows that share their times, unless they run on from one to the next as a fast logger's do."""
    if rows.time is None or len(rows) < 2 * _FEWEST_TIMES:
        return
    steps = np.diff(rows.time)
    if (steps > 0).all() or (steps < 0).all():
        return
    times, which, counts = np.unique(rows.time, return_inverse=True, return_counts=True)
    shared = counts[counts > 1]
    if len(shared) < _FEWEST_TIMES or shared.sum() < len(rows) / 2:
        return
    comes_again = (steps == 0).mean() < 0.1
    if comes_again and times.dtype.kind == "i" and counts.max() == 2 and _is_autumn_hour(times[counts > 1]):
        return
    count = int(np.bincount(shared).argmax())
    if count > _MOST_ASSETS or (shared == count).sum() < max(_FEWEST_TIMES, len(shared) / 2):
        return
    order = np.argsort(rows.time, kind="stable")
    values = rows.values[order[counts[which[order]] == count]].reshape(-1, count, rows.values.shape[1])
    within, between = (np.nansum(np.abs(np.diff(values, axis=axis)), axis=(0, 1)) for axis in (1, 0))
    within, between = within / (len(values) * (count - 1)), between / ((len(values) - 1) * count)
    zigzags = (within > 2 * between)[between > 0]
    if (comes_again and within.any()) or 2 * zigzags.sum() >= len(zigzags) > 0:
        raise TsadError(
            f"{name}: {count} rows share each time, and seem to be of several assets or registers; add a "
            "column that names them, or pass --tag none to read them as one series"
        )


def _is_autumn_hour(times: np.ndarray) -> bool:
    """True of times within one hour of the night, which daylight saving may have repeated."""
    return bool(np.ptp(times) <= HOUR and (times[0] + HOUR) % DAY < 5 * HOUR)
