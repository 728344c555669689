"""Cutting scored rows into days and summing each channel's readings over them, on the host."""

from typing import Any

import numpy as np

from tsad.kernels.threads import compiled

FAR = 2  # usual errors
_DAY = 86_400 * 10**9
_STRIP = 512  # rows, which stay in the cache while each channel is summed


def _read(kind: str, dimensions: int = 1) -> str:
    return f"Array({kind}, {dimensions}, 'A', readonly=True)"


@compiled([f"({_read(kind)}, f8, {_read('i8')}, {_read('f8')})" for kind in ("i8", "f8")])
def cut_into_days(at: np.ndarray, day: float, wall: np.ndarray, score: np.ndarray) -> Any:
    """For each run of scored rows in one `day` and on one date: the numbers of those two, the places of its
    first and last row, how many rows it has, and the index of its first. With no `wall`, a date is a day.
    """
    runs, count = np.empty((len(score), 5), np.int64), 0
    number, date, low, high, midnight = 0, 0, 0.0, 0.0, 0
    for row in range(len(score)):
        if np.isnan(score[row]):
            continue
        before = number, date
        if not low < at[row] < high:  # dividing is exact, and far slower
            number = int(at[row] // day)
            low, high = (number + 0.01) * day, (number + 0.99) * day
        if not len(wall):
            date = number
        elif not midnight <= wall[row] < midnight + _DAY:
            date = wall[row] // _DAY
            midnight = date * _DAY
        if not count or (number, date) != before:
            runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 4] = number, date, row, 0
            count += 1
        runs[count - 1, 3] = row
        runs[count - 1, 4] += 1
    number_of, date_of, first, last, rows = runs[:count].T.copy()
    return number_of, date_of, at[first], at[last], rows, first


@compiled(
    f"void({_read('f8', 2)}, {_read('f8', 2)}, {_read('f8', 2)}, {_read('f8')}, {_read('i1')}, i8,"
    " i8[::1], f8[:, :, ::1])",
    allocates=False,
)
def sum_readings(
    values: np.ndarray,
    expected: np.ndarray,
    spread: np.ndarray,
    score: np.ndarray,
    reason: np.ndarray,
    shifted: int,
    firsts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds to `sums`, (days, summands, channels), the scored rows that have an error.

    They are their number; their values, expected values and spreads; their errors in spreads, cut off where
    they are far; a 0 for the caller to fill; and the number that have the reason `shifted` and are far.
    """
    for day in range(len(sums)):
        end = firsts[day + 1] if day + 1 < len(sums) else len(values)
        for top in range(firsts[day], end, _STRIP):
            for channel in range(values.shape[1]):
                rows = read = due = usual = lean = far = 0.0
                for row in range(np.uint64(top), np.uint64(min(top + _STRIP, end))):
                    value, own, size = values[row, channel], expected[row, channel], spread[row, channel]
                    if abs(value - own) < np.inf and not np.isnan(score[row]):
                        z = (value - own) / size if size > 0 else 0.0
                        rows, read, due, usual = rows + 1, read + value, due + own, usual + size
                        lean += min(max(z, -FAR), FAR)
                        if reason[row] == shifted:
                            far += abs(z) > FAR
                for summand, total in enumerate((rows, read, due, usual, lean, 0.0, far)):
                    sums[day, summand, channel] += total
