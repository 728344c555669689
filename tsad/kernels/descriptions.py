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
    """(channels, starts, window). A card gathers whole rows slowly when they are this narrow."""
    return values.T.contiguous()[:, starts[:, None] + torch.arange(window, device=starts.device)]


def _shapes_in_torch(values: Tensor, starts: Tensor, window: int, points: int) -> tuple[Tensor]:
    means = _windows(values, starts, window).unflatten(2, (points, -1)).mean(3)
    return (means.sub_(means.mean(2, keepdim=True)),)


def _levels_in_torch(values: Tensor, starts: Tensor, window: int) -> tuple[Tensor]:
    windows = _windows(values, starts, window)
    mean = windows.mean(2)
    deviation = (windows - mean[..., None]).square_().mean(2).sqrt()
    return (torch.stack([mean, deviation, *windows.aminmax(dim=2)], 2),)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    return noise(device, rows + 32, 19), torch.arange(0, rows, 8, device=device), 32


SHAPES = Kernel(
    "shapes",
    {"torch": _shapes_in_torch, "numba": late("cpu.descriptions", "shapes")},
    lambda rows, device: (*_example(rows, device), 16),
)
LEVELS = Kernel("levels", {"torch": _levels_in_torch, "numba": late("cpu.descriptions", "levels")}, _example)
