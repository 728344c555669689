"""The pipeline as a stream drives it: rows go in, and results and changes of events come out."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from tsad.alarms.builder import Change, EventBuilder
from tsad.alarms.events import Event, EventRules
from tsad.alarms.silence import Presence, Silences
from tsad.io.chunk import Chunk, Scored
from tsad.io.rows import Rows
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
        self._pipeline = pipeline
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
    def open_events(self) -> list[Event]:
        return self.events.open_events + self._silences.open_events

    def retime(self, timing: Timing, ordering: Ordering, patience: Patience | None) -> None:
        """Say how rows are to be ordered and cut. Rows with no clock need no `patience`."""
        saved = self._restored if self._chunker is None else self._chunker.state()
        sorter = None if patience is None else partial(LiveSorter, ordering, patience)
        self._chunker = Chunker(timing, sorter, ordering.name, ordering.tally)
        self._chunker.restore(saved)
        self._too_late = [] if patience is None else patience.too_late
        self._silences.max_gap = timing.long_gap / timing.unit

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
        changes = self._changes(results) + self._silences.changes(overdue)
        return LiveResults([*results, *self._unscored()], changes)

    def finish(self) -> LiveResults:
        """Score all that is held, and clear every event. Later rows are like the first of a recording."""
        results = self._scored(self._chunker.finish() if self._chunker else ())
        results += self._pipeline.finish()
        changes = self._changes(results) + self.events.finish() + self._silences.finish()
        return LiveResults([*results, *self._unscored()], changes)

    def state(self) -> dict[str, Any]:
        return {
            "chunker": self._restored if self._chunker is None else self._chunker.state(),
            "scorer": self._pipeline.scorer.state(),
            "events": self.events.state(),
            "silences": self._silences.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Call `retime` next."""
        self._restored = state["chunker"]
        self._pipeline.scorer.restore(state["scorer"])
        self.events.restore(state["events"])
        self._silences.restore(state["silences"])

    def _scored(self, chunks: Iterable[Chunk]) -> list[Scored]:
        results: list[Scored] = []
        for chunk in chunks:
            if span := Presence.of(chunk):
                self._silences.push(span)
            results += self._pipeline.push(chunk)
        return results

    def _changes(self, results: list[Scored]) -> list[Change]:
        return [change for scored in results if len(scored.chunk) for change in self.events.push(scored)]

    def _unscored(self) -> Iterator[Scored]:
        """The rows that came too late. Those of a grid are only counted, since its cells are the results."""
        while self._too_late and self._chunker:
            rows, timing = self._too_late.pop(0), self._chunker.timing
            if not timing.grid and len(rows := rows[timing.calendar.keeps(rows.times)]):
                yield unscored(chunk_of(rows, 0, timing.zone))
