"""Summing each channel's readings over days, on the host. In NumPy this costs a tenth of all scoring."""

import numpy as np

from tsad.kernels.threads import compiled

FAR = 2  # usual errors


@compiled("void(f8[:, :], f8[:, :], f8[:, :], b1[::1], b1[::1], i8[::1], f8[:, :, ::1])")
def sum_readings(
    values: np.ndarray,
    expected: np.ndarray,
    spread: np.ndarray,
    counts: np.ndarray,
    is_shifted: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fills `sums`, (days, 7, channels), from the rows between the `edges` that count and have an error.

    They are their number; their values, expected values and spreads; their errors in spreads, cut off where
    they are far; a 0 for the caller to fill; and the number that are shifted and far.
    """
    for day in range(len(sums)):
        for channel in range(values.shape[1]):
            rows = read = due = usual = lean = far = 0.0
            for row in range(np.uint64(edges[day]), np.uint64(edges[day + 1])):
                value, own, size = values[row, channel], expected[row, channel], spread[row, channel]
                if counts[row] and np.isfinite(value - own):
                    z = (value - own) / size if size > 0 else 0.0
                    rows, read, due, usual = rows + 1, read + value, due + own, usual + size
                    lean, far = lean + min(max(z, -FAR), FAR), far + (is_shifted[row] and abs(z) > FAR)
            sums[day, :, channel] = rows, read, due, usual, lean, 0.0, far
