"""Damping the members' scores and combining them into one (Trentini 2021, 4.2 and 4.3)."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from tsad.schema import Schema

_DAMPINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": lambda scores: scores,
    "log": torch.log1p,
    "sqrt": torch.sqrt,
    "reciprocal": lambda scores: scores / (1 + scores),
}
HIGHEST = 1e9  # float32 holds its fourth power


class Combination(Schema):
    """The thesis's SA is (none, mean), DA (log, mean), SWA (none, weighted) and TSPME-AD (log, weighted)."""

    damping: Literal["none", "log", "sqrt", "reciprocal"] = "log"
    combine: Literal["weighted", "mean", "max", "min"] = "weighted"

    def damp(self, level: Tensor, power: float = 1) -> Tensor:
        """A normalised score to the power is about one over its tail probability, as in Fisher's method."""
        if power != 1:
            level = level.clamp(max=HIGHEST)
            level = level.square_().square_() if power == 4 else level**power  # which is ten times slower
        return _DAMPINGS[self.damping](level)

    def __call__(self, damped: Tensor, weights: Sequence[float]) -> Tensor:
        """(members, rows) to (rows,). Members that are NaN at a row are left out of it."""
        silent = damped.isnan()
        if self.combine in ("max", "min"):
            extreme = (
                damped.nan_to_num(0).amax(0)
                if self.combine == "max"
                else damped.nan_to_num(torch.inf).amin(0)
            )
            return extreme.masked_fill(silent.all(0), torch.nan)
        total, weight = damped.new_zeros(2, damped.shape[1])
        for scores, speaks, share in zip(damped.nan_to_num(0), ~silent, weights, strict=True):
            total.add_(scores, alpha=share if self.combine == "weighted" else 1)
            weight.add_(speaks, alpha=share if self.combine == "weighted" else 1)
        return total / weight
