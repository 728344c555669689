"""A series' last days, and the figures that are read from them."""

from dataclasses import dataclass

import numpy as np

from tsad.alarms.days import COUNT, SCORE, Days
from tsad.alarms.terms import Terms

WEEK, MONTH, RECENT = 7, 28, 3
ALARMING = 0.25
"""A day with this share of flagged rows is one of an alarm, which needs no notice."""


@dataclass
class Recent:
    """The last days of a series, less those before a repair, and with a new sensor's offset taken out."""

    days: Days
    z: np.ndarray
    deviation: np.ndarray
    lean: np.ndarray
    """All (days, channels)."""

    def trend(self, channel: int, terms: Terms) -> float:
        """The median slope between any two days, which a single odd day does not move."""
        known = ~np.isnan(self.deviation[:, channel])
        at, deviation = self.days.number[known], self.deviation[known, channel]
        early, late = np.triu_indices(len(at), 1)
        slopes = (deviation[late] - deviation[early]) / (at[late] - at[early])
        days_a_month = 30 * terms.calendar_day / (terms.day * terms.tick)
        return float(np.median(slopes)) * days_a_month if len(at) >= RECENT else np.nan

    def distance(self, counted: np.ndarray) -> float:
        """The last day's score against training, less the part owed to errors that are not `counted`."""
        days = self.days
        score = np.fmax.reduce(self.now(days.sums[:, SCORE] / days.rows[:, None]), initial=0)
        whole, part = np.linalg.norm(np.nan_to_num(self.now(days.z))), np.linalg.norm(counted)
        return float(score * (part / whole if part < whole else 1))

    def now(self, table: np.ndarray) -> np.ndarray:
        """The mean over the last day. As far as that is incomplete, the days before it fill in."""
        rows = (self.days.sums[:, COUNT] * ~np.isnan(table))[-RECENT:]
        later = rows.sum(0) - rows.cumsum(0)
        rows = np.minimum(rows, rows.max(0) - later).clip(0)
        total = rows.sum(0)
        return np.asarray(np.nansum(rows * table[-RECENT:], 0) / np.where(total > 0, total, np.nan))


def median(days: np.ndarray) -> np.ndarray:
    """Over the days that have a value; NaN where none has."""
    if not len(days):
        return np.full(days.shape[1:], np.nan)
    ordered = np.sort(days, 0)  # ten times `nanmedian`'s speed
    count = (~np.isnan(days)).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ordered, middle, 0)[0] for middle in ((count - 1) // 2, count // 2))
    return np.asarray((low + high) / 2)
