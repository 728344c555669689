"""Mahalanobis distances of error vectors, and each channel's share of them."""

import torch
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian


def mahalanobis(
    errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The rooted distance (N,) of each row of `errors` (N, D), and the channels' shares (N, channels)."""
    x = (errors - gaussian.mean) / gaussian.scale
    whitening = gaussian.whitening
    diagonal = whitening.square().sum(0).expand_as(x).clone()
    if valid is None:
        valid = torch.ones_like(x, dtype=torch.bool)
    x = x.where(valid, 0)
    lost = (~valid).sum(1)
    precision = whitening.double().T @ whitening.double()
    for count in lost.unique().tolist():
        if 0 < count < x.shape[1]:
            for rows in (lost == count).nonzero()[:, 0].split(1 + 2**22 // (count * x.shape[1])):
                holes = (~valid[rows]).nonzero()[:, 1].view(-1, count)
                factor = torch.linalg.cholesky(precision[holes[:, :, None], holes[:, None]])
                solved = torch.cholesky_solve(precision[holes], factor)
                x[rows[:, None], holes] = -(solved @ x[rows, :, None].double())[..., 0].float()
                diagonal[rows] = (precision.diagonal() - (solved * precision[holes]).sum(1)).float()
    white = x @ whitening.T
    blame = ((white @ whitening).square() / diagonal).where(valid, 0).unflatten(1, (-1, channels)).sum(1)
    distance = (white.square().sum(1) * x.shape[1] / valid.sum(1)).sqrt()
    return distance, blame / blame.sum(1, keepdim=True).clamp(min=1e-30)
