"""Means of a member's latest errors, with their signs. Noise cancels in them, and an offset does not."""

from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.mahalanobis import conditional_means
from tsad.preprocessing.boundaries import Boundaries
from tsad.preprocessing.moving import trailing_sum


def averaged(errors: Tensor, width: int, boundaries: Boundaries | None = None) -> Tensor:
    return errors if width == 1 else trailing_sum(errors, width, boundaries).div_(width)


def completed(errors: Tensor, valid: Tensor | None, width: int, gaussian: Gaussian, engine: Engine) -> Tensor:
    """The errors, with what its row's others predict in place of each missing one that a mean will read.

    It cannot just be left out: over different rows, two channels' means need not agree.
    """
    if width == 1 or valid is None:
        return errors
    is_read = trailing_sum(valid.flip(0), width).flip(0)  # a dead channel's are not, and so cost nothing
    return conditional_means(errors, valid | ~(is_read & ~valid).any(1, keepdim=True), gaussian, engine)
