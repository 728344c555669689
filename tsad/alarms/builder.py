"""The one event builder. However rows are divided among pushes or workers, it makes the same events."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal, NamedTuple

import numpy as np

from tsad.alarms.events import Event, EventRules, close_together, event_of, flags_by_kind
from tsad.io.chunk import Scored, places

Ending = Literal["quiet", "gap", "end", "back", "returned", "repair", "alarm"]

_ESCALATION = 2
"""An alarm is told again each time that its score has grown so many times."""
_RISING_ROWS = 16
"""In an alarm's first rows its score is still on the way up, which is no news."""


class Change(NamedTuple):
    """An event as it stood at the row where it opened, grew, settled or cleared."""

    event: Event
    at: Any
    ending: Ending | None = None
    """Why it cleared; None where it does not."""
    news: Literal["escalate", "settle"] | None = None

    @property
    def word(self) -> str:
        return self.news or ("clear" if self.ending else "open")


@dataclass
class _Running:
    event: Event
    is_open: bool = False
    """False until it has lasted the least duration."""
    told: float = 0
    """The score from which it would escalate."""


@dataclass
class _Series:
    latest: Any = None
    running: dict[bool, _Running] = field(default_factory=dict)
    """By whether it is a notice."""

    def clear(self, is_notice: bool, at: Any, ending: Ending) -> list[Change]:
        running = self.running.pop(is_notice, None)
        return [Change(running.event, at, ending)] if running and running.is_open else []

    def clear_all(self, at: Any, ending: Ending) -> list[Change]:
        return self.clear(False, at, ending) + self.clear(True, at, ending)


class EventBuilder:
    """An event opens once it spans `min_duration` rows, and clears when no later row could join it.

    None spans two stretches, and notices and alarms are never merged.
    """

    def __init__(self, rules: EventRules) -> None:
        self._rules = rules
        self.row_hours = 1.0
        """What a row counts for in an excess."""
        self._fleet: dict[str | None, _Series] = {}

    @property
    def open_events(self) -> list[Event]:
        return [event for series in self._fleet for event in self.open_in(series)]

    def open_in(self, series: str | None) -> list[Event]:
        return [each.event for each in self._fleet.get(series, _Series()).running.values() if each.is_open]

    def latest(self, series: str | None) -> Any:
        """The place of a series' last row, or None before its first."""
        return self._fleet.get(series, _Series()).latest

    def push(self, scored: Scored) -> list[Change]:
        """What a series' next rows change, in time order."""
        series, at = self._series(scored.chunk.series), places(scored.chunk)
        is_quiet = not series.running and not np.count_nonzero(scored.reasons())
        changes = [] if is_quiet else self._changes(series, scored, at)
        series.latest = at.item(-1)
        return changes

    def add(self, part: Event) -> list[Change]:
        """Take the next flagged rows of a stretch, which are an event or a part of one."""
        series, changes = self._series(part.series), []
        running = series.running.get(part.is_notice)
        if running and running.event.reaches(part, self._rules.merge_gap):
            running.event = running.event.joined(part)
        else:
            changes = series.clear(part.is_notice, part.start, "quiet")
            running = series.running[part.is_notice] = _Running(part)
        if not running.is_open and running.event.rows >= self._rules.min_duration:
            running.is_open, running.told = True, running.event.score
            changes.append(Change(running.event, part.end))
        elif running.event.rows <= _RISING_ROWS:
            running.told = running.event.score
        elif running.is_open and not part.is_notice and part.score > _ESCALATION * running.told:
            running.told = part.score
            changes.append(Change(running.event, part.end, news="escalate"))
        return changes

    def finish(self) -> list[Change]:
        return [change for each in self._fleet.values() for change in each.clear_all(each.latest, "end")]

    def state(self) -> list[Any]:
        return [
            [
                name,
                series.latest,
                [[each.event.plain(), each.is_open, each.told] for each in series.running.values()],
            ]
            for name, series in self._fleet.items()
        ]

    def restore(self, state: list[Any]) -> None:
        for name, latest, saved in state:
            running = [_Running(Event.from_plain(event), *rest) for event, *rest in saved]
            self._fleet[name] = _Series(latest, {each.event.is_notice: each for each in running})

    def _series(self, name: str | None) -> _Series:
        return self._fleet.get(name) or self._fleet.setdefault(name, _Series())

    def _changes(self, series: _Series, scored: Scored, at: np.ndarray) -> list[Change]:
        offset, channels = scored.chunk.offset, scored.chunk.values.shape[1]
        changes = series.clear_all(at[0].item(), "gap") if offset == 0 else []
        for is_notice, flags in flags_by_kind(scored).items():
            for rows in close_together(flags, self._rules.merge_gap):
                changes += self._clear_before(series, is_notice, at[: rows[0]], offset)
                left = rows
                while len(left):
                    part, left = np.split(
                        left, [self._until_news(series.running.get(is_notice), left, scored)]
                    )
                    changes += self.add(event_of(scored, part, channels, self.row_hours))
            changes += self._clear_before(series, is_notice, at, offset)
        return sorted(changes, key=lambda change: change.at)

    def _clear_before(self, series: _Series, is_notice: bool, at: np.ndarray, offset: int) -> list[Change]:
        """Clear the running event at the first of these rows that puts it out of reach."""
        if (running := series.running.get(is_notice)) is None:
            return []
        decisive = max(0, running.event.last + self._rules.merge_gap + 1 - offset)
        return series.clear(is_notice, at[decisive].item(), "quiet") if decisive < len(at) else []

    def _until_news(self, running: _Running | None, rows: np.ndarray, scored: Scored) -> int:
        """How many of these flagged rows to add at once, so that a change tells what was known at its row."""
        first = running.event.first - scored.chunk.offset if running else rows[0]
        if running is None or not running.is_open:
            return int(rows.searchsorted(first + self._rules.min_duration - 1)) + 1
        if rising := int(rows.searchsorted(first + _RISING_ROWS)):
            return rising
        worse = np.flatnonzero(scored.score[rows] > _ESCALATION * running.told)
        return int(worse[0]) + 1 if len(worse) else len(rows)


def whole_events(parts: Iterable[Event], rules: EventRules) -> list[Event]:
    """The events that chunks showed parts of, in whatever order those were scored."""

    def stretch(event: Event) -> tuple[str, str]:
        return event.series or "", event.stretch

    changes: list[Change] = []
    for _, own in groupby(sorted(parts, key=lambda each: (stretch(each), each.first)), stretch):
        builder = EventBuilder(rules)
        changes += [change for part in own for change in builder.add(part)] + builder.finish()
    return [change.event for change in changes if change.ending]
