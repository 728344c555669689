"""Alarms against a maintenance log: which failures were warned of, how early, and at what cost.

A failure's horizon is the time before it in which an alarm counts as its warning. It never reaches back past
the asset's previous failure. An event that starts outside every horizon is false.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from tsad.errors import TsadError, log
from tsad.evaluation.events import Changes, saved_events
from tsad.evaluation.failure_log import Failure, read_failures
from tsad.evaluation.labels import in_service, instants
from tsad.evaluation.metrics import Figures
from tsad.evaluation.results import Results
from tsad.io.durations import describe_seconds, to_rows, to_seconds
from tsad.io.notes import listed, plural
from tsad.io.options import ReadOptions
from tsad.io.text.words import plain

_NANOSECONDS = 1e9
_MONTH = 30 * 86_400.0
_LEADS_IN_HOURS = 10 * 86_400.0


@dataclass(frozen=True)
class Timeline:
    """The clock of some scores. Its units are nanoseconds if it has dates, and else its own, or rows."""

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
    results: Results,
    failure_log: Any,
    options: ReadOptions,
    horizon: int | str,
    look_ahead: int | None,
    threshold: float | None,
) -> Figures:
    """Nobody hears of an event before it has lasted long enough, and `look_ahead` more rows have come."""
    failures, served = read_failures(failure_log, results, options), in_service(results, options)
    timeline = Timeline(results.position_type, served.step)
    if not (span := timeline.length(horizon, "--horizon")):
        raise TsadError("--horizon must be more than 0; write it like 7d")
    rows, events = _alarms(results, served.rows, threshold, options.max_gap)
    look_ahead = _look_ahead(look_ahead, results)
    outcomes: list[Figures] = []
    false_events = healthy_rows = false_rows = 0
    counted: set[Failure] = set()
    wait = timeline.exact(max(results.event_rules().min_duration - 1, 0) * timeline.row)
    for series, own_rows, own_events in _by_series(rows, events):
        times, flags = instants(own_rows[results.position]), own_rows["anomaly"].to_numpy(bool)
        starts, ends = instants(own_events["start"]), instants(own_events["end"])
        healthy, false = np.ones(len(times), bool), np.ones(len(starts), bool)
        previous = -math.inf
        for failure in (each for each in failures if _concerns(each, series)):
            opens = failure.time - timeline.exact(span)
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
        "horizon_rows": span / timeline.row,
        "horizon_seconds": timeline.seconds(span),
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
        outcome = f"a lead of {_length(each, 'lead')}" if each["warned"] else "not warned of"
        lines.append(f"  {name}: {outcome}")
    if figures["look_ahead_rows"]:
        lines.append(f"Leads are less the model's look-ahead of {_length(figures, 'look_ahead')}.")
    if not figures["healthy_rows"]:
        return [*lines, "Every row lies within a horizon, so false events cannot be measured."]
    healthy = _length(figures, "healthy")
    false = f"{plural(figures['false_events'], 'false event')} in {healthy} of healthy running"
    if (rate := figures["false_events_per_30_days"]) is not None:
        false += f", or {rate:,.1f} per 30 days"
    return [*lines, f"{false}; {figures['false_alarm_rate']:.2%} of those rows are flagged."]


def _alarms(
    results: Results, rows: pd.DataFrame, threshold: float | None, max_gap: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those of some rows that were watched, with their flags; and the events among them."""
    if (flags := results.flags(rows, threshold)) is None:
        raise TsadError(f"{results.name}: there is no 'anomaly' column; say what to flag with --threshold")
    rows = rows.assign(anomaly=flags.astype(int))
    flagged = Results(rows.drop(columns="reason", errors="ignore"))
    flagged.stored = results.stored if threshold is None else results.stored | {"found": None}
    return rows[rows["score"].notna() | flags], saved_events({"": flagged}, Changes(max_gap=max_gap))


def _look_ahead(given: int | None, results: Results) -> int:
    rows = results.stored.get("look_ahead") if given is None else given
    if rows is None and "reason" not in results.columns:
        log.info(
            f"{results.name}: each score is taken to be known at its own row; --look-ahead says otherwise"
        )
        return 0
    if rows is None:
        raise TsadError(
            f"{results.name}: how many later rows a score waits for is not recorded, and leads depend on it; "
            "score to a .parquet file, or give --look-ahead (`tsad inspect MODEL` shows it)"
        )
    if not isinstance(rows, Integral) or int(rows) < 0:
        raise TsadError(f"--look-ahead must be a number of rows, 0 or more, not {rows!r}")
    return int(rows)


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
