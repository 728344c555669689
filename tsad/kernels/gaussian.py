"""The Gaussian of a member's errors on normal rows, accumulated chunk by chunk."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine

# Bounds the whitening's gain at about 30, which leaves float32 scoring four good digits or more.
MIN_SHRINKAGE = 1e-3
_BUDGET = 2**21


class Gaussian(NamedTuple):
    """Float32 tensors such that `whitening @ ((error - mean) / scale)` is standard normal."""

    mean: Tensor
    scale: Tensor
    whitening: Tensor
    """The inverse of the correlation matrix's Cholesky factor: lower triangular."""


class Moments:
    """Float64 sums for each pair of columns, over the rows where both are valid."""

    def __init__(self, dimensions: int, device: torch.device) -> None:
        # Sums are taken around a column's first values, or a large mean would swallow its variance.
        self._origin = torch.zeros(dimensions, dtype=torch.float64, device=device)
        self._totals = torch.zeros(4, dimensions, dimensions, dtype=torch.float64, device=device)

    def add(self, errors: Tensor, valid: Tensor | None, engine: Engine) -> None:
        """Take in `errors` (N, D). Entries where `valid` is False may hold anything, NaN included."""
        errors = errors.detach().float()
        valid = torch.ones_like(errors, dtype=torch.bool) if valid is None else valid.expand_as(errors)
        means = errors.where(valid, 0).sum(0, dtype=torch.float64) / valid.sum(0).clamp(min=1)
        self._origin = self._origin.where(self._totals[0].diagonal() > 0, means)
        self._totals += PAIR_SUMS(engine, errors, valid, self._origin)[0]

    def gaussian(self, floor: float = 1e-6) -> Gaussian:
        """The shrunk Gaussian, with no variance under `floor`.

        A column seen fewer than twice gets unit variance and no correlation with the others.
        """
        counts, sums, squares, products = self._totals.cpu()
        means = sums / counts.clamp(min=1)
        spreads = (squares - sums * means).clamp(min=0) / (counts - 1).clamp(min=1)
        spreads = spreads.clamp(min=max(floor, 1e-18))
        covariance = (products - sums * means.T) / (counts - 1).clamp(min=1)
        correlation = (covariance / (spreads * spreads.T).sqrt()).clamp(-1, 1)
        trust = (counts / (counts + len(counts))).clamp(max=1 - MIN_SHRINKAGE)
        scale = spreads.diagonal().where(counts.diagonal() > 1, max(floor, 1.0)).sqrt()
        mean = self._origin.cpu() + means.diagonal()
        return gaussian_of(mean, scale, correlation * trust, self._origin.device)


def gaussian_of(mean: Tensor, scale: Tensor, correlation: Tensor, device: torch.device) -> Gaussian:
    """From float64 moments on the CPU. The correlations' diagonal is taken as 1."""
    factor = torch.linalg.cholesky(_positive_definite(correlation.clone().fill_diagonal_(1)))
    whitening = torch.linalg.solve_triangular(factor, torch.eye(len(factor)).double(), upper=False)
    return Gaussian(*(part.to(device, torch.float32).contiguous() for part in (mean, scale, whitening)))


def _positive_definite(correlation: Tensor) -> Tensor:
    """Pairs measured on different rows can contradict each other, which shows as a negative eigenvalue.

    Its size tells how far the small eigenvalues can be trusted, so none is left below that.
    """
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=max(MIN_SHRINKAGE, -values[0].item())) @ vectors.T


def _pair_sums(errors: Tensor, valid: Tensor, origin: Tensor) -> tuple[Tensor]:
    """(4, D, D): the sums of 1, x_i, x_i² and x_i·x_j where i and j are valid, for x = errors - origin."""
    sums = origin.new_zeros(4, len(origin), len(origin))
    step = 1 + _BUDGET // len(origin)
    for part, present in zip(errors.split(step), valid.split(step), strict=True):
        x = (part.double() - origin).where(present, 0)
        whole = present.all(1)
        for total, terms in zip(sums, (present.double(), x, x.square()), strict=False):
            total += (whole.double() @ terms)[:, None] + terms[~whole].T @ present[~whole].double()
        sums[3] += x.T @ x
    return (sums,)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    return noise(device, rows, 35), noise(device, 35, rows).T < 2.5, noise(device, 35).double()


# On a CPU this is one matrix product, which torch already runs at the machine's rate.
PAIR_SUMS = Kernel("pair_sums", {"torch": _pair_sums, "cuda": late("cuda.routines", "pair_sums")}, _example)
