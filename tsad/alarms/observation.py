"""What the alarm rules see of some rows: the readings, and what the ensemble made of them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import inf, nan
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsad.preprocessing.moving import moving_mean
from tsad.preprocessing.preparation import Readings
from tsad.scoring.ensemble import Ensemble, Output

LEANING_ROWS, FAR, CLEARLY = 16, 3, 2
"""A score outlasts its fault, so a channel's side is that of its last rows, unless it is far off now."""


class Observation(NamedTuple):
    """All that a rule may look at."""

    ensemble: Ensemble
    readings: Readings
    output: Output
    replaced: Tensor | None = None
    """(rows, scored channels): the readings of new sensors, whose offset from training is not known."""

    def statistic(self, name: str) -> Tensor:
        return self.ensemble.preparation.of_rows(name, self.readings)

    @property
    def expected(self) -> Tensor:
        assert self.output.expected is not None
        return self.output.expected

    @property
    def error(self) -> Tensor:
        """(rows, scored channels): each value less what training expects."""
        return self.ensemble.preparation.of_scored(self.readings.values) - self.expected

    @property
    def z(self) -> Tensor:
        """The errors in usual errors, and 0 where there are none."""
        return (self.error / self.spread).float().nan_to_num(0, 0, 0)

    @property
    def lately(self) -> Tensor:
        """The mean of `z` over the last rows."""
        return moving_mean(self.z.clamp(-FAR, FAR), LEANING_ROWS, boundaries=self.readings.boundaries)

    @property
    def is_clearly_off(self) -> Tensor:
        z, lately = self.z, self.lately
        return (z.abs() > 2 * FAR) | ((lately.abs() > CLEARLY) & (z * lately > 0))

    def without(self, unknown: Tensor | None) -> "Observation":
        """With nothing expected of these (rows, scored channels)."""
        if unknown is None:
            return self
        return self._replace(output=self.output._replace(expected=self.expected.masked_fill(unknown, nan)))

    def against_training(self) -> "Observation | None":
        """What would have been seen without the baseline. None if there is none."""
        if self.output.unsettled is None:
            return None
        shares = self.ensemble.preparation.widened(self.z.clamp(-1e6, 1e6).square())
        shares /= shares.sum(1, keepdim=True).clamp(min=1e-30)
        return self._replace(output=self.output._replace(score=self.output.unsettled, shares=shares))

    @property
    def spread(self) -> Tensor:
        """(rows, scored channels): the usual error, or where no member knows it the channel's own spread."""
        assert self.output.spread is not None
        return self.output.spread

    def of_series(self, levels: Mapping[str, float]) -> Tensor | float:
        """The level of the readings' series; or if they are of several, a tensor with each row's."""
        if (owners := self.readings.owners) is None:
            return levels.get(self.readings.series, inf)
        in_order = tuple(levels.get(series, inf) for series in self.ensemble.preparation.scalings)
        return kept_on(owners.device, in_order).index_select(0, owners)

    def of_members(self, levels: Mapping[str, Sequence[float]]) -> Tensor:
        """Likewise for each member that counts: (members, 1), or (members, rows) for several series."""
        counted, owners = self.ensemble.counted, self.readings.owners
        names = [self.readings.series] if owners is None else self.ensemble.preparation.scalings
        own = tuple(tuple(levels[name][at] if name in levels else inf for name in names) for at in counted)
        table = kept_on(self.output.damped.device, own, torch.float32)
        return table if owners is None else table.index_select(1, owners)


@lru_cache(maxsize=16)
def kept_on(device: torch.device, numbers: tuple[Any, ...], kind: torch.dtype = torch.float64) -> Tensor:
    """The host waits for this copy, since another stream may read it next."""
    return torch.tensor(numbers, dtype=kind).to(device)
