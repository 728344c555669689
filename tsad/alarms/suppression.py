"""Withdrawing the alarms that an operator marked harmless, when they come again.

Each rule is answered on its own, so that a harmless event hides nothing else that trips beside it: the rules
on the scores by a `Signature`, and a rule on one channel's values by an `Exemption`.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf
from typing import Self, TypeVar

import torch
from pydantic import Field
from torch import Tensor

from tsad.alarms.observation import Observation
from tsad.alarms.rules import Rule
from tsad.alarms.signature import Reach, Signature, Traits, age_of
from tsad.io.chunk import Reason
from tsad.schema import Schema

MOST_MARKED = 256
MARGIN = 1.5
_TOO_ALIKE = 1.02
_MOST_STATES = 16

Trips = Sequence[tuple[Rule, Tensor]]
"""Each rule with what `Rule.trips` gave."""


class Exemption(Schema):
    """One marked time that a rule tripped in one channel."""

    example: str
    """The name of the marked period that it is from."""
    series: str
    reason: Reason
    channel: int = Field(ge=0)
    rows: int = Field(ge=1)
    ranges: tuple[tuple[float, float], ...] = ()
    """The values that it covers. With none it covers any."""
    from_start: bool = False
    """Whether it began with its stretch. Such a trip may have lasted for any time before."""

    @classmethod
    def of(cls, seen: Observation, rule: Rule, channel: int, rows: Tensor, example: str) -> Self:
        """Of the rows in which the rule tripped."""
        values, ranges = seen.readings.values[rows, channel].unique().tolist(), []
        if rule.reason == Reason.UNKNOWN_STATE:
            ranges = [(each, each) for each in values[:_MOST_STATES]]
        elif rule.reason in (Reason.CONSTANT_MOVED, Reason.OUT_OF_RANGE):
            centre = float(seen.statistic("centre")[channel])
            sides = ([each - centre for each in values if (each - centre) * sign > 0] for sign in (-1, 1))
            for side in filter(None, sides):
                ends = centre + min(side, key=abs) / MARGIN, centre + max(side, key=abs) * MARGIN
                ranges.append((min(ends), max(ends)))
        return cls(
            example=example,
            series=seen.readings.series,
            reason=rule.reason,
            channel=channel,
            rows=int(rows[-1] - rows[0]) + 1,
            ranges=ranges,
            from_start=seen.readings.offset + int(rows[0]) <= rule.look_back,
        )

    def matches(self, seen: Observation, rule: Rule, trips: Tensor, margin: float, reach: Reach) -> Tensor:
        """The rows of its channel's trips that are within `margin` of it."""
        age, values = age_of(trips, reach), seen.readings.values[:, self.channel]
        found = age <= reach.longest_alarm(self.rows, margin)
        if not self.from_start:
            found &= torch.arange(1, len(age) + 1, device=age.device) - age > rule.look_back
        if self.ranges:
            found &= torch.stack([(values >= low) & (values <= high) for low, high in self.ranges]).any(0)
        return found

    def distance(self, other: "Exemption", reach: Reach) -> float:
        """The least margin at which all of the other would match."""
        if (other.reason, other.channel) != (self.reason, self.channel):
            return inf
        overlaps = [
            low <= top and bottom <= high for low, high in self.ranges for bottom, top in other.ranges
        ]
        return other.rows / (self.rows + reach.slack) if not overlaps or any(overlaps) else inf


Mark = TypeVar("Mark", Signature, Exemption)


class Marks(Schema):
    """What the periods of one verdict showed, oldest first."""

    signatures: tuple[Signature, ...] = Field((), max_length=MOST_MARKED)
    exemptions: tuple[Exemption, ...] = ()

    @property
    def periods(self) -> int:
        return len({each.example for each in self.signatures} | {each.example for each in self.exemptions})


class Suppression(Schema):
    """Marked events. They change no score, and cost nothing unless one is normal."""

    normal: Marks = Marks()
    faults: Marks = Marks()
    margin: float = Field(MARGIN, ge=1, le=10)
    reach: Reach = Reach()

    @cached_property
    def signatures(self) -> list[tuple[Signature, float]]:
        """Those in force, each with its margin."""
        return self._narrowed(self.normal.signatures, self.faults.signatures)

    @cached_property
    def exemptions(self) -> list[tuple[Exemption, float]]:
        return self._narrowed(self.normal.exemptions, self.faults.exemptions)

    @property
    def is_active(self) -> bool:
        return bool(self.signatures or self.exemptions)

    @property
    def look_back(self) -> int:
        """Beyond that of the rules whose alarms it withdraws."""
        marks: list[tuple[Signature | Exemption, float]] = [*self.signatures, *self.exemptions]
        lengths = [self.reach.longest_alarm(each.rows, margin) + self.reach.gap + 1 for each, margin in marks]
        return max([*lengths, (self.reach.before + 1) * bool(self.signatures)])

    @property
    def look_ahead(self) -> int:
        return self.reach.after if self.signatures else 0

    def applied(self, seen: Observation, tripped: Trips) -> Trips:
        """The trips, without those that match a harmless event."""
        series, harmless = seen.readings.series, torch.zeros_like(seen.output.score, dtype=torch.bool)
        if signatures := [each for each in self.signatures if each[0].series in ("", series)]:
            traits = Traits.of(seen, score_alarms(seen, tripped), self.reach)
            for signature, margin in signatures:
                harmless |= signature.matches(traits, margin, self.reach)
        return [
            (rule, trips & ~(harmless if trips.dim() == 1 else self._exempt(seen, rule, trips)))
            for rule, trips in tripped
        ]

    def _exempt(self, seen: Observation, rule: Rule, trips: Tensor) -> Tensor:
        exempt = torch.zeros_like(trips)
        for each, margin in self.exemptions:
            if each.reason == rule.reason and each.series in ("", seen.readings.series):
                own = trips[:, each.channel]
                exempt[:, each.channel] |= each.matches(seen, rule, own, margin, self.reach)
        return exempt

    def _narrowed(self, normal: Sequence[Mark], faults: Sequence[Mark]) -> list[tuple[Mark, float]]:
        """Each with a margin that ends half way to the nearest fault. A fault wins a tie."""
        found = []
        for each in normal:
            near = [fault for fault in faults if not each.series or fault.series in ("", each.series)]
            nearest = min((each.distance(fault, self.reach) for fault in near), default=inf)
            if nearest > _TOO_ALIKE:
                found.append((each, min(self.margin, nearest**0.5)))
        return found


def score_alarms(seen: Observation, tripped: Trips) -> Tensor:
    """The rows that any rule on the scores flags."""
    none = torch.zeros_like(seen.output.score, dtype=torch.bool)
    return torch.stack([none, *(trips for rule, trips in tripped if trips.dim() == 1)]).any(0)
