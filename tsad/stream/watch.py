"""Events as they open and clear. However the rows are divided, they are the events of a file."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from tsad.alarms.events import Event, EventRules, close_together, event_of, flags_by_kind, places
from tsad.io.chunk import Reason, Scored

Ending = Literal["quiet", "gap", "end"]


class Change(NamedTuple):
    """An event as it stood at the row where it opened or cleared."""

    event: Event
    at: Any
    ending: Ending | None = None
    """Why it cleared; None where it opens."""


@dataclass
class _Running:
    event: Event
    is_open: bool = False
    """False until it has lasted the least duration."""


@dataclass
class _Series:
    rows: int = 0
    latest: Any = None
    running: dict[bool, _Running] = field(default_factory=dict)
    """By whether it is a notice."""

    def plain(self) -> list[Any]:
        return [self.rows, self.latest, [[vars(each.event), each.is_open] for each in self.running.values()]]

    @classmethod
    def from_plain(cls, rows: int, latest: Any, running: list[Any]) -> Self:
        restored = []
        for event, is_open in running:
            typed = {
                "reason": Reason(event["reason"]),
                "attribution": tuple(map(float, event["attribution"])),
            }
            restored.append(_Running(Event(**event | typed), is_open))
        return cls(rows, latest, {each.event.is_notice: each for each in restored})

    def clear(self, is_notice: bool, at: Any, ending: Ending) -> list[Change]:
        running = self.running.pop(is_notice, None)
        return [Change(running.event, at, ending)] if running and running.is_open else []

    def clear_all(self, at: Any, ending: Ending) -> list[Change]:
        return self.clear(False, at, ending) + self.clear(True, at, ending)


class EventWatch:
    """An event opens once it spans `min_duration` rows, and clears when no later row could join it."""

    def __init__(self, rules: EventRules) -> None:
        self._rules = rules
        self._series: dict[str | None, _Series] = {}

    @property
    def open_events(self) -> list[Event]:
        running = (each for series in self._series.values() for each in series.running.values())
        return [each.event for each in running if each.is_open]

    def latest(self, series: str | None) -> Any:
        """The place of a series' last row, or None before its first."""
        return self._series.get(series, _Series()).latest

    def add(self, scored: Scored) -> list[Change]:
        """What some rows change, in time order."""
        if (series := self._series.get(scored.chunk.series)) is None:
            series = self._series[scored.chunk.series] = _Series()
        at = places(scored.chunk)
        is_quiet = not series.running and not np.count_nonzero(scored.reasons())
        changes = [] if is_quiet else self._changes(series, scored, at)
        series.rows, series.latest = series.rows + len(at), at.item(-1)
        return changes

    def finish(self) -> list[Change]:
        return [change for each in self._series.values() for change in each.clear_all(each.latest, "end")]

    def state(self) -> list[Any]:
        return [[name, *series.plain()] for name, series in self._series.items()]

    def restore(self, state: list[Any]) -> None:
        self._series = {name: _Series.from_plain(*plain) for name, *plain in state}

    def _changes(self, series: _Series, scored: Scored, at: np.ndarray) -> list[Change]:
        changes = series.clear_all(at[0].item(), "gap") if scored.chunk.offset == 0 else []
        for is_notice, flags in flags_by_kind(scored).items():
            for rows in close_together(flags, self._rules.merge_gap):
                changes += self._clear_before(series, is_notice, at, rows[0])
                changes += self._extend(series, is_notice, scored, rows)
            changes += self._clear_before(series, is_notice, at, len(at))
        return sorted(changes, key=lambda change: change.at)

    def _clear_before(self, series: _Series, is_notice: bool, at: np.ndarray, row: int) -> list[Change]:
        """Clear the running event if the chunk's rows before `row` put it out of reach."""
        if (running := series.running.get(is_notice)) is None:
            return []
        decisive = max(0, running.event.last + self._rules.merge_gap + 1 - series.rows)
        return series.clear(is_notice, at[decisive].item(), "quiet") if decisive < row else []

    def _extend(self, series: _Series, is_notice: bool, scored: Scored, rows: np.ndarray) -> Iterator[Change]:
        """Add flagged rows in two parts, so that an event opens with what was known at that very row."""
        running = series.running.get(is_notice)
        first = running.event.first - series.rows if running else rows[0]
        opening = int(np.searchsorted(rows, first + self._rules.min_duration - 1))
        for part in filter(len, np.split(rows, [opening + 1])):
            event = event_of(scored, part, scored.chunk.values.shape[1], series.rows)
            if running is None:
                running = series.running[is_notice] = _Running(event)
            else:
                running.event = running.event.joined(event)
            if not running.is_open and running.event.rows >= self._rules.min_duration:
                running.is_open = True
                yield Change(running.event, event.end)
