"""Overlapping windows on a stretch's grid, and the way from what is said of each back to the rows.

A cell is the rows from one window's start to the next's. Strides halve, so the frame starts on the
coarsest grid, and every finer one nests in it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tsad.members.member import Span

OVERLAP = 4  # windows that cover each row


class Placed(NamedTuple):
    """A span's whole windows of one length."""

    starts: Tensor
    """Their first rows, in the span."""
    cells: Tensor | int
    """Their first cells, in the frame; or the first one's, if they follow one another."""
    stride: int


class Frame:
    def __init__(self, span: Span, coarsest: int) -> None:
        self._span, self._coarsest, self._lead = span, coarsest, span.offset % coarsest
        self._grid = span.boundaries and span.boundaries.grid(coarsest, spare=1)
        self.size = self._grid.size if self._grid else -(-(self._lead + len(span)) // coarsest) * coarsest

    def place(self, window: int, every: int = 1) -> Placed:
        span, stride = self._span, window // OVERLAP
        if span.boundaries is None or self._grid is None:
            first = -span.offset % stride
            stop = max(len(span) - window + 1, first)
            starts = torch.arange(first, stop, stride * every, device=span.values.device)
            return Placed(starts, (self._lead + first) // stride, stride)

        def count(lengths: Any, offsets: Any) -> Any:
            return ((lengths - -offsets % stride - window) // stride + 1).clip(min=0)

        owner, number, _ = span.boundaries.items(count)
        firsts = -span.boundaries.offsets % stride
        cells = (self._grid.starts + span.boundaries.offsets % self._coarsest + firsts) // stride
        starts = (span.boundaries.starts + firsts).index_select(0, owner) + number * stride
        return Placed(starts, cells.index_select(0, owner) + number, stride)

    def covering(self, of_windows: Tensor, placed: Placed) -> Tensor:
        """For each cell, the mean over the windows that cover it. One that is absent counts as 0."""
        laid = self._laid(of_windows / OVERLAP, placed, 0)
        pairs = laid[..., 1:-2] + laid[..., 2:-1]
        return pairs[..., :-2] + pairs[..., 2:]

    def latest(self, of_windows: Tensor, placed: Placed) -> Tensor:
        """For each cell, the window that ends where it starts, or 0."""
        return self._laid(of_windows, placed, 0)[..., : -OVERLAP - 1]

    def weakest(self, of_windows: Tensor, placed: Placed, *, widely: bool) -> Tensor:
        """For each cell, the least of the windows that cover it; or `widely`, it or its neighbours."""
        laid = self._laid(of_windows, placed, torch.inf)
        laid = laid if widely else laid[1:-1]
        return laid.unfold(0, self.size // placed.stride, 1).amin(0).nan_to_num_(0, 0)

    def smoothly(self, of_cells: Tensor, stride: int) -> Tensor:
        """For each row of the frame, by straight lines between the middles of the cells."""
        if self._grid:  # a stretch's end cells stand in for those beyond them
            ends = torch.cat([self._grid.starts // stride, self._grid.ends // stride - 1])
            beyond = torch.cat([self._grid.starts // stride - 1, self._grid.ends // stride])
            of_cells = of_cells.index_copy(0, beyond, of_cells.index_select(0, ends))
        return functional.interpolate(of_cells[None, None], scale_factor=stride, mode="linear")[0, 0]

    def of_rows(self, of_cells: Tensor) -> Tensor:
        """(cells, ...) of any stride, down to single rows, to (the span's rows, ...)."""
        stride = self.size // len(of_cells)
        if self._grid:
            return of_cells.index_select(0, self._grid.rows >> stride.bit_length() - 1)
        of_frame = of_cells if stride == 1 else of_cells.repeat_interleave(stride, dim=0)
        return of_frame[self._lead : self._lead + len(self._span)]

    def _laid(self, of_windows: Tensor, placed: Placed, absent: float) -> Tensor:
        """Each window at its first cell, with `OVERLAP` cells before the frame and one after it."""
        cells, count = self.size // placed.stride, of_windows.shape[-1]
        if isinstance(placed.cells, int):
            ends = OVERLAP + placed.cells, cells + 1 - placed.cells - count
            return functional.pad(of_windows, ends, value=absent)
        laid = of_windows.new_full((*of_windows.shape[:-1], OVERLAP + cells + 1), absent)
        return laid.scatter_(-1, (placed.cells + OVERLAP).expand_as(of_windows), of_windows)


def halved(of_cells: Tensor) -> Tensor:
    """Each cell's value for both its halves, along the last dimension. `repeat_interleave` is far slower."""
    return torch.view_as_real(torch.complex(of_cells, of_cells)).flatten(-2)
