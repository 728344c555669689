"""Merging flagged rows into events, each with its peak and the channels responsible."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsad.io.chunk import Scored
from tsad.io.runs import true_runs

MERGE_GAP = 10
"""By default, flagged rows with at most this many others between them are one event."""
_LEAST_SHARE = 0.1
_MOST_NAMED = 5


@dataclass(frozen=True)
class Event:
    """Times are as a chunk holds them, as plain numbers: nanoseconds, the clock's units, or the row."""

    series: str | None
    first: int
    """The first flagged row's place among the rows of its series, in time order."""
    last: int
    start: Any
    end: Any
    peak: Any
    score: float
    """At the peak."""
    flagged: int
    attribution: np.ndarray
    """For each channel, the sum over flagged rows of its share times the squared score."""

    def joined(self, later: "Event") -> "Event":
        higher = self if self.score >= later.score else later
        return replace(
            higher,
            first=self.first,
            last=max(self.last, later.last),
            start=min(self.start, later.start),
            end=max(self.end, later.end),
            flagged=self.flagged + later.flagged,
            attribution=self.attribution + later.attribution,
        )


class EventFinder:
    """Collects events from verdicts that come, within each series, in time order.

    Events merge across chunks, and never across a long gap or a stop.
    """

    def __init__(self, channels: int, merge_gap: int = MERGE_GAP) -> None:
        self.events: list[Event] = []
        self._channels = channels
        self._merge_gap = merge_gap
        self._seen: dict[str | None, int] = {}
        self._open: dict[str | None, int] = {}

    def add(self, scored: Scored) -> None:
        chunk = scored.chunk
        seen = self._seen.get(chunk.series, 0)
        self._seen[chunk.series] = seen + len(chunk)
        if chunk.offset == 0:
            self._open.pop(chunk.series, None)
        starts, ends = true_runs(scored.anomaly)
        if not len(starts):
            return
        apart = starts[1:] - ends[:-1] > self._merge_gap
        for start, end in zip(starts[np.r_[True, apart]], ends[np.r_[apart, True]], strict=True):
            self._take(self._event(scored, start + np.flatnonzero(scored.anomaly[start:end]), seen))

    def _take(self, event: Event) -> None:
        latest = self._open.get(event.series)
        if latest is not None and event.first - self.events[latest].last - 1 <= self._merge_gap:
            self.events[latest] = self.events[latest].joined(event)
        else:
            self._open[event.series] = len(self.events)
            self.events.append(event)

    def _event(self, scored: Scored, rows: np.ndarray, seen: int) -> Event:
        chunk, score = scored.chunk, scored.score[rows]
        times = (chunk.rows if chunk.time is None else chunk.time)[rows]
        if scored.shares is None:  # all that is known of a row is its top channel
            top = scored.top_channel[rows]
            attribution = np.bincount(top[top >= 0], score[top >= 0] ** 2, self._channels).astype(float)
        else:
            attribution = score**2 @ scored.shares[rows]
        start, end, peak = (each.item() for each in (times.min(), times.max(), times[score.argmax()]))
        first, last = int(seen + rows[0]), int(seen + rows[-1])
        return Event(chunk.series, first, last, start, end, peak, float(score.max()), len(rows), attribution)


def events_table(
    events: Iterable[Event], channels: Sequence[str], time_type: Any, *, fleet: bool, min_rows: int = 1
) -> pd.DataFrame:
    """Events, worst first. `time_type` is the pandas type of the result's `time` or `row` column."""
    kept = [event for event in events if event.last - event.first + 1 >= min_rows]
    kept.sort(key=lambda event: (-event.score, event.start))
    table: dict[str, Any] = {"series": pd.array([event.series for event in kept], "string")} if fleet else {}
    for name in ("start", "end", "peak"):
        table[name] = _times([getattr(event, name) for event in kept], time_type)
    blamed = [causes(event.attribution, channels) for event in kept]
    return pd.DataFrame(
        table
        | {
            "rows": np.array([event.last - event.first + 1 for event in kept], np.int64),
            "score": np.array([event.score for event in kept], np.float64),
            "top_channel": pd.array([next(iter(each), None) for each in blamed], "string"),
            "channels": pd.array(
                [", ".join(f"{name} {share:.0%}" for name, share in each.items()) for each in blamed],
                "string",
            ),
        }
    )


def _times(values: list[Any], time_type: Any) -> Any:
    if not pd.api.types.is_datetime64_any_dtype(time_type):
        return np.array(values, time_type)
    times = pd.DatetimeIndex(np.array(values, "datetime64[ns]"))
    zone = getattr(time_type, "tz", None)
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def causes(attribution: np.ndarray, channels: Sequence[str]) -> dict[str, float]:
    """The channel most responsible, and any others with a real part."""
    if not attribution.sum() > 0:
        return {}
    shares = attribution / attribution.sum()
    order = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
    return {
        channels[each]: float(shares[each])
        for each in order
        if each == order[0] or shares[each] >= _LEAST_SHARE
    }
