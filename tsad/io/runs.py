"""Runs of consecutive rows."""

import numpy as np


def true_runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and exclusive ends of the runs of True."""
    edges = np.flatnonzero(np.diff(flags.astype(bool), prepend=False, append=False))
    return edges[::2], edges[1::2]
