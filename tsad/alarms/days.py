"""Daily sums of what each channel read and should have read. They merge however work was cut."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from tsad.alarms.events import as_times
from tsad.alarms.terms import Terms
from tsad.io.chunk import Reason, Scored, places
from tsad.preprocessing.wall_clock import wall_time

COUNT, VALUE, EXPECTED, SPREAD, LEAN, FLAGGED, SETTLED, SCORE = range(8)
"""What is summed for each channel: the rows with an expected value; the value, that, and its usual error; the
error in usual errors, cut off where it is far, so that a few wild rows do not make a day lean; the alarming
rows that the channel leads; the rows of the reason `shift` in which it is far from training; and, alike for
all channels, the score against training.
"""
_LEADING_SHARE = 1 / 3  # so that of two faults that begin together, both are told
_TIMES = ("number", "date", "first", "last", "rows")
_NO_DATES = np.empty(0, np.int64)


@dataclass(frozen=True)
class Days:
    """One series' scored rows, cut wherever a calendar day or one of the baseline's days ends."""

    series: str | None
    number: np.ndarray
    """Of the baseline's day."""
    date: np.ndarray
    """The number of the calendar day."""
    first: np.ndarray
    last: np.ndarray
    rows: np.ndarray
    sums: np.ndarray
    """(days, 8, channels)."""

    @classmethod
    def of(cls, scored: Scored, terms: Terms) -> Self:
        from tsad.kernels.cpu import daily_sums  # Numba, which reading a result does without

        chunk, score, wall = (
            scored.chunk,
            scored.score.astype(float, copy=False),
            wall_time(scored.chunk, None),
        )
        wall = wall.view(np.int64) if wall is not None and wall.dtype.kind == "M" else _NO_DATES
        day = terms.day * terms.tick
        number, date, first, last, counted, starts = daily_sums.cut_into_days(places(chunk), day, wall, score)
        sums, reasons = np.zeros((len(starts), SCORE + 1, chunk.values.shape[1])), scored.reasons()
        if scored.expected is not None and scored.spread is not None:
            tables = chunk.values.astype(float, copy=False), scored.expected, scored.spread
            daily_sums.sum_readings(*tables, score, reasons, Reason.SHIFT.value, starts, sums)
        if scored.unsettled is not None:
            sums[:, SCORE] = np.add.reduceat(np.fmax(scored.unsettled, 0), starts, dtype=float)[:, None]
        if (rows := scored.anomaly.nonzero()[0]).size:
            rows = rows[~np.isnan(score[rows]) & (reasons[rows] != Reason.LIMIT.value)]
            leads = np.arange(sums.shape[2]) == scored.top_channel[rows, None]
            leads |= scored.shares is not None and scored.shares[rows] > _LEADING_SHARE
            row, channel = leads.nonzero()
            np.add.at(sums[:, FLAGGED], (starts.searchsorted(rows[row], "right") - 1, channel), 1)
        return cls(chunk.series, number, date, first, last, counted, sums)

    @classmethod
    def joined(cls, parts: Sequence[Self], *by: str) -> Self:
        """Parts in any order, summed `by` number or date, or else by both."""
        if len(parts) == 1 and len(parts[0]) == 1:
            return parts[0]
        arrays = [np.concatenate([getattr(part, name) for part in parts]) for name in (*_TIMES, "sums")]
        order = np.argsort(arrays[2], kind="stable")
        number, date, first, last, rows, sums = (each[order] for each in arrays)
        starts = _starts(*({"number": number, "date": date}[name] for name in by or _TIMES[:2]))
        totals = (
            np.maximum.reduceat(last, starts),
            np.add.reduceat(rows, starts),
            np.add.reduceat(sums, starts),
        )
        return cls(parts[0].series, number[starts], date[starts], first[starts], *totals)

    def continued(self, part: Self) -> Self | None:
        """As `joined` gives it, but quickly. None unless the part lies within the last of these days."""
        if len(part) != 1 or (part.number.item(), part.date.item()) != (
            self.number.item(-1),
            self.date.item(-1),
        ):
            return None
        last, rows, sums = self.last.copy(), self.rows.copy(), self.sums.copy()
        last[-1] = max(last[-1], part.last[0])
        rows[-1] += part.rows[0]
        sums[-1] += part.sums[0]
        return type(self)(self.series, self.number, self.date, self.first, last, rows, sums)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | np.ndarray) -> Self:
        return type(self)(self.series, *(getattr(self, name)[part] for name in (*_TIMES, "sums")))

    def mean(self, summand: int) -> np.ndarray:
        """(days, channels), NaN where a channel has no rows."""
        count = self.sums[:, COUNT]
        return np.asarray(self.sums[:, summand] / np.where(count > 0, count, np.nan))

    @property
    def has_settled_today(self) -> bool:
        """Whether a row on the last of the baseline's days was of a shift."""
        return bool(np.count_nonzero(self.sums[self.number.searchsorted(self.number.item(-1)) :, SETTLED]))

    @property
    def deviation(self) -> np.ndarray:
        return self.mean(VALUE) - self.mean(EXPECTED)

    @property
    def z(self) -> np.ndarray:
        """The deviation in usual errors. A constant channel has none of those, and counts as 0."""
        spread = self.mean(SPREAD)
        return self.deviation / np.where(spread == 0, np.inf, spread)

    def plain(self) -> dict[str, Any]:
        """As JSON can hold it. Spelling the sums out in digits takes twenty times as long."""
        sums = [self.sums.shape, base64.b64encode(self.sums.astype("<f8").tobytes()).decode()]
        return {"series": self.series, "sums": sums} | {name: getattr(self, name).tolist() for name in _TIMES}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        shape, text = plain["sums"]
        sums = np.frombuffer(base64.b64decode(text), "<f8").reshape(shape)
        return cls(plain["series"], sums=sums, **{name: np.asarray(plain[name]) for name in _TIMES})


def health_table(days: Sequence[Days], terms: Terms) -> pd.DataFrame:
    """A row for each series, day and channel that has an expected value."""
    tables = [_health(Days.joined([each], "date"), terms) for each in days]
    empty = np.empty(0, np.int64)
    nothing = Days(None, empty, empty, empty, empty, empty, np.empty((0, SCORE + 1, 0)))
    return pd.concat(tables or [_health(nothing, terms)], ignore_index=True)


def _health(days: Days, terms: Terms) -> pd.DataFrame:
    day, channel = known = np.nonzero(days.sums[:, COUNT])
    value, expected = days.mean(VALUE)[known], days.mean(EXPECTED)[known]
    if terms.clock == "dates":
        starts = days.date.astype("datetime64[D]").astype("datetime64[ns]")
    else:
        starts = as_times(np.ceil(days.number * terms.day).tolist(), terms.time_type)
    table = {
        "series": pd.array([days.series] * len(day), "string"),
        "day": starts[day],
        "channel": pd.array(np.array(terms.channels, object)[channel], "string"),
        "value": value,
        "expected": expected,
        "deviation": value - expected,
        "z": days.z[known],
        "rows": days.sums[:, COUNT][known].astype(np.int64),
    }
    return pd.DataFrame(table)


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    is_new = np.zeros(len(keys[0]), bool)
    is_new[:1] = True
    for key in keys:
        is_new[1:] |= key[1:] != key[:-1]
    return is_new.nonzero()[0]
