"""From what the rules say of each row to its one reason, and the channels that are to blame."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from tsad.alarms.inputs import allowing_for
from tsad.alarms.observation import Observation
from tsad.alarms.rules import Rule, Rules
from tsad.alarms.suppression import Suppression, Trips
from tsad.io.chunk import Reason
from tsad.scoring.ensemble import Ensemble


class Alarms(NamedTuple):
    """For each row, on the device."""

    score: Tensor
    reason: Tensor
    shares: Tensor
    expected: Tensor
    """Of the scored channels, but for those that a broken input misleads."""


@dataclass(frozen=True)
class Decider:
    """A model's rules, as they apply to its ensemble."""

    ensemble: Ensemble
    rules: Rules
    suppression: Suppression
    _watching: dict[str, list[Rule]] = field(default_factory=dict)

    def __call__(self, seen: Observation) -> Alarms:
        """The score is left as it is. A rule that knows the channel takes over the row's shares."""
        score, shares = seen.output.score, seen.output.shares
        reason = torch.zeros_like(score, dtype=torch.int8)
        of_channels = []
        for rule, trips in self.tripped(seen):
            if trips.dim() == 2:
                if not (trips.is_cuda or trips.numpy().any()):
                    continue
                of_channels.append((rule.reason, trips))
                trips = trips.view(torch.uint8).amax(1).bool()
            reason.masked_fill_(trips, rule.reason)
        trusted = seen
        for code, blame in of_channels:
            decides = reason == code
            if shares.is_cuda or decides.any():  # asking is cheaper than the work only on a CPU
                if code is Reason.INPUT:
                    trusted, blame = allowing_for(blame, seen)
                shares = torch.where(decides[:, None], blame / blame.sum(1, keepdim=True), shares)
        if (unsettled := seen.against_training()) is not None:
            is_settled = self._flags(unsettled) & ~self._flags(seen) & (reason == Reason.NONE)
            if (harmless := self.rules.limit.harmless(unsettled)) is not None:
                is_settled &= ~harmless
            reason.masked_fill_(is_settled, Reason.SHIFT)
            shares = torch.where(is_settled[:, None], unsettled.output.shares, shares)
        return Alarms(score, reason, shares, trusted.expected)

    def _flags(self, seen: Observation) -> Tensor:
        """The rows that the score alone would flag, on either side."""
        flags = torch.zeros_like(seen.output.score, dtype=torch.bool)
        for rule in (self.rules.score, self.rules.lasting):
            flags |= rule.enabled and rule.trips(seen)
        return flags

    def tripped(self, seen: Observation) -> Trips:
        """Where each rule trips and is not suppressed. The most specific rule comes last."""
        watching = {rule.reason: rule for each in seen.readings.all_series for rule in self.watching(each)}
        if seen.readings.whole:
            watching.pop(Reason.MISSING, None)
        tripped = [(rule, rule.trips(seen)) for rule in sorted(watching.values(), key=self.rules.rank)]
        if (harmless := self.rules.limit.harmless(seen)) is not None:
            tripped = [(rule, trips & ~harmless if trips.dim() == 1 else trips) for rule, trips in tripped]
        return self.suppression.applied(seen, tripped) if self.suppression.is_active else tripped

    def watching(self, series: str) -> list[Rule]:
        """The rules that can trip in a series."""
        if series not in self._watching:
            self._watching[series] = [
                rule for rule in self.rules.enabled() if rule.watched(self.ensemble, series)
            ]
        return self._watching[series]
