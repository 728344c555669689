"""What is kept of scored rows besides their scores: counts, and events that merge however work was cut."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tsad.alarms.builder import whole_events
from tsad.alarms.events import Event, EventRules, events_in, events_table, worst_first
from tsad.alarms.silence import Presence, silences_in
from tsad.io.chunk import Scored
from tsad.io.plan import ReadPlan
from tsad.io.result_tables import position_field
from tsad.model.fitted import FittedModel

_MOST_SAVED = 500_000
"""Numbers in the events that a result keeps. Parquet's readers refuse a footer of 100 MB."""
_NO_VALUES = np.empty(0)


class ScoredPart(NamedTuple):
    """A scored chunk without its values and shares, which take most of the room; and the events it shows."""

    scored: Scored
    events: list[Event]

    @classmethod
    def of(cls, scored: Scored, channels: int, merge_gap: int, file: str = "") -> Self:
        events = [replace(event, file=file) for event in events_in(scored, channels, merge_gap)]
        return cls(replace(scored, chunk=replace(scored.chunk, values=_NO_VALUES), shares=None), events)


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
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        events = [Event.from_plain(each) for each in plain["events"]]
        return replace(cls(**plain), time_type=pd.api.types.pandas_dtype(plain["time_type"]), events=events)


def result_facts(fitted: FittedModel, plan: ReadPlan, findings: Findings) -> dict[str, Any]:
    """What a result keeps beside its rows, so that the same events and lead times can be found from it.

    Its rows show neither all channels' shares in an event, nor where a stop cut one in two.
    """
    facts = {"threshold": fitted.threshold, **fitted.timing, "max_gap": plan.max_gap}
    if len(findings.events) * (len(fitted.channels) + len(fields(Event))) > _MOST_SAVED:
        return facts
    events = [each.plain() for each in findings.events]
    counts = {"rows": findings.rows, "flagged": findings.flagged}
    return facts | {"found": counts | {"channels": fitted.channels, "events": events}}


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


def findings_table(
    findings: Iterable[Findings], rules: EventRules, channels: Sequence[str], *, fleet: bool, reason: bool
) -> pd.DataFrame:
    """All events and their files, worst first. Where clocks differ in kind or zone, times become text."""
    by_type: dict[Any, list[Findings]] = {}
    for each in findings:
        by_type.setdefault(each.time_type, []).append(each)
    tables = []
    for time_type, alike in (by_type or {np.int64: []}).items():
        events = [each for each in all_events(alike, rules) if reason or not each.is_notice]
        table = events_table(events, channels, time_type, fleet=fleet, reason=reason)
        table.insert(0, "file", pd.array([each.file for each in events], "string"))
        tables.append(table)
    if len(tables) == 1:
        return tables[0]
    as_text = dict.fromkeys(("start", "end", "peak"), "string")
    return worst_first(pd.concat([table.astype(as_text) for table in tables]))
