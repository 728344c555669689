"""Prepared rows, as members see them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.wanted import Wanted
from tsad.preprocessing.boundaries import Boundaries


@dataclass(frozen=True)
class Span:
    """Consecutive prepared rows of one stretch, on the engine's device. It may be as short as one row."""

    values: Tensor
    """(rows, channels) float32, scaled and finite: missing values are filled with a plausible guess."""
    mask: Tensor
    """(rows, channels), False where a value was missing. Such a value is no evidence."""
    context: Tensor
    """(rows, inputs) float32: what may explain the values, and is not scored itself."""
    offset: int = 0
    """How many rows of the stretch came before. Window grids count from the stretch's first row."""
    lost: Tensor | None = None
    """(rows, channels), True in gaps too long to bridge, where the guess is poor. None if all is present."""
    origin: int | None = None
    """For training rows, the first one's place in the sample, so that they are not matched to themselves."""
    boundaries: Boundaries | None = None
    """Where stretches meet, if the rows are of several, as for a member that `reads_boundaries`."""
    time: np.ndarray | None = None
    """The rows' times on the host, if they have any."""
    known: Tensor | None = None
    """(rows, inputs), False where an input was missing. None if no value or input was."""
    slots: Tensor | None = None
    """(rows, cycles): where each row lies in the clock's cycles, for a model that reads any."""
    wanted: Wanted | None = None
    """The rows whose evidence will be read, if not all. A member may say anything finite of the others."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> "Span":
        start = part.indices(len(self))[0]
        return Span(
            self.values[part],
            self.mask[part],
            self.context[part],
            self.offset + start,
            None if self.lost is None else self.lost[part],
            None if self.origin is None else self.origin + start,
            time=None if self.time is None else self.time[part],
            known=None if self.known is None else self.known[part],
            slots=None if self.slots is None else self.slots[part],
        )

    def stretches(self) -> Iterator["Span"]:
        """The rows of each stretch as a span of their own."""
        start = 0
        for length, offset in (
            self.boundaries.on_host.T.tolist() if self.boundaries else [(len(self), self.offset)]
        ):
            yield replace(self[start : start + length], offset=offset)
            start += length

    @cached_property
    def place(self) -> Tensor:
        """For each row, how many of its stretch come before it in this span."""
        return (
            self.boundaries.place if self.boundaries else torch.arange(len(self), device=self.values.device)
        )

    @cached_property
    def zeros(self) -> Tensor:
        """One for each row, not to be written to."""
        return self.values.new_zeros(len(self))

    @cached_property
    def by_column(self) -> Tensor:
        """The values, laid in memory channel by channel."""
        return self.values.T.contiguous().T

    @cached_property
    def age(self) -> Tensor:
        """For each row, how many of its stretch came before it."""
        return self.place + (
            self.boundaries.of_rows(self.boundaries.offsets) if self.boundaries else self.offset
        )

    @property
    def whole(self) -> bool:
        """Whether no value is missing. The host knows this without asking the device."""
        return self.lost is None
