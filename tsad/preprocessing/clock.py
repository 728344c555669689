"""Where a row lies in the day, the week and the month, on the wall clock."""

import numpy as np

from tsad.io.chunk import Chunk
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.wall_clock import wall_time

HOURS = {"day": 24, "week": 168}
MONTH_SLOTS = 31
LAST_DAYS = 3
"""So many days are counted back from a month's end, so that its last is always in one slot."""
_A_MONDAY = np.datetime64("1970-01-05", "ns")


def clock_columns(chunk: Chunk, channels: Channels) -> np.ndarray:
    """The hours since the week began, then the slot in each cycle, numbered on through all the cycles.

    Rows without dates have NaN hours, and a slot after all the others.
    """
    if (time := wall_time(chunk, channels.zone)) is None or time.dtype.kind != "M":
        return np.tile([np.nan, *[slot_count(channels) - 1] * len(channels.cycles)], (len(chunk), 1))
    columns, first = [(time - _A_MONDAY) / np.timedelta64(1, "h") % HOURS["week"]], 0
    for cycle, count in channels.cycles.items():
        if cycle == "month":
            columns.append(first + _slots_of_month(time))
        else:
            columns.append(first + np.floor(columns[0] * (count / HOURS[cycle]) + 1e-6) % count)
        first += count
    return np.column_stack(columns)


def slot_count(channels: Channels) -> int:
    return sum(channels.cycles.values()) + 1


def _slots_of_month(time: np.ndarray) -> np.ndarray:
    day, month = time.astype("datetime64[D]"), time.astype("datetime64[M]")
    since, left = (day - month).astype(int), (month + 1 - day).astype(int)
    return np.where(left <= LAST_DAYS, MONTH_SLOTS - left, since)
