"""What is kept of scored rows besides their scores: counts, and events that merge however work was cut."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tsad.alarms.assets import Asset, assets_table
from tsad.alarms.builder import Change, whole_events
from tsad.alarms.days import Days, health_table
from tsad.alarms.events import Event, EventRules, events_in, events_table, worst_first
from tsad.alarms.silence import Presence, silences_in
from tsad.alarms.terms import Terms, time_type_of
from tsad.io.chunk import Scored
from tsad.io.plan import ReadPlan
from tsad.io.results.tables import position_field
from tsad.io.rows import BLANK_SERIES
from tsad.model.fitted import FittedModel

_MOST_SAVED = 1_000_000
"""Numbers in the events and daily sums that a result keeps. Parquet's readers refuse a footer of 100 MB."""
_NO_VALUES = np.empty(0)
_MOST_LOOSE = 64
"""Chunks' daily sums for each series, before they are joined."""


class ScoredPart(NamedTuple):
    """A scored chunk without its values and shares, which take most of the room; and what they showed."""

    scored: Scored
    events: list[Event]
    days: Days | None = None

    @classmethod
    def of(cls, scored: Scored, terms: Terms, file: str = "") -> Self:
        terms, chunk = terms.on(time_type_of(scored.chunk)), replace(scored.chunk, values=_NO_VALUES)
        events = events_in(scored, len(terms.channels), terms.merge_gap, terms.row_hours)
        return cls(
            Scored(
                chunk, scored.score, scored.anomaly, scored.top_channel, None, scored.reason, scored.details
            ),
            [replace(event, file=file) for event in events],
            None if scored.expected is None else Days.of(scored, terms),
        )


@dataclass
class Findings:
    """Of one recording, or of one file of it."""

    time_type: Any
    """The pandas type of the result's `time` or `row` column."""
    max_gap: float | None = None
    """The longest pause within a stretch, in the unit of an event's times."""
    file: str = ""
    rows: int = 0
    flagged: int = 0
    unscored: int = 0
    events: list[Event] = field(default_factory=list)
    """As far as each chunk showed them."""
    spans: dict[str, list[list[Any]]] = field(default_factory=dict)
    """In a fleet, the first and last time of each run of a series' rows with no long gap."""
    loose_days: dict[str | None, list[Days]] = field(default_factory=dict)

    @property
    def days(self) -> list[Days]:
        """One for each series."""
        return [Days.joined(own) for own in self.loose_days.values()]

    @property
    def summed_rows(self) -> int:
        return sum(int(each.rows.sum()) for own in self.loose_days.values() for each in own)

    @classmethod
    def of(cls, plan: ReadPlan, file: str = "") -> Self:
        """Of a recording with this plan, before any row."""
        time_type = pd.api.types.pandas_dtype(position_field(plan).type.to_pandas_dtype())
        return cls(time_type, plan.max_gap and plan.max_gap * (1e9 if plan.clock == "dates" else 1), file)

    def add(self, part: ScoredPart) -> None:
        self.rows += len(part.scored.chunk)
        self.flagged += int(np.count_nonzero(part.scored.anomaly))
        self.unscored += int(np.count_nonzero(np.isnan(part.scored.score)))
        self.events += part.events
        if part.days is not None:
            (parts := self.loose_days.setdefault(part.days.series, [])).append(part.days)
            if len(parts) > _MOST_LOOSE:
                parts[:] = [Days.joined(parts)]
        if self.max_gap and (span := Presence.of(part.scored.chunk)):
            own = self.spans.setdefault(span.series, [])
            if own and span.first - own[-1][1] <= self.max_gap:
                own[-1][1] = max(own[-1][1], span.last)
            else:
                own.append([span.first, span.last])

    def plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return vars(self) | {
            "time_type": str(self.time_type),
            "events": [each.plain() for each in self.events],
            "loose_days": [each.plain() for each in self.days if len(each)],
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        events = [Event.from_plain(each) for each in plain["events"]]
        time_type, days = pd.api.types.pandas_dtype(plain["time_type"]), loose(plain["loose_days"])
        return replace(cls(**plain), time_type=time_type, events=events, loose_days=days)


def loose(saved: Iterable[dict[str, Any]]) -> dict[str | None, list[Days]]:
    """Saved daily sums, as `Findings` holds them."""
    return {each["series"]: [Days.from_plain(each)] for each in saved}


def result_facts(fitted: FittedModel, plan: ReadPlan, findings: Findings) -> dict[str, Any]:
    """What a result keeps beside its rows, so that the same events and lead times can be found from it.

    Its rows show neither all channels' shares in an event, nor where a stop cut one in two.
    """
    new = {
        name: fitted.threshold_of(name) for name in findings.loose_days if name not in (None, BLANK_SERIES)
    }
    threshold = fitted.thresholds | new if fitted.fleet else fitted.threshold
    facts = {"threshold": threshold, **fitted.timing, "max_gap": plan.max_gap}
    of_events = len(findings.events) * (4 * len(fitted.channels) + len(fields(Event)))
    if of_events > _MOST_SAVED:
        return facts
    found = {"rows": findings.rows, "flagged": findings.flagged, "channels": fitted.channels}
    found |= {"events": [each.plain() for each in findings.events], "terms": fitted.terms.plain()}
    days = [each for each in findings.days if len(each)]
    if of_events + sum(each.sums.size for each in days) <= _MOST_SAVED:
        found["days"] = [each.plain() for each in days]
    return facts | {"found": found}


def all_events(findings: Sequence[Findings], rules: EventRules) -> list[Event]:
    """The events of files that have one kind of clock, worst first, and the silences among their series."""
    events = whole_events((event for each in findings for event in each.events), rules)
    spans = [
        Presence(series, *span) for each in findings for series, own in each.spans.items() for span in own
    ]
    if spans:
        files = {
            (series, span[1]): each.file
            for each in findings
            for series, own in each.spans.items()
            for span in own
        }
        silences = silences_in(spans, max(each.max_gap or 0 for each in findings))
        events += [replace(event, file=files[str(event.series), event.start]) for event in silences]
    return sorted(events, key=Event.rank)


class Tables(NamedTuple):
    events: pd.DataFrame
    """With their files, worst first."""
    health: pd.DataFrame
    assets: pd.DataFrame


def findings_tables(
    findings: Iterable[Findings], rules: EventRules, terms: Terms, *, fleet: bool, reason: bool
) -> Tables:
    """Where clocks differ in kind or zone, times become text."""
    by_type: dict[Any, list[Findings]] = {}
    for each in findings:
        by_type.setdefault(each.time_type, []).append(each)
    tables = []
    for time_type, alike in (by_type or {np.int64: []}).items():
        events, health, assets = whole_findings(alike, rules, terms.on(time_type))
        events = [each for each in events if reason or not each.is_notice]
        table = events_table(events, terms.channels, time_type, fleet=fleet, reason=reason)
        table.insert(0, "file", pd.array([each.file for each in events], "string"))
        tables.append(Tables(table, health, assets))
    if len(tables) == 1:
        return tables[0]
    times = ("start", "end", "peak", "day", "since")
    as_text = (
        pd.concat([each.astype({name: "string" for name in times if name in each}) for each in alike_tables])
        for alike_tables in zip(*tables, strict=True)
    )
    return Tables(worst_first(next(as_text)), *(each.reset_index(drop=True) for each in as_text))


def whole_findings(
    findings: Sequence[Findings], rules: EventRules, terms: Terms
) -> tuple[list[Event], pd.DataFrame, pd.DataFrame]:
    """All events of files that have one kind of clock, worst first, and the tables of health and assets."""
    is_apart = _are_assets_of_their_own(findings)
    parts, alarms = defaultdict[str | None, list[Days]](list), defaultdict[str | None, list[Change]](list)
    heard, starts = dict[str | None, Any](), defaultdict[str | None, list[tuple[Any, str]]](list)
    for each in findings:
        for days in each.days:
            name = each.file if is_apart else days.series
            parts[name].append(days)
            starts[name] += [(days.first.item(0), each.file)] if len(days) else []
        heard |= {name: max(own[-1][1], heard.get(name, -np.inf)) for name, own in each.spans.items()}
    for event in all_events(findings, rules):
        alarms[event.file if is_apart else event.series].append(Change(event, event.end, "end"))
    events, health, rows = [], [], {}
    for name in sorted({*parts, *alarms} - {BLANK_SERIES}, key=str):
        asset, scored = Asset(), [each for each in parts[name] if len(each)]
        whole = Days.joined(scored) if scored else None
        health += [replace(whole, series=name)] if whole else []
        changes = asset.push(whole, alarms[name], [], terms)
        ended = [each.event for each in changes if each.ending]
        for event in [*ended, *asset.held, *asset.open_events([], terms)]:
            file = (
                max(each for each in starts[name] if each[0] <= event.start)[1]
                if event.is_slow
                else event.file
            )
            events.append(replace(event, file=file))
        rows[name] = asset.row([], heard.get(name), terms)
    return sorted(events, key=Event.rank), health_table(health, terms), assets_table(rows, terms)


def _are_assets_of_their_own(findings: Sequence[Findings]) -> bool:
    """Files that name no series are of one asset, unless they cover the same times or row numbers."""
    alone = [days for each in findings for days in each.days if days.series is None and len(days)]
    spans = sorted((days.first[0], days.last[-1]) for days in alone)
    return len(findings) > 1 and any(later[0] < earlier[1] for earlier, later in pairwise(spans))
