"""Notices of a series that has stopped sending, while the rest of its fleet goes on."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from tsad.alarms.builder import Change, Ending
from tsad.alarms.events import Event
from tsad.io.chunk import Chunk, Reason, places
from tsad.io.rows import BLANK_SERIES

_SPANS_SAVED = 256


class Presence(NamedTuple):
    """A run of a series' rows with no long gap between them. Times are as an `Event` holds them."""

    series: str
    first: Any
    last: Any

    @classmethod
    def of(cls, chunk: Chunk) -> "Presence | None":
        """None for rows that are of no asset, or have no clock."""
        if chunk.series in (None, BLANK_SERIES) or chunk.time is None:
            return None
        times = places(chunk)
        return cls(str(chunk.series), times.item(0), times.item(-1))


@dataclass
class _Sender:
    last: Any = None
    """The time of its last row."""
    heard: float = 0
    """How long the fleet had been sending when that row arrived."""
    lag: float = 0
    """How much longer than others it has been seen to take, since it delivers its rows in batches."""
    notice: Event | None = None


class Silences:
    """A series is silent once the others have sent rows for more than a long gap, and it has sent none.

    A pause of the whole fleet is thus no silence, and one row with a wrong time causes none.
    """

    def __init__(self, max_gap: float) -> None:
        self.max_gap = max_gap
        self._senders: dict[str, _Sender] = {}
        self._firsts: list[Any] = []
        self._lasts: list[Any] = []
        """The spans in which any series sent rows, in order."""
        self._sent: float = 0
        """Their length."""
        self._pauses: list[Presence] = []
        """The gaps after which a series came back, and which have not been judged."""

    @property
    def open_events(self) -> list[Event]:
        return [each.notice for each in self._senders.values() if each.notice]

    def open_in(self, series: str | None) -> list[Event]:
        sender = None if series is None else self._senders.get(series)
        return [sender.notice] if sender and sender.notice else []

    @property
    def now(self) -> Any:
        """The fleet's latest time. A lone row, which may bear a wrong one, does not count."""
        spans = zip(reversed(self._firsts), reversed(self._lasts), strict=True)
        return next((last for first, last in spans if last > first), -inf)

    def push(self, span: Presence) -> None:
        series, first, last = span
        sender = self._senders.setdefault(series, _Sender())
        if sender.last is not None and (sender.notice or first - sender.last > self.max_gap):
            self._pauses.append(Presence(series, sender.last, first))
        if sender.last is not None and 0 <= first - sender.last <= self.max_gap:
            sender.lag = max(sender.lag, 2 * (self._sent - sender.heard)) if sender.notice else sender.lag
            first = sender.last
        sender.last = last
        self._cover(first, max(first, last))

    def overdue(self, arrived: dict[str, float]) -> list[str]:
        """The series that a stream should stop waiting for, now that rows of these lengths of time came."""
        for series, length in arrived.items():
            if sender := self._senders.get(series):
                sender.heard = self._sent
                sender.lag = max(length, sender.lag / 2) if len(arrived) == 1 and length else sender.lag
        waited = ((name, each) for name, each in self._senders.items() if not each.notice)
        return [name for name, each in waited if self._sent - each.heard > self.max_gap + each.lag]

    def changes(self, overdue: Iterable[str]) -> list[Change]:
        """The notices of the series that came back, and of those `overdue`. Push their held rows first."""
        pauses, self._pauses = self._pauses, []
        changes = [change for pause in pauses for change in self._ended(*pause, "back")]
        for series in overdue:
            sender = self._senders[series]
            if not sender.notice and self._sent_between(sender.last, inf) > self.max_gap:
                sender.notice = _notice(series, sender.last, self.now)
                changes.append(Change(sender.notice, self.now))
        return changes

    def finish(self) -> list[Change]:
        changes = self.changes(())
        for series, sender in self._senders.items():
            changes += self._ended(series, sender.last, max(self.now, sender.last), "end")
        self._senders = {}
        return changes

    def state(self) -> dict[str, Any]:
        senders = {
            series: vars(each) | {"notice": each.notice and each.notice.plain()}
            for series, each in self._senders.items()
        }
        spans = {"firsts": self._firsts[-_SPANS_SAVED:], "lasts": self._lasts[-_SPANS_SAVED:]}
        return {"senders": senders, "sent": self._sent} | spans

    def restore(self, state: dict[str, Any]) -> None:
        for series, each in state["senders"].items():
            self._senders[series] = _Sender(
                **each | {"notice": each["notice"] and Event.from_plain(each["notice"])}
            )
        self._firsts, self._lasts, self._sent = list(state["firsts"]), list(state["lasts"]), state["sent"]

    def _ended(self, series: str, start: Any, end: Any, ending: Ending) -> list[Change]:
        sender, notice = self._senders[series], _notice(series, start, end)
        was_open, sender.notice = sender.notice is not None, None
        if was_open:
            return [Change(notice, end, ending)]
        is_long = self._sent_between(start, end) > self.max_gap
        return [Change(notice, end), Change(notice, end, ending)] if is_long else []

    def _cover(self, first: Any, last: Any) -> None:
        if self._lasts and self._firsts[-1] <= first and last <= self._lasts[-1]:
            return
        self._sent += last - first - self._sent_between(first, last)
        met = self._meeting(first, last)
        self._firsts[met], self._lasts[met] = (
            [min([first, *self._firsts[met]])],
            [max([last, *self._lasts[met]])],
        )

    def _sent_between(self, start: Any, end: Any) -> float:
        met = self._meeting(start, end)
        spans = zip(self._firsts[met], self._lasts[met], strict=True)
        return sum(min(last, end) - max(first, start) for first, last in spans)

    def _meeting(self, start: Any, end: Any) -> slice:
        return slice(bisect_left(self._lasts, start), bisect_right(self._firsts, end))


def silences_in(spans: Iterable[Presence], max_gap: float) -> list[Event]:
    """The notices of a fleet whose rows have all been seen, in whatever order."""
    silences, ends = Silences(max_gap), dict[str, Any]()
    for series, first, last in sorted(spans, key=lambda span: span.first):
        ends[series] = max(last, ends.get(series, last))  # files may overlap
        silences.push(Presence(series, first, ends[series]))
    return [change.event for change in silences.finish() if change.ending]


def _notice(series: str, start: Any, end: Any) -> Event:
    """It has no rows, and starts at the last one before the silence."""
    return Event(series, 0, -1, start, end, start, 0.0, 0, (), Reason.SILENT)
