"""The table of all that a view may read, from which each channel takes a few columns.

Its columns are: a zero; the place in the stretch; each channel's usual value at this time of each cycle;
the sources; and then the sources' running means, the slowest last. The sources are the channels as the view
may know them, then the inputs, and then the copies of those that are delayed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.engine import Engine
from tsad.kernels.running_means import LIFETIME, running_mean
from tsad.members.conditional.settings import View
from tsad.preprocessing.boundaries import Boundaries
from tsad.preprocessing.moving import lagged
from tsad.preprocessing.span import Span

START_ROWS = 128
"""How long after a start the machine may still be warming up."""
_START_COLUMNS = 3


class Delay(NamedTuple):
    """Only an input is delayed. A channel would pass its faults on, to a sound one at a later time."""

    input: int
    rows: int


@dataclass(frozen=True)
class Features:
    view: View
    channels: int
    inputs: int
    cycles: int
    starts: bool
    """Whether the place in the stretch is known to matter."""
    memories: int = len(tuned.MEMORIES)
    delays: tuple[Delay, ...] = ()

    @property
    def channels_read(self) -> int:
        return self.channels * (self.view != "inputs")

    @cached_property
    def lineup(self) -> list[tuple[int, int]]:
        """Each source's origin, which is the source that it copies or else itself, and its delay."""
        at_once = [(origin, 0) for origin in range(self.channels_read + self.inputs)]
        return at_once + [(self.channels_read + each.input, each.rows) for each in self.delays]

    @property
    def sources(self) -> int:
        return len(self.lineup)

    @property
    def first_profile(self) -> int:
        return 1 + _START_COLUMNS * self.starts

    @property
    def first_source(self) -> int:
        return self.first_profile + self.cycles * self.channels

    @property
    def width(self) -> int:
        return self.first_source + (1 + self.memories) * self.sources

    @property
    def look_back(self) -> int:
        delay = max((each.rows for each in self.delays), default=0) + (self.view == "past")
        return LIFETIME * max(tuned.MEMORIES[: self.memories], default=0) + delay

    def table(self, span: Span, profiles: Tensor, engine: Engine) -> Tensor:
        """(rows, width), which lies by columns. `profiles` has each channel's usual value in each slot."""
        parts = [span.zeros[None]]
        if self.starts:
            age = span.age.clamp(max=START_ROWS).float()
            parts.append(torch.stack([age / 32 - 1, 2 * (-age).exp(), 2 * (age / -8).exp()]))
        if span.slots is not None:
            parts += [profiles.T.index_select(1, of_cycle) for of_cycle in span.slots.T]
        sources = self.sources_of(span.by_column, span.context, span.boundaries)
        means = (running_mean(sources, span.place, rows, engine) for rows in tuned.MEMORIES[: self.memories])
        return torch.cat([*parts, sources.T, *(each.T for each in means)]).T

    def sources_of(self, values: Tensor, context: Tensor, boundaries: Boundaries | None) -> Tensor:
        if late := [lagged(context[:, each.input], each.rows, boundaries)[None] for each in self.delays]:
            context = torch.cat([context.T, *late]).T
        if self.view == "inputs":
            return context
        values = lagged(values, 1, boundaries) if self.view == "past" else values
        return torch.cat([values.T, context.T]).T if self.inputs else values

    def meaning_of(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's origin and delay; -1 and 0 for one that is of no source."""
        of_columns = [(-1, 0)] * self.first_source + self.lineup * (1 + self.memories)
        origin, delay = torch.tensor(of_columns).T.to(columns.device)[:, columns]
        return origin, delay

    def allowed(self, memories: int, *, delayed: bool = False) -> Tensor:
        """(channels, width): what each channel may read, with so many means. Never its own present."""
        own = torch.eye(self.channels, dtype=torch.bool)
        sources = torch.ones(self.channels, self.sources, dtype=torch.bool)
        sources[:, self.channels_read + self.inputs :] = delayed
        if self.view == "others":
            sources[:, : self.channels] = ~own
        start = torch.arange(self.first_profile).expand(self.channels, -1) > 0
        means = [sources & (number < memories) for number in range(self.memories)]
        means[-1][:, : self.channels_read] = False  # it would echo a fault for a thousand rows
        return torch.cat([start, *[own] * self.cycles, sources, *means], 1)

    def required(self, inputs: int) -> Tensor:
        """(width,): the start and the first few inputs, which may matter with no slope to show for it."""
        column, first_input = torch.arange(self.width), self.first_source + self.channels_read
        return (column < self.first_profile) | ((column >= first_input) & (column < first_input + inputs))

    def columns_of_inputs(self, columns: Tensor) -> Tensor:
        """Where those columns of the view "inputs", which has the same delays, lie in this one."""
        blocks = 1 + (columns - self.first_source) // max(self.sources - self.channels_read, 1)
        return columns + (columns >= self.first_source) * blocks * self.channels_read

    def is_of_another(self, columns: Tensor) -> Tensor:
        """Which of (channels, count) columns hold another judged channel."""
        origin, own = self.meaning_of(columns)[0], torch.arange(self.channels, device=columns.device)[:, None]
        return (origin >= 0) & (origin < self.channels_read) & (origin != own)

    def memories_in(self, columns: Tensor) -> int:
        """How many of the running means those columns reach into."""
        return max(int(columns.max()) - self.first_source, 0) // max(self.sources, 1)


def learn_profiles(values: Tensor, mask: Tensor, slots: Tensor, count: int) -> Tensor:
    """(count, channels): the median of each channel in each slot, or 0 in one that has no value."""
    profiles, present = values.new_zeros(count, values.shape[1]), values.where(mask, torch.nan)
    for of_cycle in slots.T:
        ordered, order = of_cycle.sort(stable=True)
        numbers, sizes = ordered.unique_consecutive(return_counts=True)
        for slot, rows in zip(numbers.tolist(), order.split(sizes.tolist()), strict=True):
            profiles[slot] = present[rows].nanmedian(0).values.nan_to_num(0)
    return profiles
