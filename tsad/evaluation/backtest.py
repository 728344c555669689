"""Alarms against a maintenance log: which failures were warned of, how early, and at what cost.

A failure's horizon is the time before it in which an alarm counts as its warning. It never reaches back past
the asset's previous failure. An event that starts outside every horizon is false.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsad.errors import log
from tsad.evaluation.failure_log import Failure
from tsad.evaluation.labels import instants
from tsad.evaluation.metrics import Figures
from tsad.io.durations import describe_seconds, to_rows, to_seconds
from tsad.io.notes import listed, plural
from tsad.io.text.words import plain

_NANOSECONDS = 1e9
_MONTH = 30 * 86_400.0
_LEADS_IN_HOURS = 10 * 86_400.0


@dataclass(frozen=True)
class Timeline:
    """The clock of some scores. Its units are nanoseconds if it has dates, and else its own, or rows."""

    position: str
    """The column that places a row: `time` or `row`."""
    dtype: Any
    step: float | None
    """As a recording gives it: in seconds if there are dates, and None if rows are only numbered."""

    @property
    def has_dates(self) -> bool:
        return bool(pd.api.types.is_datetime64_any_dtype(self.dtype))

    @property
    def row(self) -> float:
        """The length of one row."""
        return (self.step or 1) * (_NANOSECONDS if self.has_dates else 1)

    def length(self, given: int | str, what: str) -> float:
        """The length of a number of rows, or of a time such as `7d`."""
        if self.has_dates and any(map(str.isalpha, str(given))):
            return to_seconds(given, what) * _NANOSECONDS
        return to_rows(given, self.step, what) * self.row

    def exact(self, length: float) -> float:
        """A length that can be added to a moment. A float cannot hold a date to the nanosecond."""
        return round(length) if self.has_dates else length

    def seconds(self, length: float) -> float | None:
        return length / _NANOSECONDS if self.has_dates else None

    def shown(self, moment: Any) -> str | float:
        if not self.has_dates:
            return int(moment) if moment == int(moment) else float(moment)
        return str(pd.Timestamp(moment, tz=getattr(self.dtype, "tz", None)))


def backtest(
    rows: pd.DataFrame,
    events: pd.DataFrame,
    failures: Sequence[Failure],
    timeline: Timeline,
    horizon: float,
    look_ahead: int,
    min_duration: int,
) -> Figures:
    """All figures for `rows`, which have a score and an `anomaly` flag, and for the `events` among them.

    Nobody hears of an event before it has lasted `min_duration` rows, and `look_ahead` more have come.
    """
    outcomes: list[Figures] = []
    false_events = healthy_rows = false_rows = 0
    counted: set[Failure] = set()
    wait = timeline.exact(max(min_duration - 1, 0) * timeline.row)
    for series, own_rows, own_events in _by_series(rows, events):
        times, flags = instants(own_rows[timeline.position]), own_rows["anomaly"].to_numpy(bool)
        starts, ends = instants(own_events["start"]), instants(own_events["end"])
        healthy, false = np.ones(len(times), bool), np.ones(len(starts), bool)
        previous = -math.inf
        for failure in (each for each in failures if _concerns(each, series)):
            opens = failure.time - timeline.exact(horizon)
            within = (times >= opens) & (times > previous) & (times <= failure.latest)
            if within.any():
                healthy &= ~within
                false &= (starts < opens) | (starts <= previous) | (starts > failure.latest)
                warnings = np.maximum(starts[(starts > previous) & (ends >= opens)] + wait, opens)
                lead = float(failure.time - warnings.min(initial=failure.time)) - look_ahead * timeline.row
                outcomes.append(_outcome(series, failure, lead, timeline))
                counted.add(failure)
            previous = failure.latest
        false_events += int(false.sum())
        healthy_rows += int(healthy.sum())
        false_rows += int(flags[healthy].sum())
    _note_left_out([each for each in failures if each not in counted], timeline)

    leads = [each["lead_rows"] for each in outcomes if each["warned"]]
    healthy_seconds = timeline.seconds(healthy_rows * timeline.row)
    return {
        "failures": len(outcomes),
        "failures_warned": len(leads),
        "failures_left_out": len(failures) - len(counted),
        "leads": outcomes,
        "median_lead_rows": float(np.median(leads)) if leads else None,
        "median_lead_seconds": timeline.seconds(float(np.median(leads)) * timeline.row) if leads else None,
        "events": len(events),
        "false_events": false_events,
        "false_events_per_30_days": false_events * _MONTH / healthy_seconds if healthy_seconds else None,
        "false_alarm_rate": false_rows / healthy_rows if healthy_rows else None,
        "healthy_rows": healthy_rows,
        "healthy_seconds": healthy_seconds,
        "horizon_rows": horizon / timeline.row,
        "horizon_seconds": timeline.seconds(horizon),
        "look_ahead_rows": look_ahead,
        "look_ahead_seconds": timeline.seconds(look_ahead * timeline.row),
    }


def in_words(figures: Figures) -> list[str]:
    """The backtest as lines of text."""
    horizon = _length(figures, "horizon")
    lines = [
        f"Warned of {figures['failures_warned']:,} of {plural(figures['failures'], 'failure')}, "
        f"within a horizon of {horizon}."
    ]
    for each in figures["leads"]:
        name = f"{each['series']}, {each['time']}" if "series" in each else each["time"]
        lines.append(
            f"  {name}: " + (f"a lead of {_length(each, 'lead')}" if each["warned"] else "not warned of")
        )
    if figures["look_ahead_rows"]:
        lines.append(f"Leads are less the model's look-ahead of {_length(figures, 'look_ahead')}.")
    if not figures["healthy_rows"]:
        return [*lines, "Every row lies within a horizon, so false events cannot be measured."]
    healthy = _length(figures, "healthy")
    false = f"{plural(figures['false_events'], 'false event')} in {healthy} of healthy running"
    if (rate := figures["false_events_per_30_days"]) is not None:
        false += f", or {rate:,.1f} per 30 days"
    return [*lines, f"{false}; {figures['false_alarm_rate']:.2%} of those rows are flagged."]


def _by_series(
    rows: pd.DataFrame, events: pd.DataFrame
) -> Iterator[tuple[str | None, pd.DataFrame, pd.DataFrame]]:
    if "series" not in rows:
        yield None, rows, events
        return
    for series, own in rows.groupby("series", observed=True):
        yield str(series), own, events[events["series"] == str(series)]


def _concerns(failure: Failure, series: str | None) -> bool:
    return series is None or not failure.asset or plain(failure.asset) == plain(series)


def _outcome(series: str | None, failure: Failure, lead: float, timeline: Timeline) -> Figures:
    warned = lead > 0
    return ({} if series is None else {"series": series}) | {
        "time": timeline.shown(failure.time),
        "warned": warned,
        "lead_rows": lead / timeline.row if warned else None,
        "lead_seconds": timeline.seconds(lead) if warned else None,
    }


def _note_left_out(failures: Sequence[Failure], timeline: Timeline) -> None:
    if failures:
        names = [f"{each.asset} {timeline.shown(each.time)}".strip() for each in failures]
        log.warning(
            f"left out {plural(len(failures), 'failure')} with no scored row in the horizon: {listed(names)}"
        )


def _length(figures: Figures, name: str) -> str:
    seconds = figures[f"{name}_seconds"]
    if seconds is None:
        return plural(round(figures[f"{name}_rows"]), "row")
    if name == "lead" and 3 * 3600 <= seconds < _LEADS_IN_HOURS:
        return f"{seconds / 3600:.1f}h"
    return describe_seconds(seconds)
