"""A first pass over a result: its counts, its events and its thresholds."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tsad.alarms.builder import whole_events
from tsad.alarms.events import Event, causes
from tsad.evaluation.ordered_results import OrderedResults
from tsad.evaluation.results import Results
from tsad.io.chunk import SLOW, Scored, places
from tsad.model.findings import Tables, findings_tables
from tsad.model.fitted import NEWCOMER
from tsad.report.axis import Axis

_MOST_BREAKS = 5000
_FIRST_OF_INCIDENT = 10
"""An incident's further events come last, lest they crowd other incidents off the page."""


@dataclass
class Extent:
    """What is known of one series."""

    first: Any
    last: Any
    rows: int = 0
    flagged: int = 0
    unscored: int = 0
    highest_quiet: float = -np.inf
    lowest_flagged: float = np.inf
    peak: float = -np.inf
    breaks: list[Any] = field(default_factory=list)
    """The first place of each stretch but the first. No line is drawn up to one."""

    def add(self, scored: Scored) -> None:
        at, score = places(scored.chunk), scored.score
        if self.rows and scored.chunk.offset == 0 and len(self.breaks) < _MOST_BREAKS:
            self.breaks.append(at[0])
        self.first, self.last = min(self.first, at.min()), max(self.last, at.max())
        self.rows += len(at)
        self.flagged += int(scored.anomaly.sum())
        self.unscored += int(np.isnan(score).sum())
        self.highest_quiet = float(np.fmax.reduce(score[~scored.anomaly], initial=self.highest_quiet))
        self.lowest_flagged = float(np.fmin.reduce(score[scored.anomaly], initial=self.lowest_flagged))
        self.peak = float(np.fmax.reduce(score, initial=self.peak))


@dataclass(frozen=True)
class Survey:
    axis: Axis
    series: dict[str | None, Extent]
    """Highest peak first."""
    events: list[Event]
    """The alarms, by the size and length of their incidents, and then by their own."""
    notices: list[Event]
    """Longest first."""
    channels: list[str]
    """The names behind `Event.attribution`."""
    stated: float | dict[str, float] | None
    """The threshold, if anything says what it was."""
    time_type: Any
    """That of the result's `time` or `row` column."""
    tables: Tables

    @classmethod
    def of(
        cls, results: Results, ordered: OrderedResults, flag_above: float | None, tables: Tables | None = None
    ) -> "Survey":
        """`tables` are those that scoring gave, which know more than a CSV result does."""
        threshold = results.stored.get("threshold") if flag_above is None else flag_above
        extents: dict[str | None, Extent] = {}

        def measure(scored: Scored) -> None:
            first = places(scored.chunk)[0]
            extents.setdefault(scored.chunk.series, Extent(first, first)).add(scored)

        rules = results.event_rules()
        findings = ordered.findings(rules.merge_gap, measure)
        terms = ordered.terms(rules.merge_gap)
        tables = tables or findings_tables([findings], rules, terms, fleet=results.fleet, reason=True)
        kept = whole_events(findings.events, rules)
        origin = min(extent.first for extent in extents.values())
        return cls(
            Axis(results.position, results.has_dates, results.zone, ordered.step, origin),
            dict(sorted(extents.items(), key=lambda item: (not item[1].flagged, -item[1].peak))),
            _ranked(_as_told([each for each in kept if not each.is_notice], tables.events)),
            sorted((each for each in kept if each.is_notice), key=lambda each: (-each.rows, each.start)),
            ordered.channels,
            threshold if isinstance(threshold, int | float | dict) else None,
            results.position_type,
            tables,
        )

    def total(self, count: str) -> int:
        """The sum over all series of "rows", "flagged" or "unscored"."""
        return sum(getattr(extent, count) for extent in self.series.values())

    def threshold(self, series: str | None) -> float | None:
        """The stated one; or else the highest score that was not flagged, if all above it were."""
        stated, extent = self.stated, self.series[series]
        if isinstance(stated, dict):
            stated = stated.get(str(series), stated.get(NEWCOMER))
        if stated is None and -np.inf < extent.highest_quiet < extent.lowest_flagged < np.inf:
            return extent.highest_quiet
        return stated

    def times_threshold(self, event: Event) -> float | None:
        """How many times the threshold an event's peak is. A guessed threshold is too rough for that."""
        threshold = self.threshold(event.series)
        return event.score / threshold if self.stated is not None and threshold and threshold > 0 else None

    def causes(self, event: Event) -> dict[str, float]:
        return causes(event.attribution, self.channels)


def _as_told(alarms: list[Event], table: pd.DataFrame) -> list[Event]:
    """With the incident and summary of each one whose expected value the table knows."""
    known = table[table["expected"].notna() & ~table["reason"].isin([each.word for each in SLOW])]
    starts = known["start"].astype(np.int64) if known["start"].dtype.kind == "M" else known["start"]
    keys = zip(known.get("series", [None] * len(known)), starts, strict=True)
    told = dict(zip(keys, known[["incident", "summary"]].to_dict("records"), strict=True))
    return [replace(each, **told.get((each.series, each.start), {})) for each in alarms]


def _ranked(alarms: list[Event]) -> list[Event]:
    """An incident's size is the sum of its rows' squared scores. Without incidents, the peak counts."""
    alarms, sizes, counts = sorted(alarms, key=Event.rank), defaultdict[str, float](float), Counter[str]()
    if not any(each.incident for each in alarms):
        return alarms
    alarms.sort(key=lambda each: -sum(each.attribution))
    names, is_further = [each.incident or str(number) for number, each in enumerate(alarms)], []
    for name, event in zip(names, alarms, strict=True):
        sizes[name] += sum(event.attribution)
        counts[name] += 1
        is_further.append(counts[name] > _FIRST_OF_INCIDENT)
    order = sorted(range(len(alarms)), key=lambda each: (is_further[each], -sizes[names[each]]))
    return [alarms[each] for each in order]
