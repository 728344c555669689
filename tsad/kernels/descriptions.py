"""The few numbers by which a window of one channel is compared with others."""

from typing import Any

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine


def shapes(values: Tensor, starts: Tensor, window: int, points: int, engine: Engine) -> Tensor:
    """(channels, starts, points): each window of `values` (rows, channels), averaged down, less its mean."""
    return SHAPES(engine, values, starts, window, points)[0]


def levels(values: Tensor, starts: Tensor, window: int, engine: Engine) -> Tensor:
    """(channels, starts, 4): each window's mean, standard deviation, minimum and maximum."""
    return LEVELS(engine, values, starts, window)[0]


def _windows(values: Tensor, starts: Tensor, window: int) -> Tensor:
    """(starts, window, channels)."""
    rows = starts[:, None] + torch.arange(window, device=starts.device)
    return values.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _shapes_in_torch(values: Tensor, starts: Tensor, window: int, points: int) -> tuple[Tensor]:
    means = _windows(values, starts, window).unflatten(1, (points, -1)).mean(2)
    return ((means - means.mean(1, keepdim=True)).permute(2, 0, 1).contiguous(),)


def _levels_in_torch(values: Tensor, starts: Tensor, window: int) -> tuple[Tensor]:
    windows = _windows(values, starts, window)
    mean = windows.mean(1)
    deviation = (windows - mean[:, None]).square_().mean(1).sqrt()
    return (torch.stack([each.T for each in (mean, deviation, windows.amin(1), windows.amax(1))], 2),)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    return noise(device, rows + 32, 19), torch.arange(0, rows, 8, device=device), 32


SHAPES = Kernel(
    "shapes",
    {"torch": _shapes_in_torch, "numba": late("cpu.descriptions", "shapes")},
    lambda rows, device: (*_example(rows, device), 16),
)
LEVELS = Kernel("levels", {"torch": _levels_in_torch, "numba": late("cpu.descriptions", "levels")}, _example)
