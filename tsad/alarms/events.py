"""Events of flagged rows, each with its peak, its reason and the channels responsible."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from tsad.io.chunk import NOTICES, OF_VALUES, SLOW, Reason, Scored, places
from tsad.schema import Schema

MERGE_GAP = 10
"""By default, flagged rows with at most this many others between them are one event."""
_LEAST_SHARE = 0.1
_MOST_NAMED = 5
_SUMS = ("excess", "sizes", "readings")
_OF_CHANNELS = ("attribution", "values", "expected", *_SUMS)
_LEAST_WEIGHT = 1e-12  # a rule may flag a row whose score is 0, or empty


class EventRules(Schema):
    """What makes flagged rows an event, in rows."""

    merge_gap: int = Field(MERGE_GAP, ge=0)
    min_duration: int = Field(1, ge=0)


@dataclass(frozen=True)
class Event:
    """Times are as a chunk holds them, as plain numbers: nanoseconds, the clock's units, or the row."""

    series: str | None
    first: int
    """The first flagged row's place in its stretch."""
    last: int
    start: Any
    end: Any
    peak: Any
    score: float
    """At the peak."""
    flagged: int
    attribution: tuple[float, ...]
    """For each channel, the sum over flagged rows of its share times the squared score.

    A small array would settle among a pass's large ones, and keep glibc from reusing some 40 kB around it.
    """
    reason: Reason = Reason.SCORE
    """The most specific that a rule on the values gave its rows, or else its peak's; `LASTING` comes last."""
    stretch: str = ""
    file: str = ""
    """In a job, the input in which it starts."""
    values: tuple[float, ...] = ()
    expected: tuple[float, ...] = ()
    """Each channel's at the peak, if a model expected any."""
    excess: tuple[float, ...] = ()
    """For each channel, its values less those expected, summed over the flagged rows' hours."""
    sizes: tuple[float, ...] = ()
    """The same sum without the signs."""
    readings: tuple[float, ...] = ()
    """How many of the flagged rows are in those sums. They stand for the ones that are blank."""
    incident: str = ""
    summary: str = ""
    """These two are known only once events are whole."""

    def plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return vars(self) | {"reason": int(self.reason)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        tuples: dict[str, Any] = {name: tuple(map(float, plain.get(name, ()))) for name in _OF_CHANNELS}
        return replace(cls(**plain | tuples), reason=Reason(plain["reason"]))

    @property
    def rows(self) -> int:
        return self.last - self.first + 1

    @property
    def is_notice(self) -> bool:
        """Notices and alarms are never merged."""
        return self.reason in NOTICES

    @property
    def is_slow(self) -> bool:
        return self.reason in SLOW

    @property
    def top(self) -> int | None:
        """The channel most responsible."""
        most = max(self.attribution, default=0)
        return self.attribution.index(most) if most > 0 else None

    @property
    def of_top(self) -> tuple[float, float, float]:
        """The top channel's value, expected value and excess; NaN for what is not known."""
        if (top := self.top) is None or not self.values:
            return np.nan, np.nan, np.nan
        excess = self.excess[top] * (self.flagged / (self.readings[top] or 1) if self.readings else 1)
        return self.values[top], self.expected[top], np.nan if np.isnan(self.expected[top]) else excess

    def reaches(self, later: "Event", merge_gap: int) -> bool:
        return later.first - self.last - 1 <= merge_gap

    def joined(self, later: "Event") -> "Event":
        higher = self if self.score >= later.score else later
        is_numbered_anew = self.file != later.file  # rows with no time are counted in each file
        sums: dict[str, Any] = {name: _added(getattr(self, name), getattr(later, name)) for name in _SUMS}
        return replace(
            higher,
            file=self.file,
            first=self.first,
            last=max(self.last, later.last),
            start=self.start if is_numbered_anew else min(self.start, later.start),
            end=later.end if is_numbered_anew else max(self.end, later.end),
            flagged=self.flagged + later.flagged,
            attribution=_added(self.attribution, later.attribution),
            reason=_reason((self.reason, later.reason), higher.reason),
            **sums,
        )

    def rank(self) -> tuple[bool, float, Any]:
        """Sorts the worst first, and notices last."""
        return self.is_notice, -self.score, self.start


def events_in(scored: Scored, channels: int, merge_gap: int, row_hours: float = 1) -> Iterator[Event]:
    """The alarms and then the notices of one chunk, as far as it shows them."""
    for flags in flags_by_kind(scored).values():
        if len(rows := flags.nonzero()[0]):
            yield from _events_of(scored, rows, _group_starts(rows, merge_gap), channels, row_hours)


def flags_by_kind(scored: Scored) -> dict[bool, np.ndarray]:
    """The rows that make events, by whether those are notices."""
    return {False: scored.anomaly, True: scored.reasons() == Reason.MISSING.value}


def close_together(flags: np.ndarray, merge_gap: int) -> list[np.ndarray]:
    """The flagged rows, in groups with at most `merge_gap` others between one row and the next."""
    rows = flags.nonzero()[0]
    return np.split(rows, _group_starts(rows, merge_gap)[1:]) if len(rows) else []


def _group_starts(rows: np.ndarray, merge_gap: int) -> np.ndarray:
    return np.concatenate([[0], 1 + np.flatnonzero(np.diff(rows) - 1 > merge_gap)])


def event_of(scored: Scored, rows: np.ndarray, channels: int, row_hours: float = 1) -> Event:
    """The event that some rows of a chunk make."""
    return next(_events_of(scored, rows, np.zeros(1, int), channels, row_hours))


def _events_of(
    scored: Scored, rows: np.ndarray, starts: np.ndarray, channels: int, row_hours: float
) -> Iterator[Event]:
    """One for each group of the rows, which begin at `starts`. All are summed at once."""
    chunk, score, ends = scored.chunk, np.nan_to_num(scored.score[rows]), np.append(starts[1:], len(rows))
    highest, times = np.maximum.reduceat(score, starts), places(chunk)[rows]
    at_highest = np.flatnonzero(score == highest.repeat(ends - starts))
    peaks = at_highest[at_highest.searchsorted(starts)]
    if scored.shares is None:  # all that is known of a row is its top channel
        shares = scored.top_channel[rows, None] == np.arange(channels)
    else:
        shares = scored.shares[rows]
    columns = {
        "first": chunk.offset + rows[starts],
        "last": chunk.offset + rows[ends - 1],
        "start": np.minimum.reduceat(times, starts),
        "end": np.maximum.reduceat(times, starts),
        "peak": times[peaks],
        "score": highest,
        "flagged": ends - starts,
        "attribution": np.add.reduceat((score**2 + _LEAST_WEIGHT)[:, None] * shares, starts),
    }
    reasons = np.full(len(rows), Reason.SCORE) if scored.reason is None else scored.reason[rows]
    if scored.expected is not None and reasons[0] not in NOTICES:
        errors = (values := chunk.values[rows]) - (expected := scored.expected[rows])
        errors = np.where(is_known := ~np.isnan(errors), errors * row_hours, 0)
        sums = (np.add.reduceat(each, starts, dtype=float) for each in (errors, np.abs(errors), is_known))
        columns |= {
            "values": values[peaks],
            "expected": expected[peaks],
            **dict(zip(_SUMS, sums, strict=True)),
        }
    plain = (map(tuple, each.tolist()) if each.ndim == 2 else each.tolist() for each in columns.values())
    for start, end, peak, *own in zip(starts, ends, peaks, *plain, strict=True):
        reason = _reason(set(reasons[start:end].tolist()), Reason(reasons[peak]))
        yield Event(
            chunk.series, reason=reason, stretch=chunk.stretch, **dict(zip(columns, own, strict=True))
        )


def _added(some: tuple[float, ...], others: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(sum, zip_longest(some, others, fillvalue=0.0)))


def _reason(of_rows: Collection[int], at_peak: Reason) -> Reason:
    """A strong event often begins or ends with rows that the threshold would not flag."""
    if at_peak is Reason.LASTING and Reason.MEMBER in of_rows:
        at_peak = Reason.MEMBER
    return next((each for each in reversed(OF_VALUES) if each in of_rows), at_peak)


def events_table(
    events: Iterable[Event],
    channels: Sequence[str],
    time_type: Any,
    *,
    fleet: bool,
    reason: bool = False,
) -> pd.DataFrame:
    """Events, worst first. `time_type` is the pandas type of the result's `time` or `row` column."""
    kept = sorted(events, key=Event.rank)
    table: dict[str, Any] = {"series": pd.array([event.series for event in kept], "string")} if fleet else {}
    for name in ("start", "end", "peak"):
        table[name] = as_times([getattr(event, name) for event in kept], time_type)
    named = [causes(event.attribution, channels) for event in kept]
    table |= {
        "rows": np.array([event.rows for event in kept], np.int64),
        "score": np.array([event.score for event in kept], np.float64),
        "top_channel": pd.array([next(iter(each), None) for each in named], "string"),
        "channels": pd.array(
            [", ".join(f"{name} {share:.0%}" for name, share in each.items()) for each in named], "string"
        ),
    }
    if reason:
        table["reason"] = pd.array([event.reason.word for event in kept], "string")
        numbers = np.array([event.of_top for event in kept], np.float64).reshape(-1, 3)
        table |= dict(zip(("value", "expected", "excess"), numbers.T, strict=True))
        table["incident"] = pd.array([event.incident for event in kept], "string")
        table["summary"] = pd.array([event.summary for event in kept], "string")
    return pd.DataFrame(table)


def written(values: list[Any], time_type: Any) -> list[Any]:
    """An event's times for JSON: ISO 8601, or plain numbers."""
    times = as_times(values, time_type).tolist()
    return [time.isoformat() if isinstance(time, pd.Timestamp) else time for time in times]


def worst_first(table: pd.DataFrame) -> pd.DataFrame:
    """Tables of events that were laid end to end, in the order of one: by score, with notices last."""
    notices = (
        table["reason"].isin([each.word for each in NOTICES]) if "reason" in table else np.zeros(len(table))
    )
    return table.iloc[np.lexsort([-table["score"], notices])].reset_index(drop=True)


def as_times(values: list[Any], time_type: Any) -> Any:
    if not pd.api.types.is_datetime64_any_dtype(time_type):
        return np.array(values, time_type)
    times = pd.DatetimeIndex(np.array(values, "datetime64[ns]"))
    zone = getattr(time_type, "tz", None)
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def causes(attribution: Sequence[float] | np.ndarray, channels: Sequence[str]) -> dict[str, float]:
    """The channel most responsible, and any others with a real part."""
    if not (total := np.sum(attribution)) > 0:
        return {}
    shares = np.divide(attribution, total)
    order = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
    return {
        channels[each]: float(shares[each])
        for each in order
        if each == order[0] or shares[each] >= _LEAST_SHARE
    }
