"""The pipeline as a stream drives it: rows go in, and results and changes of events come out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from tsad.alarms.assets import Asset, assets_table
from tsad.alarms.builder import Change, EventBuilder
from tsad.alarms.days import Days, health_table
from tsad.alarms.events import Event, EventRules
from tsad.alarms.silence import Presence, Silences
from tsad.io.chunk import Chunk, Scored
from tsad.io.plan import ReadPlan
from tsad.io.repairs import Repairs
from tsad.io.rows import BLANK_SERIES, Rows
from tsad.io.stages.chunker import Chunker, Timing
from tsad.io.stages.live_order import LiveSorter, Patience
from tsad.io.stages.order import Ordering
from tsad.io.stages.stretches import chunk_of
from tsad.model.pipeline import Pipeline
from tsad.scoring.scorer import unscored


class LiveResults(NamedTuple):
    results: list[Scored]
    changes: list[Change]


class LivePipeline:
    """Between calls, its `state` is all that later results and events depend on."""

    def __init__(self, pipeline: Pipeline, rules: EventRules) -> None:
        self._pipeline, self.terms = pipeline, pipeline.terms_for(ReadPlan(()))
        self._assets: dict[str | None, Asset] = {}
        self.events, self._silences = EventBuilder(rules), Silences(0)
        self._chunker: Chunker | None = None
        self._too_late: list[Rows] = []
        self._restored: list[Any] = []
        """The chunker's state, until there is a chunker."""

    @property
    def waiting(self) -> int:
        """How many rows are held back."""
        return self._pipeline.scorer.waiting + (self._chunker.waiting if self._chunker else 0)

    @property
    def series(self) -> list[str | None]:
        """Those that have had results."""
        return list(self._assets)

    @property
    def open_events(self) -> list[Event]:
        """With the alarms that have settled, and the shifts that stand."""
        return [
            event
            for series, asset in self._assets.items()
            for event in [*asset.held, *asset.open_events(self._running(series), self.terms)]
        ]

    @property
    def assets(self) -> pd.DataFrame:
        rows = {
            series: asset.row(self._running(series), self.events.latest(series), self.terms)
            for series, asset in self._assets.items()
        }
        return assets_table(rows, self.terms)

    @property
    def health(self) -> pd.DataFrame:
        """Of the days that are still remembered."""
        days = (self._assets[series].shifts.days for series in sorted(self._assets, key=str))
        return health_table([each for each in days if each is not None], self.terms)

    def repair(self, repairs: Repairs) -> LiveResults:
        """They hold from their times on, for the rows that are not yet scored."""
        terms = replace(self.terms, repairs=self.terms.repairs.added(repairs.rows))
        if self._chunker:
            terms.repairs_of(None)  # a time that does not suit the clock is refused before anything changes
        self.terms, self._pipeline.scorer.repairs = terms, terms.repairs
        return LiveResults([], self._told([], [], self._assets))

    def retime(self, timing: Timing, ordering: Ordering, patience: Patience | None) -> None:
        """Say how rows are to be ordered and cut. Rows with no clock need no `patience`."""
        saved = self._restored if self._chunker is None else self._chunker.state()
        sorter = None if patience is None else partial(LiveSorter, ordering, patience)
        self._chunker = Chunker(timing, sorter, ordering.name, ordering.tally)
        self._chunker.restore(saved)
        self._too_late = [] if patience is None else patience.too_late
        self._silences.max_gap = timing.long_gap / timing.unit

    def adopt(self, plan: ReadPlan) -> None:
        """Take the rows' kind of clock; and without a model, their channels and step."""
        self.terms = self._pipeline.terms_for(plan)

    def push(self, parts: list[Rows]) -> LiveResults:
        assert self._chunker is not None
        results = self._scored(chunk for rows in parts for chunk in self._chunker.push(rows))
        lengths = {
            rows.series: rows.times.item(-1) - rows.times.item(0) for rows in parts if rows.series is not None
        }
        for series in (overdue := self._silences.overdue(lengths)):
            results += self._scored(self._chunker.release(series, self._silences.now))
            results += self._pipeline.release(series)
        results += self._pipeline.flush()
        changes = self._told(results, self._changes(results) + self._silences.changes(overdue))
        return LiveResults([*results, *self._unscored()], changes)

    def finish(self) -> LiveResults:
        """Score all that is held, and clear every event but those that stand until a channel returns."""
        results = self._scored(self._chunker.finish() if self._chunker else ())
        results += self._pipeline.finish()
        changes = self._told(results, self._changes(results) + self.events.finish() + self._silences.finish())
        return LiveResults([*results, *self._unscored()], changes)

    def state(self) -> dict[str, Any]:
        return {
            "chunker": self._restored if self._chunker is None else self._chunker.state(),
            "scorer": self._pipeline.scorer.state(),
            "events": self.events.state(),
            "silences": self._silences.state(),
            "assets": [[series, asset.state()] for series, asset in self._assets.items()],
            "repairs": self.terms.repairs.rows,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Call `retime` next."""
        self._restored = state["chunker"]
        self._pipeline.scorer.restore(state["scorer"])
        self.events.restore(state["events"])
        self._silences.restore(state["silences"])
        self._assets = {series: Asset.restored(asset) for series, asset in state["assets"]}
        self._pipeline.scorer.repairs = repairs = self.terms.repairs.added(state["repairs"])
        self.terms = replace(self.terms, repairs=repairs)

    def _scored(self, chunks: Iterable[Chunk]) -> list[Scored]:
        results: list[Scored] = []
        for chunk in chunks:
            if span := Presence.of(chunk):
                self._silences.push(span)
            results += self._pipeline.push(chunk)
        return results

    def _running(self, series: str | None) -> list[Event]:
        return self.events.open_in(series) + self._silences.open_in(series)

    def _told(
        self, results: list[Scored], changes: list[Change], others: Iterable[str | None] = ()
    ) -> list[Change]:
        """The changes as their assets tell them, among those of slow events."""
        days: dict[str | None, list[Days]] = {series: [] for series in others}
        for scored in results:
            part = Days.of(scored, self.terms)
            days.setdefault(part.series, []).extend([part] if len(part) else [])
        own: dict[str | None, list[Change]] = {}
        for change in changes:
            own.setdefault(change.event.series, []).append(change)
        told = []
        for series in [each for each in days | own if each != BLANK_SERIES]:
            asset, new = self._assets.setdefault(series, Asset()), days.get(series)
            told += asset.push(
                Days.joined(new) if new else None, own.get(series, []), self._running(series), self.terms
            )
        return told

    def _changes(self, results: list[Scored]) -> list[Change]:
        self.events.row_hours = self.terms.row_hours
        return [change for scored in results if len(scored.chunk) for change in self.events.push(scored)]

    def _unscored(self) -> Iterator[Scored]:
        """The rows that came too late. Those of a grid are only counted, since its cells are the results."""
        while self._too_late and self._chunker:
            rows, timing = self._too_late.pop(0), self._chunker.timing
            if not timing.grid and len(rows := rows[timing.calendar.keeps(rows.times)]):
                yield unscored(chunk_of(rows, 0, timing.zone))
