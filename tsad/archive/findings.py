"""What is kept of scored rows besides their scores: counts, and events that merge however work was cut."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tsad.alarms.events import Event, events_in, events_table, worst_first
from tsad.io.chunk import Chunk, Reason, Scored
from tsad.io.plan import ReadPlan
from tsad.io.result_tables import position_field
from tsad.model.fitted import FittedModel


class Sighting(NamedTuple):
    """An event, or the part of one that some rows show. Its `first` and `last` count from its stretch."""

    file: str
    stretch: str
    event: Event

    def plain(self) -> list[Any]:
        """As JSON can hold it."""
        *fields, attribution, reason = vars(self.event).values()
        return [self.file, self.stretch, *fields, list(attribution), int(reason)]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Self:
        file, stretch, *fields = plain
        reason = Reason.SCORE if isinstance(fields[-1], list) else Reason(fields.pop())  # format 1 has none
        fields[-1:] = tuple(fields[-1]), reason
        return cls(file, stretch, Event(*fields))


class ScoredPart(NamedTuple):
    """A scored chunk without its values and shares, which take most of the room."""

    scored: Scored
    sightings: list[Sighting]

    @classmethod
    def of(cls, scored: Scored, file: str, merge_gap: int) -> Self:
        chunk = scored.chunk
        events = events_in(scored, chunk.values.shape[1], merge_gap, chunk.offset)
        sightings = [Sighting(file, chunk.stretch, event) for event in events]
        bare = Chunk(np.empty(0), chunk.rows, time=chunk.time, series=chunk.series, source=chunk.source)
        return cls(replace(scored, chunk=bare, shares=None), sightings)


@dataclass
class Findings:
    """Of one input file."""

    time_type: str
    """The pandas type of the result's `time` or `row` column."""
    rows: int = 0
    flagged: int = 0
    unscored: int = 0
    sightings: list[Sighting] = field(default_factory=list)

    @classmethod
    def of(cls, plan: ReadPlan) -> Self:
        """Of a file with this plan, before any row."""
        time_type = position_field(plan).type.to_pandas_dtype()
        return cls(str(time_type) if plan.clock == "dates" else time_type.__name__)

    def add(self, scored_part: ScoredPart) -> None:
        self.rows += len(scored_part.scored.chunk)
        self.flagged += int(np.count_nonzero(scored_part.scored.anomaly))
        self.unscored += int(np.count_nonzero(np.isnan(scored_part.scored.score)))
        self.sightings += scored_part.sightings


def merged(sightings: Iterable[Sighting], merge_gap: int) -> list[Sighting]:
    """Whole events, worst first. One that runs on into another file belongs to the file where it starts."""

    def line(sighting: Sighting) -> tuple[str, str, bool]:
        return sighting.stretch, sighting.event.series or "", sighting.event.is_notice

    whole: list[Sighting] = []
    for later in sorted(sightings, key=lambda each: (line(each), each.event.first)):
        if whole and line(whole[-1]) == line(later) and whole[-1].event.reaches(later.event, merge_gap):
            earlier = whole.pop()
            event = earlier.event.joined(later.event)
            if earlier.file != later.file and later.event.last == event.last:  # row numbers start anew
                event = replace(event, start=earlier.event.start, end=later.event.end)
            later = earlier._replace(event=event)
        whole.append(later)
    return sorted(whole, key=lambda each: each.event.rank())


def all_events(findings: Iterable[Findings], fitted: FittedModel, *, fleet: bool) -> pd.DataFrame:
    """The events of many files, worst first. Where clocks differ in kind or zone, times become text."""
    by_type: dict[str, list[Sighting]] = {}
    for each in findings:
        by_type.setdefault(each.time_type, []).extend(each.sightings)
    tables = []
    for time_type, sightings in (by_type or {"int64": []}).items():
        whole = merged(sightings, fitted.events.merge_gap)
        whole = [each for each in whole if each.event.rows >= fitted.events.min_duration]
        events = [each.event for each in whole]
        table = events_table(
            events,
            fitted.channels,
            pd.api.types.pandas_dtype(time_type),
            fleet=fleet,
            reason=fitted.columns.reason,
        )
        table.insert(0, "file", pd.array([each.file for each in whole], "string"))
        tables.append(table)
    if len(tables) == 1:
        return tables[0]
    as_text = dict.fromkeys(("start", "end", "peak"), "string")
    table = pd.concat([table.astype(as_text) for table in tables])
    return worst_first(table)
