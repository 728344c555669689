"""Runs of consecutive rows."""

from collections.abc import Iterator

import numpy as np


def true_runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and exclusive ends of the runs of True."""
    edges = np.flatnonzero(np.diff(flags.astype(bool), prepend=False, append=False))
    return edges[::2], edges[1::2]


def overlapping(length: int, rows: int, back: int, ahead: int) -> Iterator[tuple[slice, slice]]:
    """Cut `length` rows into parts of `rows`: each part with its surroundings, and its place in those."""
    for start in range(0, length, rows):
        lead = min(start, back)
        yield slice(start - lead, start + rows + ahead), slice(lead, lead + rows)
