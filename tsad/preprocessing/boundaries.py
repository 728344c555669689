"""Several stretches laid end to end, so that one pass scores them all and none sees another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Count = Callable[[Any, Any], Any]
"""From the stretches' lengths and offsets to a number for each. It must suit both arrays and tensors."""


class Items(NamedTuple):
    """Rows, windows or cells of all the stretches, in order."""

    owner: Tensor
    """Each one's stretch."""
    number: Tensor
    """How many of that stretch's come before it."""
    starts: Tensor
    """For each stretch, the index of its first."""


class Grid(NamedTuple):
    """Room for the rows in which every stretch lies on its own grid of cells."""

    size: int
    rows: Tensor
    """Each row's place in it."""


class Boundaries:
    """Where the stretches meet. The host works out every size from its own copy, and so never waits."""

    def __init__(self, on_host: np.ndarray, on_device: Tensor) -> None:
        """Both are (2, stretches): their lengths, and how many rows of each came before these."""
        self.on_host = on_host
        self.lengths, self.offsets = on_device
        self.owner, self.place, self.starts = self.items(lambda lengths, _: lengths)
        self.first = self.of_rows(self.starts)
        """For each row, the index of its stretch's first."""
        self.last = self.of_rows(self.starts + self.lengths - 1)
        self.index = self.first + self.place

    def of_rows(self, of_stretches: Tensor) -> Tensor:
        return of_stretches.index_select(0, self.owner)

    def heads(self, rows: int) -> Tensor:
        """The indexes of each stretch's first `rows` rows, or of as many as it has."""
        owner, number, _ = self.items(lambda lengths, _: lengths.clip(max=rows))
        return self.starts.index_select(0, owner) + number

    def items(self, count: Count) -> Items:
        counts, total = count(self.lengths, self.offsets), int(count(*self.on_host).sum())
        owner, starts = torch.repeat_interleave(counts, output_size=total), counts.cumsum(0) - counts
        return Items(owner, torch.arange(total, device=owner.device) - starts.index_select(0, owner), starts)

    def grid(self, cell: int, spare: int) -> Grid:
        """With cells of so many rows, and `spare` empty cells on either side of each stretch."""

        def room(lengths: Any, offsets: Any) -> Any:
            return (cells_touched(lengths, offsets, cell) + 2 * spare) * cell

        sizes = room(self.lengths, self.offsets)
        starts = sizes.cumsum(0) - sizes + spare * cell
        rows = self.of_rows(starts + self.offsets % cell) + self.place
        return Grid(int(room(*self.on_host).sum()), rows)


def cells_touched(length: Any, offset: Any, cell: int) -> Any:
    """How many cells of a stretch's grid hold some of the `length` rows after `offset`."""
    return (offset % cell + length + cell - 1) // cell
