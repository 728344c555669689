"""Exact nearest neighbours in a bank."""

import torch
from torch import Tensor

from tsad.kernels.engine import Engine


def nearest(
    queries: Tensor, bank: Tensor, engine: Engine, *, exclude: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The squared distance and the index, both (G, N), of each query's nearest row of its group's bank."""
    centre = bank.mean(1, keepdim=True)
    centred = bank - centre
    norms = centred.square().sum(2)[:, None]
    places = torch.arange(bank.shape[1], device=bank.device)
    distance = queries.new_empty(queries.shape[:2])
    index = torch.empty_like(distance, dtype=torch.int64)
    step = 1 + 2**20 // (bank.shape[0] * bank.shape[1])
    for start in range(0, queries.shape[1], step):
        part = slice(start, start + step)
        scores = torch.baddbmm(norms, queries[:, part] - centre, centred.mT, alpha=-2)
        if exclude is not None:
            scores.masked_fill_(
                (places >= exclude[0][part, None]) & (places < exclude[1][part, None]), torch.inf
            )
        best, index[:, part] = scores.min(2)
        winners = bank.take_along_dim(index[:, part, None], 1)
        distance[:, part] = (queries[:, part] - winners).square().sum(2).where(best < torch.inf, torch.inf)
    return distance, index
