"""Stand-ins for missing values, so that a hole in one channel does not disturb the others."""

import numpy as np

LONGEST_BRIDGE = 5
"""Runs of missing values up to this long are interpolated."""


def bridge(values: np.ndarray) -> None:
    """Interpolate, in place, each short run of NaN that has a value on both sides."""
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        column = values[:, channel]
        missing = np.isnan(column)
        present, holes = np.flatnonzero(~missing), np.flatnonzero(missing)
        after = np.searchsorted(present, holes)
        inside = (after > 0) & (after < len(present))
        holes, after = holes[inside], after[inside]
        holes = holes[present[after] - present[after - 1] <= LONGEST_BRIDGE + 1]
        if len(holes):
            column[holes] = np.interp(holes, present, column[present])


def fill_from_others(values: np.ndarray, precision: np.ndarray) -> None:
    """Replace NaN, in place, by what the row's other standardised channels predict for it."""
    missing = np.isnan(values)
    values[missing] = 0
    rows = np.flatnonzero(missing.any(axis=1))
    packed = np.ascontiguousarray(np.packbits(missing[rows], axis=1))
    _, pattern, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    for alike in np.split(rows[np.argsort(pattern, kind="stable")], counts.cumsum())[:-1]:
        absent = np.flatnonzero(missing[alike[0]])
        regression = np.linalg.solve(precision[np.ix_(absent, absent)], precision[absent])
        values[np.ix_(alike, absent)] = -values[alike] @ regression.T


def standardised_precision(values: np.ndarray) -> np.ndarray:
    """The inverse covariance that `fill_from_others` needs, with a ridge against duplicated channels."""
    rows = np.nan_to_num(values[:: max(1, len(values) // 50_000)]).astype(np.float64)
    return np.linalg.inv(rows.T @ rows / len(rows) + 0.01 * np.eye(rows.shape[1]))
