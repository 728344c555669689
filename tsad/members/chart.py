"""A moving-average control chart as a member: a row is odd when a channel's local mean is off centre.

It sees a shift much smaller than the noise, and has so little to learn that a few hundred rows will do.
"""

from functools import reduce
from typing import Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.members.member import Evidence, Member, Normal, Settings, Span, Window
from tsad.preprocessing.moving import centred_mean

_LEAST_SPREAD = 0.2  # of a channel's standard deviation: a mean that is steadier in training will not stay so
_FEWEST_VALUES = 64  # with fewer, a channel has not shown its spread and is given a wide one


class ChartSettings(Settings):
    kind: Literal["chart"] = "chart"
    windows: tuple[Window, ...] = Field((1, 32), min_length=1, max_length=8)
    """A row scores its largest z-score over all channels and these lengths of mean."""


class ChartMember(Member[ChartSettings]):
    settings_type = ChartSettings

    @classmethod
    def fit(cls, settings: ChartSettings, normal: Normal, engine: Engine) -> Self:
        counts = torch.stack([span.mask.sum(0) for span in normal.whole]).sum(0)
        squares = [
            torch.stack([_local_means(span, window).square().sum(0) for window in settings.windows])
            for span in normal.whole
        ]
        spread = (torch.stack(squares).sum(0) / counts.clamp(min=1)).sqrt().clamp(min=_LEAST_SPREAD)
        return cls(settings, {"spread": spread.where(counts >= _FEWEST_VALUES, 2.0)})

    @property
    def look_back(self) -> int:
        return max(self.settings.windows) // 2

    @property
    def look_ahead(self) -> int:
        return self.look_back

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        pairs = zip(self.settings.windows, self.tensors["spread"], strict=True)
        of_windows = ((_local_means(span, window) / spread).square() for window, spread in pairs)
        squares = reduce(torch.maximum, of_windows)
        shares = squares / squares.sum(1, keepdim=True).clamp(min=1e-20)
        return Evidence(squares.amax(1).sqrt().where(span.mask.any(1), torch.nan), shares)


def _local_means(span: Span, window: int) -> Tensor:
    """(rows, channels), centred on each row. What is missing, or beyond the span, counts as on centre."""
    return centred_mean(span.values * span.mask, window) * span.mask
