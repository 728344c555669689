"""Smoothing a member's score and putting it on the scale that all members share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class Normaliser:
    """Averages the score over each of several widths, so that both spikes and faint long faults stand out.

    On the shared scale the median normal row is at 0 and the 99th percentile at 1.
    """

    widths: tuple[int, ...]
    centres: tuple[float, ...]
    spreads: tuple[float, ...]
    usual: float
    """The median raw score, which stands in beyond a stretch's ends and where the member cannot score."""

    def __post_init__(self) -> None:
        if not self.widths or min(self.widths) < 1 or min(self.spreads) <= 0:
            raise ValueError("a gauge needs widths and spreads above 0")

    @classmethod
    def fit(
        cls, widths: Sequence[int], scores: Sequence[np.ndarray], normal: np.ndarray, *, rescale: bool
    ) -> Self:
        """From the raw scores of several stretches. `normal` picks among their rows, laid end to end."""
        raw = np.concatenate(scores)
        normal = normal & ~np.isnan(raw)
        usual = float(np.median(raw[normal])) if normal.any() else 0.0
        centres, spreads = np.zeros(len(widths)), np.ones(len(widths))
        for number, width in enumerate(widths if rescale and normal.any() else ()):
            averaged = np.concatenate([_averaged(each, width, usual) for each in scores])
            centres[number], top = np.quantile(averaged[normal], [0.5, 0.99])
            spreads[number] = max(top - centres[number], _LEAST_SPREAD)
        return cls(tuple(widths), tuple(centres.tolist()), tuple(spreads.tolist()), usual)

    @property
    def reach(self) -> int:
        return max(self.widths) // 2

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        total = raw * np.float64(0)  # NaN where the member cannot score
        for width, centre, spread in zip(self.widths, self.centres, self.spreads, strict=True):
            total += np.maximum(_averaged(raw, width, self.usual) - centre, 0) / spread
        return total / len(self.widths)


def _averaged(raw: np.ndarray, width: int, usual: float) -> np.ndarray:
    excess = raw.astype(np.float64) - usual
    excess[np.isnan(excess)] = 0
    if width > 1:
        sums = np.pad(excess, (width // 2 + 1, (width - 1) // 2)).cumsum()
        excess = (sums[width:] - sums[:-width]) / width
    return excess + usual
