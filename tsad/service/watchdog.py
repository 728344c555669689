"""Noticing that a whole feed has stopped. A stream knows the time only from its rows, and so cannot."""

from dataclasses import replace
from math import inf
from typing import Any

from tsad.alarms.builder import Change
from tsad.alarms.events import Event
from tsad.io.chunk import Reason
from tsad.stream.feed import Batch


class Watchdog:
    """It gives one notice for all series, and scores no held row, so that an outage changes no score."""

    def __init__(self, kept: dict[str, Any]) -> None:
        """It remembers everything in `kept`."""
        self._state = kept.setdefault("watchdog", {"last": None, "seconds": inf, "is_open": False})

    @property
    def open_events(self) -> list[Event]:
        return [self._notice(self._state["last"])] if self._state["is_open"] else []

    def is_overdue(self, quiet: float) -> bool:
        """`quiet` is the seconds since the last new row came."""
        return not self._state["is_open"] and quiet > self._state["seconds"]

    def raised(self, quiet: float) -> Change:
        self._state["is_open"] = True
        now = self._state["last"] + round(quiet) * 10**9
        return Change(self._notice(now), now)

    def heard(self, batch: Batch, quiet: float) -> list[Change]:
        """A sender that delivers in batches is given the length of its last on top, if it took that long."""
        if batch.recording.plan.clock != "dates":  # a plain number says nothing of the wall clock
            return []
        first, last = batch.parts[0].times.item(0), batch.parts[-1].times.item(-1)
        changes = []
        if self._state["is_open"]:
            changes = [Change(self._notice(first, "Rows are coming to the service again."), first, "back")]
        length = max(rows.times.item(-1) - rows.times.item(0) for rows in batch.parts) / 1e9
        patience = batch.recording.timing.long_gap + min(length, quiet)
        self._state.update(last=last, seconds=patience, is_open=False)
        return changes

    def _notice(self, end: int, summary: str = "No rows are coming to the service.") -> Event:
        start = self._state["last"]
        notice = Event(None, 0, -1, start, max(start, end), start, 0.0, 0, (), Reason.SILENT)
        return replace(notice, summary=summary)
