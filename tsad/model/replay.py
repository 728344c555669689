"""The replay buffer: training rows that `update` learns again, so that it needs none of the old files.

No score depends on it, and it is never saved inside a model file.
"""

import hashlib
from dataclasses import dataclass
from typing import Literal, NamedTuple

from tsad.io.chunk import Chunk

Regime = tuple[Chunk, ...]
"""Stretches of normal rows that were learnt together, such as a season or a set-point."""


class Example(NamedTuple):
    """A period that an operator marked, with the rows around it, for retrained members to look at again."""

    chunk: Chunk
    verdict: Literal["normal", "fault"]
    start: int
    end: int
    """The period's rows in the chunk, as a slice."""

    @property
    def period(self) -> Chunk:
        return self.chunk[self.start : self.end]

    @property
    def name(self) -> str:
        return hashlib.sha256(self.period.values.tobytes()).hexdigest()[:12]


@dataclass(frozen=True)
class ReplayBuffer:
    regimes: tuple[Regime, ...]
    examples: tuple[Example, ...] = ()

    @property
    def stretches(self) -> list[Chunk]:
        return [chunk for regime in self.regimes for chunk in regime]

    @property
    def rows(self) -> int:
        return sum(map(len, self.stretches))


@dataclass(frozen=True)
class AbsentBuffer:
    """What a model knows of a replay buffer that did not come with it."""

    digest: str
    rows: int
    complaint: str = "the model's replay buffer was not loaded"
