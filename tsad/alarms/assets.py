"""How an asset stands: its slow changes, its incidents, and its row in the table of assets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tsad.alarms.builder import Change
from tsad.alarms.days import Days
from tsad.alarms.events import Event, as_times
from tsad.alarms.shifts import Shifts
from tsad.alarms.standing_shift import Shift
from tsad.alarms.summaries import summary_of, summary_of_shift
from tsad.alarms.terms import Terms
from tsad.io.chunk import Reason
from tsad.io.repairs import ACKNOWLEDGED

STATES = ("alarm", "silent", "watch", "ok")


class Standing(NamedTuple):
    """One cause for an asset's state."""

    state: str
    since: Any
    channel: int | None
    summary: str
    deviation: float | None = None
    """The one that the summary states, if it is of the last days."""


@dataclass
class Asset:
    """Files give it all their days and events at once, and a stream gives it a few at a time."""

    shifts: Shifts = field(default_factory=Shifts)
    incidents: dict[str, list[Any]] = field(default_factory=dict)
    """The start and end of the latest one of each channel and direction."""
    latest: list[Event] = field(default_factory=list)
    """The last alarm, silence and blank that are over, each of which may reach up to the last row."""
    held: list[Event] = field(default_factory=list)
    """Alarms that have settled, and so have not cleared."""
    alarms: int = 0
    """How many have ended."""

    def push(
        self, days: Days | None, changes: Sequence[Change], running: Sequence[Event], terms: Terms
    ) -> list[Change]:
        """The builder's changes and those of slow events, each with its incident and summary."""
        slow = self.shifts.push(days, terms) if days else []
        if self.shifts.days is not None:
            slow += self.shifts.repaired(self.shifts.days.last.item(-1), terms)
        if not (slow or changes or self.shifts.standing):
            return []
        told = [
            each._replace(event=replace(each.event, summary=summary_of(each.event, terms)))
            for each in changes
        ]
        told += [
            each._replace(event=_told(shift, terms, has_ended=bool(each.ending))) for each, shift in slow
        ]
        ended = [each.event for each in told if each.ending]
        names = self._incidents([], [each.event for each in told if not each.ending], terms)
        names |= self._incidents([*ended, *(each.event for each in self.shifts.standing)], running, terms)
        told = [each._replace(event=replace(each.event, incident=names[_key(each.event)])) for each in told]
        for event in ended:
            self.alarms += not event.is_notice
            if not event.is_slow:
                alike = [each for each in self.latest if _kind(each) == _kind(event)]
                others = [each for each in self.latest if _kind(each) != _kind(event)]
                self.latest = [*others, max([event, *alike], key=lambda each: each.end)]
        settled = [shift for each, shift in slow if shift.is_alarm] + self.shifts.standing
        return self._holding(sorted(told, key=lambda each: each.at), settled)

    def open_events(self, running: Sequence[Event], terms: Terms) -> list[Event]:
        """The builder's `running` events and the shifts that stand, with their incidents and summaries."""
        events = [replace(each, summary=summary_of(each, terms)) for each in running]
        events += [_told(each, terms, has_ended=False) for each in self.shifts.standing]
        names = self._incidents([], events, terms)
        return [replace(each, incident=names[_key(each)]) for each in events]

    def row(self, running: Sequence[Event], last_heard: Any, terms: Terms) -> dict[str, Any]:
        """For the table of assets, with the `distance` from training by which that is ordered."""
        alarms = self.alarms + sum(not each.is_notice for each in running)
        if self.shifts.days is None:
            return {"state": "silent", "events": alarms, "summary": "No row could be scored.", "distance": 0}
        recent = self.shifts.recent(Days.joined([self.shifts.days], "number"), terms)
        z, deviation = np.nan_to_num(recent.now(recent.z)), recent.now(recent.deviation)
        z = z * terms.matters(z)
        causes = self._causes([*running, *self.latest], last_heard, terms)
        worst = min(
            causes,
            key=lambda each: (STATES.index(each.state), 0 if each.channel is None else -abs(z[each.channel])),
            default=Standing("ok", None, None, "No alarm or notice stands."),
        )
        top = int(np.abs(z).argmax()) if worst.channel is None else worst.channel
        return {
            "state": worst.state,
            "since": worst.since,
            "top_channel": terms.channels[top] if z[top] or worst.channel is not None else None,
            "deviation": deviation[top] if worst.deviation is None else worst.deviation,
            "trend": recent.trend(top, terms),
            "events": alarms,
            "summary": worst.summary,
            "distance": recent.distance(z),
        }

    def state(self) -> dict[str, Any]:
        events = {name: [each.plain() for each in getattr(self, name)] for name in ("latest", "held")}
        return vars(self) | events | {"shifts": self.shifts.state()}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        latest, held = (list(map(Event.from_plain, state[name])) for name in ("latest", "held"))
        return replace(cls(**state), shifts=Shifts.restored(state["shifts"]), latest=latest, held=held)

    def _incidents(self, kept: Iterable[Event], running: Iterable[Event], terms: Terms) -> dict[Any, str]:
        """Each event's incident. A running one may yet change its channel, and so leaves no trace."""
        spans, names = dict(self.incidents), {}
        events = [(each, True) for each in kept] + [(each, False) for each in running]
        for event, is_kept in sorted(events, key=lambda each: each[0].start):
            subject = _subject(event, terms)
            start, end = spans.get(subject) or (event.start, event.end)
            if event.start - end >= terms.calendar_day:
                start, end = event.start, event.end
            spans[subject] = [start, max(end, event.end)]
            if is_kept:
                self.incidents[subject] = spans[subject]
            names[_key(event)] = "/".join(filter(None, [event.series, subject, terms.moment(start)]))
        return names

    def _holding(self, changes: Iterable[Change], shifts: Sequence[Shift]) -> list[Change]:
        """An alarm that ends since the baseline took it up only settles. It clears with its shift."""
        told = []
        for change in changes:
            event = change.event
            if change.ending and not event.is_notice and any(_took_up(each, change) for each in shifts):
                self.held.append(event)
                change = Change(event, change.at, news="settle")
            elif change.ending and event.is_slow:
                told += [change._replace(event=each) for each in self.held if each.top == event.top]
                self.held = [each for each in self.held if each.top != event.top]
            told.append(change)
        return told

    def _causes(self, events: Sequence[Event], last_heard: Any, terms: Terms) -> Iterable[Standing]:
        assert self.shifts.days is not None
        now, repairs = self.shifts.days.last.item(-1), terms.repairs_of(self.shifts.days.series)
        for event in events:
            if event.reason is Reason.SILENT and last_heard is not None and event.start >= last_heard:
                yield Standing("silent", event.start, None, summary_of(event, terms))
        found = list(self._of_events(events, now, terms))
        for shift in self.shifts.standing:
            state = "alarm" if shift.is_alarm or shift.is_past_limit(terms) else "watch"
            summary = summary_of_shift(shift, terms, has_ended=False)
            began = shift.since if shift.grown is None else shift.grown
            cause = Standing(state, shift.since, shift.channel, summary, shift.deviation)
            found.append((cause, began, shift.since))
        for cause, began, ended in found:
            name = None if cause.channel is None else terms.channels[cause.channel]
            answers = [
                each for each in repairs if each.covers(name) and each.time <= now + terms.calendar_day
            ]
            if any(each.action != ACKNOWLEDGED and each.time > ended for each in answers):
                continue
            if any(each.action == ACKNOWLEDGED and each.time >= began for each in answers):
                cause = cause._replace(state="watch", summary=f"{cause.summary} It has been acknowledged.")
            yield cause

    def _of_events(
        self, events: Sequence[Event], now: Any, terms: Terms
    ) -> Iterable[tuple[Standing, Any, Any]]:
        """Those that stand, each with its start and end. A channel that has gone blank has not returned."""
        reach = terms.merge_gap * terms.step * terms.tick
        blanks = [each for each in events if each.reason is Reason.MISSING and now - each.end <= reach]
        shifted = {each.channel for each in self.shifts.standing}
        for blank in blanks:
            yield Standing("watch", blank.start, blank.top, summary_of(blank, terms)), blank.start, blank.end
        for event in (each for each in events if not each.is_notice):
            start, end = self.incidents.get(_subject(event, terms)) or (event.start, event.end)
            since = min(start, event.start) if event.start - end < terms.calendar_day else event.start
            cause = Standing("alarm", since, event.top, summary_of(event, terms))
            unread = (each.start for each in blanks if event.top is not None and each.attribution[event.top])
            if min(unread, default=now) - event.end <= reach:
                yield cause, event.start, event.end
            elif now - event.end < terms.calendar_day <= event.start - since and event.top not in shifted:
                summary = f"{cause.summary} It has come and gone for {terms.length(since, event.end)}."
                yield cause._replace(state="watch", summary=summary), event.start, event.end


def assets_table(rows: Mapping[str | None, dict[str, Any]], terms: Terms) -> pd.DataFrame:
    """From each series' `Asset.row`: by state, and then by how far each is from training now."""
    order = sorted(
        rows, key=lambda name: (STATES.index(rows[name]["state"]), -rows[name]["distance"], name or "")
    )

    def column(name: str) -> list[Any]:
        return [rows[series].get(name) for series in order]

    since = column("since")
    times = pd.Series(as_times([each or 0 for each in since], terms.time_type))
    table = {
        "series": pd.array(order, "string"),
        "state": pd.array(column("state"), "string"),
        "since": (times if terms.clock else times.astype("Int64")).where(
            [each is not None for each in since]
        ),
        "top_channel": pd.array(column("top_channel"), "string"),
        "deviation": np.array(column("deviation"), float),
        "trend": np.array(column("trend"), float),
        "events": np.array(column("events"), np.int64),
        "summary": pd.array(column("summary"), "string"),
    }
    return pd.DataFrame(table)


def _told(shift: Shift, terms: Terms, *, has_ended: bool) -> Event:
    return replace(shift.event, summary=summary_of_shift(shift, terms, has_ended=has_ended))


def _took_up(shift: Shift, clearing: Change) -> bool:
    alarm = clearing.event
    is_within = alarm.start <= shift.event.start <= clearing.at and shift.channel == alarm.top
    return shift.is_alarm and is_within


def _kind(event: Event) -> Reason | None:
    return event.reason if event.is_notice else None


def _key(event: Event) -> tuple[Any, ...]:
    """What stays the same while an event grows."""
    channel = event.top if event.is_slow else None
    return event.is_notice, event.reason is Reason.SILENT, channel, event.start, event.first


def _subject(event: Event, terms: Terms) -> str:
    """What the events of one incident share."""
    value, expected, excess = event.of_top
    if event.reason in (Reason.MISSING, Reason.SILENT, Reason.INPUT):
        direction = event.reason.word
    else:
        lean = value - expected if event.is_slow else excess
        direction = "high" if lean > 0 else "low" if lean < 0 else "unusual"
    return "/".join(filter(None, [None if event.top is None else terms.channels[event.top], direction]))
