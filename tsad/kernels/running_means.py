"""Exponentially weighted means of a bounded number of earlier rows."""

import math
from typing import Any

import torch
from torch import Tensor

from tsad.kernels.cuda import routines
from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine

LIFETIME = 8
"""A running mean forgets a row after this many of its time constants, when a 3,000th of it is left."""


def running_mean(rows: Tensor, place: Tensor, memory: int, engine: Engine) -> Tensor:
    """Of (rows, columns), over the latest `LIFETIME * memory` rows. `memory` is a power of two.

    `place` counts the rows from the first of their stretch, which stands in for those before it.
    """
    return RUNNING_MEAN(engine, rows, place, memory)[0]


def _by_doubling(rows: Tensor, place: Tensor, memory: int) -> tuple[Tensor]:
    lags = [1 << doubling for doubling in range((LIFETIME * memory).bit_length() - 1)]
    index, columns = torch.arange(len(rows), device=rows.device), rows.T
    for lag in lags:
        earlier = columns.index_select(1, index - place.clamp(max=lag))
        columns = columns.lerp(earlier, 1 / (1 + math.exp(lag / memory)))
    return (columns.T,)


def _in_cuda(rows: Tensor, place: Tensor, memory: int) -> tuple[Tensor]:
    return routines.running_mean(rows, place, memory, LIFETIME * memory)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    return noise(device, 7, rows).T, torch.arange(rows, device=device) % 200, 8


RUNNING_MEAN = Kernel(
    "running_mean",
    {"torch": _by_doubling, "numba": late("cpu.running_means", "run"), "cuda": _in_cuda},
    _example,
)
