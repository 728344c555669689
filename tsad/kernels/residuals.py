"""From what a network expects to its errors and their spreads, and to how much those errors jitter."""

from typing import Any

import torch
from torch import Tensor

from tsad.kernels.cuda import routines
from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine


def residuals(
    values: Tensor, said: tuple[Tensor, Tensor, Tensor], at_first: Tensor, place: Tensor, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The (rows, channels) errors and their spreads, from the expected values, variances and doubts.

    They may be written over the first and the last of those. `at_first` is a further variance for each
    `place` in a stretch, and its last row is that of all later places.
    """
    if not len(at_first) or at_first.shape[1:] != values.shape[1:]:
        raise ValueError(f"the first rows' variances {tuple(at_first.shape)} do not fit the channels")
    errors, spreads = RESIDUALS(engine, values, *said, at_first, place)
    return errors, spreads


def jitter(
    errors: Tensor, spreads: Tensor, variances: Tensor, usual: Tensor, place: Tensor, engine: Engine
) -> Tensor:
    """(rows, channels): the bounded step from each error to the next, less the channel's `usual` one.

    It fades with the square of the share that the variance has in the squared spread.
    """
    return JITTER(engine, errors, spreads, variances, usual.expand(errors.shape[1]).contiguous(), place)[0]


def _residuals_in_torch(
    values: Tensor, expected: Tensor, variances: Tensor, doubts: Tensor, at_first: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    doubts += at_first.index_select(0, place.clamp(max=len(at_first) - 1))
    return torch.sub(values, expected, out=expected), doubts.add_(variances).sqrt_()


def _jitter_in_torch(
    errors: Tensor, spreads: Tensor, variances: Tensor, usual: Tensor, place: Tensor
) -> tuple[Tensor]:
    steps = (errors - errors.roll(1, 0)).mul_(place[:, None] > 0).div_(spreads).mul_(0.5**0.5)
    return (steps.abs_().tanh_().sub_(usual).mul_((variances / spreads).div_(spreads).square_()),)


def _example_of_residuals(rows: int, device: torch.device) -> tuple[Any, ...]:
    values, expected, variances, doubts = noise(device, 4, 7, rows).mT
    place = torch.arange(rows, device=device) % 200
    return values, expected, variances.exp(), doubts.abs(), noise(device, 30, 7).abs(), place


def _example_of_jitter(rows: int, device: torch.device) -> tuple[Any, ...]:
    errors, _, variances, doubts, at_first, place = _example_of_residuals(rows, device)
    return errors, (variances + doubts).sqrt(), variances, at_first[0], place


RESIDUALS = Kernel(
    "residuals",
    {"torch": _residuals_in_torch, "numba": late("cpu.residuals", "residuals"), "cuda": routines.residuals},
    _example_of_residuals,
)
JITTER = Kernel(
    "jitter",
    {"torch": _jitter_in_torch, "numba": late("cpu.residuals", "jitter"), "cuda": routines.jitter},
    _example_of_jitter,
)
