"""One shift or trend, and how it is measured while it stands."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tsad.alarms.days import COUNT, EXPECTED
from tsad.alarms.events import Event
from tsad.alarms.recent import RECENT, WEEK, Recent, median
from tsad.alarms.terms import Terms
from tsad.alarms.wander import LEAST_SHIFT


@dataclass
class Shift:
    """A channel that stands away from training."""

    event: Event
    """It starts when it could first be told."""
    channel: int
    since: Any
    """When it began, as far as the days show."""
    is_alarm: bool
    """Whether it was an alarm before it settled."""
    told: float
    """Its size in usual errors, with its sign, when it was last told."""
    limit: float = LEAST_SHIFT
    """The size from which it counted. It has returned at half of that."""
    deviation: float = 0
    """In its last week."""
    trend: float = 0
    """The change of that in 30 days, at its peak."""
    grown: Any = None
    """When it last doubled, which an earlier acknowledgement does not cover."""

    @property
    def span(self) -> int:
        """The days over which its peak is measured. A brief alarm must not pass for that of a faint shift."""
        return RECENT if self.is_alarm else WEEK

    def is_past_limit(self, terms: Terms) -> bool:
        return terms.is_past_limit(self.channel, self.deviation, self.event.expected[self.channel])

    def extend(self, recent: Recent, terms: Terms) -> None:
        """Add the last day to its event."""
        event, days = self.event, recent.days
        excess = np.add(
            event.excess, np.nan_to_num(recent.deviation[-1]) * days.sums[-1, COUNT] * terms.row_hours
        )
        rows, end = days.rows.item(-1), days.last.item(-1)
        self.event = replace(event, last=event.last + rows, end=end, excess=tuple(excess.tolist()))
        latest = recent.z[-self.span :, self.channel]
        if np.isnan(latest).mean() < 0.5 and np.sign(self.told) * median(latest) > event.score:
            self.measure(recent, terms)
        if not np.isnan(week := float(median(recent.deviation[-WEEK:, self.channel]))):
            self.deviation = week

    def measure(self, recent: Recent, terms: Terms) -> None:
        """Take the last days for its peak. Its score is their size in usual errors."""
        z, deviation, expected = (
            median(each[-self.span :]) for each in (recent.z, recent.deviation, recent.days.mean(EXPECTED))
        )
        self.deviation, self.trend = float(deviation[self.channel]), recent.trend(self.channel, terms)
        self.event = replace(
            self.event,
            peak=self.event.end,
            score=float(abs(z[self.channel])),
            values=tuple((expected + deviation).tolist()),
            expected=tuple(expected.tolist()),
        )

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"event": self.event.plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return replace(cls(**plain), event=Event.from_plain(plain["event"]))
