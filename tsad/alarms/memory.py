"""What a model keeps of its training, so that it can be updated without the files."""

from dataclasses import dataclass
from typing import Any

from tsad.io.chunk import Chunk

Era = tuple[Chunk, ...]
"""Stretches of normal rows that were learnt together, such as a season or a set-point."""


@dataclass(frozen=True)
class Memory:
    """No score depends on it."""

    recipe: dict[str, Any]
    """The keys that the preset and the user set."""
    eras: tuple[Era, ...]

    @property
    def rows(self) -> int:
        return sum(len(chunk) for era in self.eras for chunk in era)
