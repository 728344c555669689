"""Damping the members' scores and combining them into one (Trentini 2021, 4.2 and 4.3)."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

_DAMPINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": lambda scores: scores,
    "log": np.log1p,
    "sqrt": np.sqrt,
    "reciprocal": lambda scores: scores / (1 + scores),
}


class Combination(BaseModel):
    """The thesis's SA is (none, mean), DA (log, mean), SWA (none, weighted) and TSPME-AD (log, weighted)."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    damping: Literal["none", "log", "sqrt", "reciprocal"] = "log"
    combine: Literal["weighted", "mean", "max", "min"] = "weighted"
    solo: bool = True
    """Without labels, also flag a row where one member is far beyond all that it said of normal rows."""

    def damp(self, scores: np.ndarray) -> np.ndarray:
        return _DAMPINGS[self.damping](scores)

    def __call__(self, damped: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(members, rows) to (rows,). Members that are NaN at a row are left out of it."""
        if self.combine in ("max", "min"):
            return (np.fmax if self.combine == "max" else np.fmin).reduce(damped, axis=0)
        if self.combine == "mean":
            weights = np.ones(len(damped))
        total, weight = np.zeros((2, damped.shape[1]))
        for scores, share in zip(damped, weights, strict=True):
            total += share * np.fmax(scores, 0)
            weight += share * ~np.isnan(scores)
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)
