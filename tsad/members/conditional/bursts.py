"""Channels that mostly rest and now and then burst, such as a household's water: judged on a log scale.

On their own scale the bursts would set a spread under which a steady trickle is lost.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from tsad import tuned

LARGEST_LOG = 20.0  # of an expected value, so that float32 holds the square of its spread


class LogScale(NamedTuple):
    """Each (channels,)."""

    rest: Tensor
    unit: Tensor
    """Up to about so far from its rest, a channel's scale is linear. 0 for one that is left as it is."""

    @classmethod
    def learn(cls, values: Tensor, mask: Tensor) -> Self:
        """A channel is taken if it is at its least in a quarter of its rows, and its other values vary widely
        and jump from row to row. A valve that opens slowly and by very different amounts is not.
        """
        rest = values.where(mask, torch.inf).amin(0).nan_to_num(0, 0)
        unit = torch.zeros_like(rest)
        for channel in (4 * (mask & (values == rest)).sum(0) > mask.sum(0)).nonzero()[:, 0].tolist():
            above = values[mask[:, channel], channel] - rest[channel]
            jumps = 2 * above.diff().abs().sum() > above.sum()
            if jumps:
                above = above[above > 0].sort().values
                low, middle, high = (above[int(share * len(above))] for share in (0.25, 0.5, 0.99))
                unit[channel] = tuned.TRICKLE * low * (high > tuned.BURSTING * middle)
        return cls(rest, unit)

    def of(self, values: Tensor) -> Tensor:
        return torch.where(self.unit > 0, ((values - self.rest) / self.unit).asinh(), values)

    def undone(self, expected: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        logs = expected.clamp(-LARGEST_LOG, LARGEST_LOG)
        return (
            torch.where(self.unit > 0, self.rest + self.unit * logs.sinh(), expected),
            torch.where(self.unit > 0, self.unit * logs.cosh() * spread, spread),
        )
