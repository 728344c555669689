"""Working round missing values, for methods that see a whole stretch."""

import numpy as np
import torch

from tsad.preprocessing.gaps import interpolated


def bridged(values: np.ndarray, longest: int | None = None) -> np.ndarray:
    """A copy of (rows, channels) values with straight lines across gaps of at most `longest` rows.

    A gap at either end takes the nearest value. A channel with no value stays missing.
    """
    if not np.isnan(values).any():
        return values.copy()
    return interpolated(torch.tensor(values), longest, ends=True).numpy()


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and standard deviation over its present values; 0 and 1 where there is none."""
    present = ~np.isnan(values)
    count = np.maximum(present.sum(axis=0), 1)
    highest = np.nan_to_num(np.fmax.reduce(values, axis=0))
    offsets = np.where(present, values - highest, 0)  # exactly 0 in a flat channel
    unit = np.maximum(-offsets.min(axis=0), np.finfo(float).tiny)  # keeps squares finite
    offsets /= unit
    mean = offsets.sum(axis=0) / count
    spread = unit * np.sqrt(np.square(offsets - mean).sum(axis=0, where=present) / count)
    return highest + unit * mean, np.where(spread > 0, spread, 1)
