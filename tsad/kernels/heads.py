"""A small network for each channel, from a few columns of a table to an expected value and a spread."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine
from tsad.kernels.wanted import Wanted, hint

MOST_UNITS = 256
LOG_SPREADS = (-12.0, 6.0)
"""The range of a spread's logarithm. Far beyond any that is learnt, and float32 still squares it."""
LARGEST_FEATURE = 5.0
"""In standard deviations. The curve reads no more than this, and only the line goes on."""
# Hidden values in one temporary: what stays in a CPU's cache, and a few hundred MB on a card.
_BUDGET = {"cpu": 2**18, "cuda": 2**26}


class Line(NamedTuple):
    """What each of C channels reads, K columns, and its regression on them."""

    columns: Tensor
    """(C, K) indexes."""
    low: Tensor
    """(C, K): the range of each in training."""
    high: Tensor
    slopes: Tensor
    below: Tensor
    """(C, K): the curve's own slopes at either end of that range, with which it goes on."""
    above: Tensor
    doubt: Tensor
    """(C, K): the spread that each unit beyond the range adds."""
    floor: Tensor
    """(C,): the least spread."""


class Curve(NamedTuple):
    """Two hidden layers of H units for each channel. The outputs are a mean and a spread's logarithm."""

    first: Tensor
    """(C, H, K)."""
    first_bias: Tensor
    second: Tensor
    """(C, H, H)."""
    second_bias: Tensor
    last: Tensor
    """(C, 2, H). A channel with only zeros here costs next to nothing."""
    last_bias: Tensor


def heads(
    table: Tensor, line: Line, curve: Curve, engine: Engine, wanted: Wanted | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The `outputs`, each (rows, C) and without gradients. A table is read fastest if it lies by columns."""
    expected, variance, doubt = HEADS(engine, table, line, curve, *hint(wanted, engine))
    return expected, variance, doubt


def gathered(table: Tensor, columns: Tensor) -> Tensor:
    """(rows, columns) to each channel's features, (C, K, rows)."""
    return table.T.index_select(0, columns.flatten()).unflatten(0, columns.shape)


def outputs(features: Tensor, line: Line, curve: Curve) -> tuple[Tensor, Tensor, Tensor]:
    """The definition, differentiably, from (C, K, rows) to three of (C, rows): the expected values, the
    squares of their spreads, and the variance that lying beyond the range of training adds to those.
    """
    inside = features.clamp(line.low[..., None], line.high[..., None])
    hidden = inside.clamp(-LARGEST_FEATURE, LARGEST_FEATURE)
    hidden = functional.silu(torch.baddbmm(curve.first_bias[..., None], curve.first, hidden))
    hidden = functional.silu(torch.baddbmm(curve.second_bias[..., None], curve.second, hidden))
    bend, log_spread = torch.baddbmm(curve.last_bias[..., None], curve.last, hidden).unbind(1)
    beyond = features - inside
    mean = line.slopes[:, None] @ features
    mean = mean.baddbmm(line.below[:, None], beyond.clamp(max=0)).baddbmm(line.above[:, None], beyond.relu())
    variance = (2 * log_spread.clamp(*LOG_SPREADS)).exp() + line.floor.square()[:, None]
    return mean[:, 0] + bend, variance, (line.doubt.square()[:, None] @ beyond.square())[:, 0]


def _in_torch(table: Tensor, line: Line, curve: Curve) -> list[Tensor]:
    rows = 1 + _BUDGET.get(table.device.type, _BUDGET["cuda"]) // curve.first_bias.numel()
    parts = [outputs(gathered(part, line.columns), line, curve) for part in table.split(rows)]
    return [torch.cat(each, 1).T for each in zip(*parts, strict=True)]


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    columns = torch.arange(7 * 16, device=device).view(7, 16) * 5 % 23
    low, high, slopes, below, above, doubt = noise(device, 6, 7, 16)
    line = Line(columns, -1 - low.abs(), 1 + high.abs(), slopes, below, above, doubt, noise(device, 7).abs())
    shapes = (16, 16), (16,), (16, 16), (16,), (2, 16), (2,)
    return noise(device, 23, rows).T, line, Curve(*(noise(device, 7, *shape) / 4 for shape in shapes))


HEADS = Kernel(
    "heads",
    {"torch": _in_torch, "numba": late("cpu.heads", "run"), "cuda": late("cuda.routines", "heads")},
    _example,
)
