"""The wall clock in a graph, as `tsad.preprocessing.clock` reads it. Times are in seconds since 1970."""

import numpy as np

from tsad.onnx.graph import Value, stack
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.clock import HOURS, LAST_DAYS, MONTH_SLOTS, slot_count
from tsad.preprocessing.wall_clock import clock_changes

_DAY = 86_400
_A_MONDAY = 4 * _DAY


def on_the_wall(time: Value, zone: str | None) -> Value:
    changes, offsets = clock_changes(zone or "UTC")
    second = np.timedelta64(1, "s")
    passed = (time.unsqueeze(1) >= (changes - np.datetime64(0, "s")) / second).sum(1) if len(changes) else 0
    return time + time.like(offsets / second).take(time.like(passed).to(np.int64))


def hours_of_week(wall: Value) -> Value:
    return (wall - _A_MONDAY) / 3600 % HOURS["week"]


def slots_of(wall: Value, channels: Channels) -> Value:
    """(rows, cycles), numbered on through all the cycles. An unknown time has a slot after all the others."""
    columns, first = [], 0
    for cycle, count in channels.cycles.items():
        if cycle == "month":
            columns.append(first + _slots_of_month(wall // _DAY))
        else:
            columns.append(first + (hours_of_week(wall) * (count / HOURS[cycle]) + 1e-6).op("Floor") % count)
        first += count
    return stack(columns, 1).fillna(slot_count(channels) - 1).to(np.int64)


def _slots_of_month(days: Value) -> Value:
    soon = _day_of_month(days + LAST_DAYS)
    return _day_of_month(days).unless(soon < LAST_DAYS, soon + (MONTH_SLOTS - LAST_DAYS))


def _day_of_month(days: Value) -> Value:
    """From 0. This is Hinnant's `civil_from_days`, whose eras have 400 years that begin in March."""
    of_era = (days + 719_468) % 146_097
    year = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    of_year = of_era - (year * 365 + year // 4 - year // 100)
    month = (of_year * 5 + 2) // 153
    return of_year - (month * 153 + 2) // 5
