"""Cutting a span into the windows that a network reads, and finding each row again in its output."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from tsad.preprocessing.boundaries import Boundaries, cells_touched
from tsad.preprocessing.segmentation import Windows


@dataclass(frozen=True)
class Examples:
    """Downsampled spans laid end to end, and the windows in them that a network may learn from."""

    table: Tensor
    """(rows, channels + inputs): what the network reads."""
    targets: Tensor
    mask: Tensor
    starts: np.ndarray
    lengths: np.ndarray
    steps: int
    """Each window is resampled to this many."""
    centre: bool
    """Whether each window loses its own mean."""


class Cut(Protocol):
    """Windows that between them answer for each row of a span once."""

    def windows(self, table: Tensor) -> Tensor:
        """(rows, columns) to (windows, lead + steps, columns)."""

    def rows(self, of_steps: Tensor) -> Tensor:
        """(windows, steps, columns) to (rows, columns)."""


@dataclass(frozen=True)
class Blocks:
    """Blocks on the stretch's grid, each with `lead` rows before it. The end rows stand in for others."""

    length: int
    offset: int
    steps: int
    lead: int

    def windows(self, table: Tensor) -> Tensor:
        before = self.offset % self.steps
        head = table[:1].expand(self.lead + before, -1)
        tail = table[-1:].expand(-(before + self.length) % self.steps, -1)
        return torch.cat([head, table, tail]).unfold(0, self.lead + self.steps, self.steps).mT

    def rows(self, of_steps: Tensor) -> Tensor:
        return of_steps.flatten(0, 1).narrow(0, self.offset % self.steps, self.length)


@dataclass(frozen=True)
class Gathered:
    """Windows anywhere."""

    read: Tensor
    """(windows, lead + steps): the row read at each step."""
    owners: Tensor
    """For each row, its step among all the windows' steps."""

    def windows(self, table: Tensor) -> Tensor:
        return table.index_select(0, self.read.flatten()).unflatten(0, self.read.shape)

    def rows(self, of_steps: Tensor) -> Tensor:
        return of_steps.flatten(0, 1).index_select(0, self.owners)


def tiles(length: int, offset: int, steps: int, device: torch.device) -> Gathered:
    """Windows on the stretch's grid. One that would overhang the span is moved inside it."""
    before, rows = offset % steps, torch.arange(length, device=device)
    starts = torch.arange(-before, length, steps, device=device).clamp_(0, length - steps)
    window = (rows + before) // steps
    return Gathered(starts[:, None] + rows[:steps], window * steps + rows - starts.index_select(0, window))


def resampled(cycles: Windows, length: int, steps: int, lead: int, device: torch.device) -> Gathered:
    """A window for each cycle, resampled to `steps`. The cycles were found on the host."""
    read = window_rows(cycles.starts, cycles.lengths, steps, lead)
    # A cycle cut off by the stretch's end takes the rest from its neighbour.
    read = read + ((read < 0).astype(int) - (read >= length)) * cycles.lengths[:, None]
    indexes = read.clip(0, length - 1), _owners(cycles, steps)
    return Gathered(*(torch.from_numpy(each).to(device, non_blocking=True) for each in indexes))


def in_phase(length: int, offset: int, steps: int, device: torch.device) -> Gathered:
    """The grid's windows as cycles, so that one that overhangs the span is not moved."""
    edges = np.arange(-(offset % steps), length + steps, steps)
    cycles = Windows(edges[:-1], np.diff(edges), np.diff(edges.clip(0, length)))
    return resampled(cycles, length, steps, 0, device)


def between_boundaries(
    boundaries: Boundaries, steps: int, *, lead: int = 0, inside: bool = False
) -> Gathered:
    """The `Blocks` of each stretch; or with `inside` its `tiles`, for which it must have `steps` rows."""
    owner, number, firsts = boundaries.items(partial(cells_touched, cell=steps))
    low = boundaries.starts.index_select(0, owner)
    high = low + boundaries.lengths.index_select(0, owner) - 1
    before = (boundaries.offsets % steps).index_select(0, owner)
    starts = low - before + number * steps
    owners = boundaries.of_rows(firsts * steps + boundaries.offsets % steps) + boundaries.place
    if inside:
        on_grid, starts = starts, starts.clamp(low, high + 1 - steps)
        owners += (on_grid - starts).repeat_interleave(steps).index_select(0, owners)
    read = starts[:, None] + torch.arange(-lead, steps, device=starts.device)
    return Gathered(read.clamp_(low[:, None], high[:, None]), owners)


def centred(windows: Tensor, channels: int) -> Tensor:
    """Windows less their own mean, in the first `channels` columns."""
    means = windows.mean(1, keepdim=True)
    means[..., channels:].zero_()
    return windows - means


def window_rows(starts: np.ndarray, lengths: np.ndarray, steps: int, lead: int = 0) -> np.ndarray:
    """(windows, lead + steps): the row read at each step, when windows are resampled to `steps`."""
    return starts[:, None] + np.arange(-lead, steps) * lengths[:, None] // steps


def _owners(windows: Windows, steps: int) -> np.ndarray:
    """For each row, its step among all the windows' steps. Rows just past a short cycle take its last."""
    starts, lengths, number = (
        np.repeat(each, windows.owned) for each in (*windows[:2], np.arange(len(windows.owned)))
    )
    return number * steps + np.minimum(-((starts - np.arange(len(starts))) * steps // lengths), steps - 1)
