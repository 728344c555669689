"""One-row spikes, and the rows without them. A member that reads its past so does not echo a spike."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tsad.preprocessing.moving import lagged, leading
from tsad.preprocessing.span import Span

_COMMON = 0.99  # a spike that comes more often is a part of the signal
_MARGIN = 1.5
_LOWEST = 0.01  # in standard deviations, so that rounding makes no spike of a step


def spike_heights(spans: Sequence[Span]) -> Tensor:
    """(channels,): how high a spike may be, and still be normal."""
    heights = torch.cat([_spikes(span)[0] for span in spans])
    return (_MARGIN * heights.kthvalue(1 + int(_COMMON * (len(heights) - 1)), 0).values).clamp(min=_LOWEST)


def despiked(span: Span, heights: Tensor) -> Span:
    """Each higher spike gives way to the mean of its neighbours. So a row rests on the one after it."""
    height, between = _spikes(span)
    return replace(span, values=between.where(height > heights, span.values))


def _spikes(span: Span) -> tuple[Tensor, Tensor]:
    """Each value's height as a spike, and the mean of its neighbours.

    The gap between them counts against it, or the row after a spike could pass for one.
    """
    before, after = lagged(span.values, 1, span.boundaries), leading(span.values, span.boundaries)
    between = (before + after).div_(2)
    return (span.values - between).abs_().sub_((after - before).abs_()).clamp_(min=0), between
