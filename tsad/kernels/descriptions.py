"""The few numbers by which a window of one channel is compared with others."""

from typing import Any

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine


def window_means(columns: Tensor, longest: int) -> dict[int, Tensor]:
    """For each power of two up to `longest`, the mean of so many values from each in (channels, rows) on."""
    means = {1: columns}
    for rows in (1 << doubling for doubling in range(longest.bit_length() - 1)):
        means[2 * rows] = means[rows][:, :-rows].lerp(means[rows][:, rows:], 0.5)
    return means


def shapes(means: Tensor, starts: Tensor, step: int, points: int) -> Tensor:
    """(channels, starts, points): windows of the `window_means` of `step` rows, less their own mean."""
    windows = means[:, starts[:, None] + step * torch.arange(points, device=starts.device)]
    return windows.sub_(windows.mean(2, keepdim=True))


def levels(values: Tensor, starts: Tensor, window: int, engine: Engine) -> Tensor:
    """(channels, starts, 4): each window's mean, standard deviation, minimum and maximum."""
    return LEVELS(engine, values, starts, window)[0]


def _levels_in_torch(values: Tensor, starts: Tensor, window: int) -> tuple[Tensor]:
    windows = values.T.contiguous()[:, starts[:, None] + torch.arange(window, device=starts.device)]
    mean = windows.mean(2)
    deviation = (windows - mean[..., None]).square_().mean(2).sqrt()
    return (torch.stack([mean, deviation, *windows.aminmax(dim=2)], 2),)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    return noise(device, rows + 32, 19), torch.arange(0, rows, 8, device=device), 32


LEVELS = Kernel("levels", {"torch": _levels_in_torch, "numba": late("cpu.descriptions", "levels")}, _example)
