"""Smoothing a member's score and putting it on the scale that all members share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tsad.members.member import Member
from tsad.preprocessing.boundaries import Boundaries
from tsad.preprocessing.moving import centred_mean, lagged, leading, moving_mean

_LEAST_SPREAD = 0.1
HIGHEST_SPIKE = 0.3  # what is left of one, above its higher neighbour, in logarithms


@dataclass(frozen=True)
class Normaliser:
    """Averages the score over each of several widths, so that both spikes and faint long faults stand out.

    On the shared scale the median normal row is at 0, and the member's quantile of normal rows at 1.
    """

    widths: tuple[int, ...]
    centres: tuple[float, ...]
    spreads: tuple[float, ...]
    usual: float
    """The median raw score, which stands in beyond a stretch's ends and where the member cannot score."""
    trailing: int = 1
    """The width of a mean of logarithms over the rows before, which is taken first."""
    recent: int = 1
    gate: float = 1.5
    """That mean is at most `gate` times the one over the `recent` rows, so it ends when a fault does."""
    headroom: float = 0.0
    """How far normal rows may rise on the scale beyond what training showed, since the member expects it."""
    gain: float = 1.0
    """Multiplies the result, for a member that knows the data less well than others do."""
    despike: bool = False
    """Whether a one-row spike counts in the trailing mean only for its own row."""

    def __post_init__(self) -> None:
        if not self.widths or min(*self.widths, self.trailing, self.recent) < 1 or min(self.spreads) <= 0:
            raise ValueError("a normaliser needs widths and spreads above 0")

    @classmethod
    def fit(
        cls,
        member: Member[Any],
        scores: Sequence[Tensor],
        normal: np.ndarray,
        *,
        rescale: bool,
    ) -> Self:
        """From the raw scores of several stretches. `normal` picks among their rows, laid end to end."""
        settings = member.settings
        raw, widths = torch.cat(list(scores)).numpy(), settings.smooth
        normal = normal & ~np.isnan(raw)
        usual = float(np.median(raw[normal])) if normal.any() else 0.0
        ones = (1.0,) * len(widths)
        plain = cls(widths, (0.0,) * len(widths), ones, usual, settings.trailing, -(-settings.trailing // 4))
        plain = replace(plain, despike=settings.despike)
        if not rescale or member.is_normalised or not normal.any():
            return plain
        averaged = torch.cat([torch.stack(plain._averaged(each)) for each in scores], 1).numpy()
        centres, tops = np.quantile(averaged[:, normal], [0.5, settings.quantile], axis=1)
        seen = np.maximum(tops - centres, _LEAST_SPREAD)
        spreads = np.maximum(seen, member.allowance - centres)
        headroom = float(np.mean(1 - seen / spreads))
        return replace(
            plain, centres=tuple(centres.tolist()), spreads=tuple(spreads.tolist()), headroom=headroom
        )

    @property
    def look_back(self) -> int:
        return self.look_ahead + max(self.trailing, self.recent) - 1 + self.despike

    @property
    def look_ahead(self) -> int:
        return max(self.widths) // 2

    @property
    def line(self) -> tuple[float, float] | None:
        """If it takes no mean: the score from which the level rises, and its slope."""
        is_plain = self.widths == (1,) and self.trailing == 1
        return (self.centres[0], self.gain / self.spreads[0]) if is_plain else None

    def __call__(self, raw: Tensor, boundaries: Boundaries | None = None) -> Tensor:
        total = raw * 0  # NaN where the member cannot score
        for averaged, centre, spread in zip(
            self._averaged(raw, boundaries), self.centres, self.spreads, strict=True
        ):
            total.add_((averaged - centre).clamp_(min=0), alpha=self.gain / spread / len(self.widths))
        return total

    def _averaged(self, raw: Tensor, boundaries: Boundaries | None = None) -> list[Tensor]:
        raw = raw.nan_to_num(self.usual)
        if self.trailing > 1:
            logs = raw.log1p() - (usual := math.log1p(self.usual))
            trailing, recent = (self._mean(logs, each, boundaries) for each in (self.trailing, self.recent))
            raw = trailing.minimum(self.gate * recent).add_(usual).expm1_()
        return [
            centred_mean(raw - self.usual, width, boundaries) + self.usual if width > 1 else raw
            for width in self.widths
        ]

    def _mean(self, logs: Tensor, width: int, boundaries: Boundaries | None) -> Tensor:
        if not self.despike:
            return moving_mean(logs, width, boundaries=boundaries)
        steady = logs.minimum(lagged(logs, 1, boundaries).maximum(leading(logs, boundaries)) + HIGHEST_SPIKE)
        return moving_mean(steady, width, boundaries=boundaries) + (logs - steady) / width
