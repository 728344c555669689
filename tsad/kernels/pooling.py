"""From the distances of a search's windows to each row's score and shares.

Windows of each length start a quarter of it apart, on their stretch's grid, and a cell is the rows from one
start to the next. A length has a slot for each cell's worth of rows, which holds the window that starts
there, if any does. So the shapes depend only on the number of rows, however many stretches those are of.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine
from tsad.kernels.wanted import Wanted, hint
from tsad.tuned import SHARP_STRIDE, SUPPORT

OVERLAP = 4  # windows that cover each row
FAR = 1e6  # stands in the bank for a window with missing values
UNUSABLE = FAR**2 / 4  # a distance from this on is no evidence


class Pooling(NamedTuple):
    """What a search has learnt, and how it was set."""

    windows: Sequence[int]
    """Their lengths, each half the one before."""
    points: int
    """The most numbers by which a window is described."""
    usual: Tensor
    """(lengths, channels): the mean squared difference of a normal window from its nearest."""
    gauges: Tensor
    """(lengths, 2): the median oddness of normal windows, and from there to the 99th percentile."""
    causal: bool
    ceiling: float
    """A score stays under this unless every window over its row is odd. 0 for none."""


def window_starts(
    places: Tensor, windows: Sequence[int], engine: Engine, wanted: Wanted | None = None
) -> Sequence[Tensor]:
    """For each length, the first row of the window in each slot, or -1. One with no `wanted` row may be -1.

    `places` is (4, rows): each row's index, how many rows of its stretch came before it, and the indexes of
    the first and the last row that its windows may read.
    """
    counts = [places.shape[1] // (window // OVERLAP) for window in windows]
    return WINDOW_STARTS(engine, places, windows, counts, *hint(wanted, engine))[0].split(counts)


def _starts_in_torch(places: Tensor, windows: Sequence[int], counts: Sequence[int]) -> tuple[Tensor]:
    halved = (windows[0] // OVERLAP) >> torch.arange(len(windows), device=places.device)
    stride = torch.cat([own.expand(count) for own, count in zip(halved, counts, strict=True)])
    row, age, first, last = torch.cat(
        [places[:, each // OVERLAP - 1 :: each // OVERLAP] for each in windows], 1
    )
    starts = row - (age & (stride - 1))
    is_outside = (starts < first) | (starts.add(stride, alpha=OVERLAP) > last + 1)
    return (starts.masked_fill_(is_outside, -1),)


def pooled(
    distances: Sequence[Tensor], places: Tensor, pooling: Pooling, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The score, NaN where no window is usable, and the (rows, channels) shares.

    `distances` are squared, (channels, slots) for each length, and infinite in an empty slot.
    """
    if (pooling.usual.shape, pooling.gauges.shape) != (
        (len(distances), len(distances[0])),
        (len(distances), 2),
    ):
        raise ValueError("what a search has learnt does not fit its distances")
    score, shares = POOLED(engine, distances, places, pooling)
    return score, shares


def oddness(distance: Tensor, usual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each window's distance in units of each channel's usual one, pooled over channels; its parts; and
    whether any is usable.

    Channels are damped before they are pooled, or the spikiest would drown a fault that shows in many.
    """
    usable = distance < UNUSABLE
    parts, count = (distance.where(usable, 0) / usual[:, None]).sqrt_().log1p_().square_(), usable.sum(0)
    return parts.sum(0).div_(count.clamp(min=1)).sqrt_().expm1_(), parts, count > 0


class _Cells:
    """The six windows of one length that cover each row's cell, or the cell before or after it."""

    def __init__(self, places: Tensor, window: int, pooling: Pooling) -> None:
        row, age, first, last = places
        self.stride = stride = window // OVERLAP
        self.start, self._causal = row - (phase := age % stride), pooling.causal
        starts = self.start + stride * torch.arange(-OVERLAP, 2, device=row.device)[:, None]
        self._exists = (starts >= first) & (starts + window <= last + 1)
        self._slots = (starts // stride).where(self._exists, -1)
        self.own = self._slots[:1] if pooling.causal else self._slots[1:-1]
        # A stretch reaches to the ends of its coarsest cells, whose values hold on beyond them.
        coarse, lean = (age - phase) % (pooling.windows[0] // OVERLAP), (phase + 0.5) / stride - 0.5
        self._before = (-lean).clamp(min=0) * ((self.start > first) | (coarse > 0))
        is_last = (self.start + stride > last) & (coarse + stride == pooling.windows[0] // OVERLAP)
        self._after = lean.clamp(min=0) * ~is_last

    def smoothly(self, of_windows: Tensor) -> Tensor:
        """By straight lines between the cells' means, none of which is under 0."""
        if self._causal:
            return of_windows[self.own[0]].clamp(min=0)
        before, here, after = of_windows[self._slots].unfold(0, OVERLAP, 1).mean(2).clamp(min=0)
        return here + self._before * (before - here) + self._after * (after - here)

    def support(self, level: Tensor, of_shortest: Tensor | None) -> Tensor:
        """How far the least of a row's windows is past the 99th percentile.

        A short, clear cause makes all the long windows over its cell odd, and the rest of that cell is
        normal. So there, long windows count only if those over the neighbouring cells are odd too.
        """
        past = (level[self._slots] - 1).where(self._exists, torch.inf)
        own, widely = (each.amin(0).nan_to_num(0, 0) for each in (past[1:-1], past))
        if self.stride > SHARP_STRIDE and of_shortest is not None:
            padded = functional.pad(of_shortest, (0, self.stride))[None]
            cause = functional.max_pool1d(padded, self.stride, 1)[0, self.start.clamp(min=0)]
            own = own / cause.clamp(min=1) ** 4
        return (own.maximum(widely) if self.stride > SHARP_STRIDE else own).clamp(min=0)


def _in_torch(distances: Sequence[Tensor], places: Tensor, pooling: Pooling) -> tuple[Tensor, Tensor]:
    shares, of_shortest = pooling.usual.new_zeros(len(distances[0]), places.shape[1]), None
    smooth, support = shares.new_zeros(2, places.shape[1])
    for number, window in reversed(list(enumerate(pooling.windows))):
        distance = functional.pad(distances[number], (0, 1), value=torch.inf)  # the slot of absent windows
        odd, parts, counts = oddness(distance, pooling.usual[number] * min(window, pooling.points))
        level = (odd - pooling.gauges[number, 0]) / pooling.gauges[number, 1] * counts
        parts.mul_(level.clamp(min=0.1).square_() / parts.square_().sum(0).clamp_(min=1e-20))
        cells = _Cells(places, window, pooling)
        for slots in cells.own:
            shares += parts[:, slots]
        smooth += cells.smoothly(level).square_()
        if pooling.ceiling:
            support += cells.support(level, of_shortest).square_()
        if of_shortest is None:
            of_shortest, is_blank = level[cells.own].mean(0), cells.smoothly(counts.float()) == 0
    score, support = ((each / len(distances)).sqrt_() for each in (smooth, support))
    if ceiling := pooling.ceiling:
        score = score.minimum(score * ceiling / (score + ceiling / 3) + SUPPORT * support)
    return score.masked_fill_(is_blank, torch.nan), shares.div_(shares.sum(0).clamp_(min=1e-20)).T


def _example_of_starts(rows: int, device: torch.device) -> tuple[Any, ...]:
    row, windows = torch.arange(rows, device=device), (64, 32, 16, 8)
    first = row - row % 200
    places = torch.stack([row, row - first // 3, first, (first + 199).clamp(max=rows - 1)])
    return places, windows, [rows // (window // OVERLAP) for window in windows]


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    places, windows, _ = _example_of_starts(rows, device)
    starts = window_starts(places, windows, Engine(device, "torch"))
    distances = [noise(device, 5, len(each)).exp().masked_fill(each < 0, torch.inf) for each in starts]
    gauges = noise(device, 4, 2).abs() / 10 + 0.4
    return distances, places, Pooling(windows, 16, noise(device, 4, 5).exp() / 16, gauges, False, 1.4)


WINDOW_STARTS = Kernel(
    "window_starts",
    {
        "torch": _starts_in_torch,
        "numba": late("cpu.pooling", "window_starts"),
        "cuda": late("cuda.routines", "window_starts"),
    },
    _example_of_starts,
)
POOLED = Kernel(
    "pooled",
    {"torch": _in_torch, "numba": late("cpu.pooling", "run"), "cuda": late("cuda.routines", "pooled")},
    _example,
)
