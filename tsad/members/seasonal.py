"""A seasonal member: a row is odd when it differs from the same moment of the cycles around it.

It suits data that keeps to a clock, such as weekly demand, and marks the very rows that differ, where a
window long enough to hold the cycle would mark them all.
"""

from typing import Literal, Self

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from tsad.kernels.engine import Engine
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, Settings, Span

FEWEST_CYCLES = 3  # for their median to outvote an anomaly in one
_LEAST_SPREAD = 0.02
_MOST_MULTIPLES = 8
_ROWS_USED = 65_536


class SeasonalSettings(Settings):
    kind: Literal["seasonal"] = "seasonal"
    window: int | None = Field(None, ge=2, le=MAX_WINDOW)
    """The cycle's exact length. By default the multiple of the period that repeats best, as a week does."""
    cycles: int = Field(4, ge=FEWEST_CYCLES, le=16)
    """How many to look at on each side."""


class SeasonalMember(Member[SeasonalSettings]):
    settings_type = SeasonalSettings

    @classmethod
    def fit(cls, settings: SeasonalSettings, normal: Normal, engine: Engine) -> Self:
        member = cls(settings.model_copy(update={"window": settings.window or _fullest_cycle(normal)}), {})
        errors = torch.cat([span.values - member._expected(span) for span in normal.whole])
        member.tensors["spread"] = errors.square().nanmean(0).sqrt().nan_to_num(1).clamp(min=_LEAST_SPREAD)
        return member

    @property
    def look_back(self) -> int:
        return self.settings.cycles * (self.settings.window or 0)

    @property
    def look_ahead(self) -> int:
        return self.look_back

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        usual = self._expected(span)
        squares = ((span.values - usual) / self.tensors["spread"]).square()
        shares = squares.nan_to_num(0) / squares.nansum(1, keepdim=True).clamp(min=1e-20)
        return Evidence(squares.nanmean(1).sqrt(), shares, usual if expected else None)

    def _expected(self, span: Span) -> Tensor:
        """The median over the other cycles; NaN where the value, or nearly all of those, is missing."""
        reach, values = self.look_back, span.values.where(span.mask, torch.nan)
        padded = functional.pad(values, (0, 0, reach, reach), value=torch.nan)
        shifts = range(0, 2 * reach + 1, self.settings.window or 1)
        others = torch.stack([padded[shift : shift + len(span)] for shift in shifts if shift != reach], dim=2)
        enough = span.mask & (others.isfinite().sum(2) >= FEWEST_CYCLES)
        return others.nanmedian(2).values.where(enough, torch.nan)


def _fullest_cycle(normal: Normal) -> int:
    """The shortest multiple of the period at which the data differs from itself about as little as at any."""
    span = max(normal.whole, key=len)
    values = span.values.where(span.mask, torch.nan)[:_ROWS_USED]
    longest = min(_MOST_MULTIPLES * normal.window, len(values) // (FEWEST_CYCLES + 1), MAX_WINDOW)
    lags = range(normal.window, max(longest, normal.window) + 1, normal.window)
    changes = torch.stack([(values[lag:] - values[:-lag]).abs().nanmean() for lag in lags]).nan_to_num(1e9)
    return lags[int((changes <= 1.2 * changes.min()).nonzero()[0])]
