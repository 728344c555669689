"""The two steps of a C-AMDATS pass."""

import torch
from torch import Tensor

from tsad.kernels.engine import Engine


def cluster_moments(
    points: Tensor, labels: Tensor, clusters: int, engine: Engine
) -> tuple[Tensor, Tensor, Tensor]:
    """Each cluster's count, mean and covariance (divided by the count). An empty cluster gets zeros."""
    width = points.shape[1]
    counts = torch.bincount(labels, minlength=clusters)
    sizes = counts.clamp(min=1)[:, None]
    means = points.new_zeros(clusters, width).index_add_(0, labels, points) / sizes
    offsets = points - means[labels]
    products = [
        points.new_zeros(clusters, width).index_add_(0, labels, offsets * offsets[:, [d]])
        for d in range(width)
    ]
    return counts, means, torch.stack(products, 1) / sizes[:, None]


def reassign(points: Tensor, means: Tensor, covariances: Tensor, labels: Tensor, engine: Engine) -> Tensor:
    """Each point's nearest cluster, under that cluster's covariance."""
    factors = torch.linalg.cholesky(covariances)
    return torch.cat(
        [
            torch.linalg.solve_triangular(factors, (part - means[:, None]).mT, upper=False)
            .square()
            .sum(1)
            .argmin(0)
            for part in points.split(1 + 2**22 // means.numel())
        ]
    )
