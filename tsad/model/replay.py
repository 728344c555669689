"""What a model keeps of its training, so that it can be updated without the files."""

import hashlib
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from tsad.io.chunk import Chunk

Era = tuple[Chunk, ...]
"""Stretches of normal rows that were learnt together, such as a season or a set-point."""


class Example(NamedTuple):
    """A period that an operator marked, with the rows around it. New members take its signatures anew."""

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
class Memory:
    """No score depends on it."""

    recipe: dict[str, Any]
    """The keys that the preset and the user set."""
    eras: tuple[Era, ...]
    examples: tuple[Example, ...] = ()

    @property
    def rows(self) -> int:
        return sum(len(chunk) for era in self.eras for chunk in era)
