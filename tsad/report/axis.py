"""The time axis of a result: where rows lie on it, and how to write a place for people."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsad.alarms.events import Event
from tsad.alarms.terms import spoken_seconds
from tsad.io.notes import plural

_FINEST_DATES = 2e-4  # seconds; Plotly's dates end at a tenth of a millisecond


@dataclass(frozen=True)
class Axis:
    position: str
    """The result's column: "time" or "row"."""
    has_dates: bool
    zone: str | None
    step: float | None
    origin: Any
    """The first place."""

    @property
    def draws_dates(self) -> bool:
        return self.has_dates and (self.step is None or self.step >= _FINEST_DATES)

    @property
    def title(self) -> str:
        if self.draws_dates:
            return f"Time in {self.zone}" if self.zone else ""
        return f"Seconds from {self.text(self.origin)}" if self.has_dates else self.position.capitalize()

    def drawn(self, at: Any) -> np.ndarray:
        """Places as a chart takes them. Dates are milliseconds on the local clock."""
        if not self.has_dates:
            return np.asarray(at, float)
        at = np.asarray(at, np.int64)
        return self._local(at).asi8 / 1e6 if self.draws_dates else (at - self.origin) / 1e9

    def text(self, at: Any) -> str:
        """A place, no more precisely than the rows' step calls for."""
        if not self.has_dates:
            return f"row {int(at):,}" if self.position == "row" else f"time {at:.12g}"
        time, step = self._local(np.array([at], np.int64))[0], self.step or 1
        if step >= 86_400 and time == time.normalize():
            return f"{time:%Y-%m-%d}"
        digits = 16 if step >= 60 and not time.second else 19 if step >= 1 else 23 if step >= 1e-3 else 26
        return f"{time:%Y-%m-%d %H:%M:%S.%f}"[:digits]

    def length(self, event: Event) -> str:
        if not self.has_dates or not self.step:
            return plural(event.last - event.first + 1, "row")
        return spoken_seconds((event.end - event.start) / 1e9 + self.step)

    def _local(self, at: np.ndarray) -> pd.DatetimeIndex:
        times = pd.DatetimeIndex(at.view("datetime64[ns]"))
        return times.tz_localize("UTC").tz_convert(self.zone).tz_localize(None) if self.zone else times
