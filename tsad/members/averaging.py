"""Means of a member's latest errors, with their signs. Noise cancels in them, and an offset does not."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsad.preprocessing.moving import trailing_sum
from tsad.preprocessing.seams import Seams
from tsad.preprocessing.span import Span

_FEWEST_MEANS = 32


def averaged(
    errors: Tensor, valid: Tensor | None, width: int, seams: Seams | None = None
) -> tuple[Tensor, Tensor | None]:
    """A mean counts only if all its errors do: over different rows, two channels' means need not agree."""
    if width == 1:
        return errors, valid
    means = trailing_sum(errors, width, seams).div_(width)
    return means, None if valid is None else ~trailing_sum(~valid, width, seams)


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
