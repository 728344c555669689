"""Downsampling that keeps peaks, on the stretch's grid, and the way back to every row."""

import torch
from torch import Tensor

from tsad.members.member import Span


def downsample(span: Span, factor: int) -> Span:
    """One row for each cell of `factor`: the value farthest from the mean, so that peaks survive."""
    if factor == 1:
        return span
    lead = span.offset % factor
    tail = -(lead + len(span)) % factor

    def cells(table: Tensor) -> Tensor:
        padded = torch.cat([table[:1].expand(lead, -1), table, table[-1:].expand(tail, -1)])
        return padded.unflatten(0, (-1, factor))

    values = cells(span.values)
    low, high = values.amin(1), values.amax(1)
    return Span(
        high.where(high >= -low, low),
        cells(span.mask).any(1),
        cells(span.context).amax(1),
        span.offset // factor,
        None if span.lost is None else cells(span.lost).any(1),
    )


def upsample(of_cells: Tensor, span: Span, factor: int) -> Tensor:
    """Each row of `span` takes its cell's value."""
    if factor == 1:
        return of_cells
    lead = span.offset % factor
    return of_cells.repeat_interleave(factor, dim=0)[lead : lead + len(span)]
