"""The Gaussian of a member's errors on normal rows, accumulated chunk by chunk."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsad.kernels.engine import Engine

# Bounds the whitening's gain at about 30, which leaves float32 scoring four good digits or more.
MIN_SHRINKAGE = 1e-3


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
        if valid is None:
            valid = torch.ones_like(errors, dtype=torch.bool)
        errors = errors.detach()
        means = errors.where(valid, 0).sum(0, dtype=torch.float64) / valid.sum(0).clamp(min=1)
        self._origin = self._origin.where(self._totals[0].diagonal() > 0, means)
        self._totals += pair_sums(errors, valid, self._origin, engine)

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
        factor = torch.linalg.cholesky(_positive_definite((correlation * trust).fill_diagonal_(1)))
        whitening = torch.linalg.solve_triangular(factor, torch.eye(len(factor)).double(), upper=False)
        scale = spreads.diagonal().where(counts.diagonal() > 1, max(floor, 1.0)).sqrt()
        parts = (self._origin.cpu() + means.diagonal(), scale, whitening)
        return Gaussian(*(part.to(self._origin.device, torch.float32).contiguous() for part in parts))


def _positive_definite(correlation: Tensor) -> Tensor:
    """Pairs measured on different rows can contradict each other, which shows as a negative eigenvalue.

    Its size tells how far the small eigenvalues can be trusted, so none is left below that.
    """
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=max(MIN_SHRINKAGE, -values[0].item())) @ vectors.T


def pair_sums(errors: Tensor, valid: Tensor, origin: Tensor, engine: Engine) -> Tensor:
    """(4, D, D): the sums of 1, x_i, x_i² and x_i·x_j where i and j are valid, for x = errors - origin."""
    x, seen = (errors.double() - origin).where(valid, 0), valid.double()
    return torch.stack([seen.T @ seen, x.T @ seen, x.square().T @ seen, x.T @ x])
