"""A moving-average control chart as a member: a row is odd when a channel's local mean is off centre.

It sees a shift much smaller than the noise, and has so little to learn that a few hundred rows will do.
"""

from typing import Literal, Self

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from tsad.detectors.member import MAX_WINDOW, Evidence, Member, Normal, Settings, Span
from tsad.kernels.engine import Engine

_LEAST_SPREAD = 0.2  # of a channel's standard deviation: a mean that is steadier in training will not stay so


class ChartSettings(Settings):
    kind: Literal["chart"] = "chart"
    window: int = Field(32, ge=1, le=MAX_WINDOW)


class ChartMember(Member[ChartSettings]):
    settings_type = ChartSettings

    @classmethod
    def fit(cls, settings: ChartSettings, normal: Normal, engine: Engine) -> Self:
        squares = sum(_local_means(span, settings.window).square().sum(0) for span in normal.whole)
        counts = torch.stack([span.mask.sum(0) for span in normal.whole]).sum(0)
        return cls(settings, {"spread": (squares / counts.clamp(min=1)).sqrt().clamp(min=_LEAST_SPREAD)})

    @property
    def look_back(self) -> int:
        return self.settings.window // 2

    @property
    def look_ahead(self) -> int:
        return self.settings.window // 2

    def score(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        squares = (_local_means(span, self.settings.window) / self.tensors["spread"]).square()
        shares = squares / squares.sum(1, keepdim=True).clamp(min=1e-20)
        score = squares.amax(1).sqrt().where(span.mask.any(1), torch.nan)
        return Evidence(score, shares, torch.zeros_like(span.values) if expected else None)


def _local_means(span: Span, window: int) -> Tensor:
    """(rows, channels), centred on each row. What is missing, or beyond the span, counts as on centre."""
    padded = functional.pad((span.values * span.mask).T, (window // 2 + 1, (window - 1) // 2))
    sums = padded.cumsum(1, dtype=torch.float64)
    return ((sums[:, window:] - sums[:, :-window]) / window).float().T * span.mask
