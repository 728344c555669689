"""Means of a member's latest errors, with their signs. Noise cancels in them, and an offset does not."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.mahalanobis import conditional_means
from tsad.preprocessing.moving import trailing_sum
from tsad.preprocessing.seams import Seams
from tsad.preprocessing.span import Span

_FEWEST_MEANS = 32


def averaged(errors: Tensor, width: int, seams: Seams | None = None) -> Tensor:
    return errors if width == 1 else trailing_sum(errors, width, seams).div_(width)


def completed(errors: Tensor, valid: Tensor | None, width: int, gaussian: Gaussian, engine: Engine) -> Tensor:
    """The errors, with what its row's others predict in place of each missing one that a mean will read.

    It cannot just be left out: over different rows, two channels' means need not agree.
    """
    if width == 1 or valid is None:
        return errors
    is_read = trailing_sum(valid.flip(0), width).flip(0)  # a dead channel's are not, and so cost nothing
    return conditional_means(errors, valid | ~(is_read & ~valid).any(1, keepdim=True), gaussian, engine)


def affordable_width(wanted: int, spans: Sequence[Span]) -> int:
    """Halved until the rows hold enough means that do not overlap, and blanks spoil under half of them."""
    present = torch.cat([span.mask for span in spans])
    most = min(len(present) // max(present.shape[1], _FEWEST_MEANS), max(map(len, spans)) // 4)
    while wanted > 1:
        whole = sum((~trailing_sum(~span.mask, wanted))[wanted - 1 :].sum(0) for span in spans)
        if wanted <= most and (2 * whole >= present.sum(0)).all():
            break
        wanted //= 2
    return wanted
