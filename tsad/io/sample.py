"""A table's first rows, from which its layout is worked out."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

from tsad.io.options import ReadOptions
from tsad.io.source import Block, Source, is_text
from tsad.io.text.numbers import NumberStyle, are_whole, number_styles
from tsad.io.text.words import find_name, phrase, words_of
from tsad.io.time.clock import time_kind


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a sample."""

    index: int
    name: str
    cells: pa.Array
    style: NumberStyle

    @property
    def words(self) -> tuple[str, ...]:
        return words_of(self.name)

    @property
    def phrase(self) -> str:
        return phrase(self.name)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Only those cells that are numbers."""
        return self.style.present(self.cells)

    @cached_property
    def time_kind(self) -> str | None:
        return time_kind(self.cells)

    @cached_property
    def holds_names(self) -> bool:
        """True of text that is mostly neither numbers nor times."""
        first = self.cells[:100]
        return is_text(first) and 2 * len(self.style.read(first)[1]) > len(first) and not self.time_kind

    @cached_property
    def holds_codes(self) -> bool:
        """True of whole numbers, which may stand for something rather than measure it."""
        return len(self.numbers) > 0 and are_whole(self.numbers)


@dataclass(frozen=True)
class Sample:
    source: Source
    options: ReadOptions
    block: Block
    is_whole: bool
    """Whether these are all the rows there are."""
    columns: list[Column]

    @classmethod
    def of(cls, source: Source, options: ReadOptions) -> Self:
        block, is_whole = source.sample()
        if not block or not len(block[0]):
            raise source.refusal("has no rows of data; check the export, or --header and --delimiter")
        styles = number_styles(source, block, options)
        columns = [Column(at, name, block[at], styles[at]) for at, name in enumerate(source.columns)]
        return cls(source, options, block, is_whole, columns)

    def but(self, **options: Any) -> Self:
        return replace(self, options=self.options.but(**options))

    def has(self, name: str | None) -> bool:
        return name is not None and find_name(name, self.source.columns) is not None

    def says_none(self, option: str | None) -> bool:
        return option is not None and option.lower() == "none" and not self.has(option)

    def find(self, option: str, flag: str) -> list[Column]:
        """The column that an option names, or else those that it lists with commas."""
        names = [option] if self.has(option) else option.split(",")
        return [self.columns[self.source.find(name, flag)] for name in names]

    def scan(self, *columns: int) -> Iterable[Block]:
        """All rows of a few columns, to settle what the first rows leave open."""
        return [self.block] if self.is_whole else self.source.scan(*columns)

    def note(self, message: str, level: int = logging.INFO) -> None:
        self.options.notes.note(self.source.name, message, level)
