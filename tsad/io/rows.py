"""Rows on their way from a source to chunks, and a place on disk for those that must wait."""

import os
import pickle
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from tsad.errors import writing

SOURCE_SHIFT = 40
"""A row's place holds its file's number in the high bits, and its own number in the low."""
ROW_MASK = (1 << SOURCE_SHIFT) - 1

BLANK_SERIES = "(none)"
"""The series of the rows in a fleet that name none."""

_ARRAYS = ("values", "place", "time", "rank", "label", "running", "untimed")


@dataclass(frozen=True)
class Rows:
    """Rows of one series, or of one tag of it."""

    values: np.ndarray
    place: np.ndarray
    time: np.ndarray | None = None
    """int64 nanoseconds, or float64 for a clock without dates."""
    rank: np.ndarray | None = None
    """What to sort by: the time, except in an hour that the clock repeats."""
    label: np.ndarray | None = None
    running: np.ndarray | None = None
    """1 or 0, or NaN where the state is the last one known."""
    series: str | None = None
    tag: str | None = None
    inputs: Sequence[int] = ()
    """The columns of `values` that may hold states, which cannot be averaged."""
    untimed: np.ndarray | None = None
    """True of blank rows that had no time of their own."""
    set_back: bool = False
    """Whether a stream's clock was set back just before them."""

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, part: Any) -> "Rows":
        others = self.time, self.rank, self.label, self.running, self.untimed
        time, rank, label, running, untimed = [None if array is None else array[part] for array in others]
        values, place = self.values[part], self.place[part]
        return Rows(values, place, time, rank, label, running, self.series, self.tag, self.inputs, untimed)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}

    @property
    def times(self) -> np.ndarray:
        """The time, or the row's number where there is no clock."""
        return self.place & ROW_MASK if self.time is None else self.time

    @property
    def ranks(self) -> np.ndarray:
        return self.times if self.rank is None else self.rank

    def but(self, **changes: Any) -> "Rows":
        return Rows(**vars(self) | changes)


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    if any(part.rank is not None for part in parts):
        parts = [part.but(rank=part.ranks) for part in parts]
    if any(part.untimed is not None for part in parts):
        parts = [
            part.but(untimed=np.zeros(len(part), bool)) if part.untimed is None else part for part in parts
        ]
    return parts[-1].but(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays}
    )


def groups(cells: pa.Array) -> Iterator[tuple[str, np.ndarray]]:
    """Each distinct text in order of appearance, without stray spaces, and the positions that hold it."""
    coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    numbers: dict[str, int] = {}
    texts = (" ".join(unicodedata.normalize("NFC", text).split()) for text in coded.dictionary.to_pylist())
    tidy = [numbers.setdefault(text, len(numbers)) for text in texts]
    codes = np.array(tidy, np.min_scalar_type(len(tidy)))[coded.indices.to_numpy()]
    order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=len(numbers)))
    return zip(numbers, (order[start:end] for start, end in pairwise([0, *ends.tolist()])), strict=True)


class Stage(Protocol):
    """A step that takes one series' rows piece by piece, and may hold some back."""

    def push(self, rows: Rows) -> list[Rows]: ...

    def finish(self) -> list[Rows]: ...

    def state(self) -> dict[str, Any]:
        """All that later rows depend on, as JSON values and arrays."""

    def restore(self, state: dict[str, Any]) -> None: ...


def pushed(stages: Sequence[Stage], parts: list[Rows], finish: bool = False) -> list[Rows]:
    """Send rows through stages; with `finish`, all that the stages hold follows them."""
    for stage in stages:
        parts = [out for part in parts if len(part) for out in stage.push(part)]
        parts += stage.finish() if finish else []
    return [part for part in parts if len(part)]


class Spool(tempfile.SpooledTemporaryFile):
    """Keeps rows in memory while they are few, and in a nameless temporary file beyond that."""

    def __init__(self) -> None:
        super().__init__(32 << 20)

    def put(self, rows: Rows) -> int:
        """Gives the offset at which `get` finds them."""
        offset = self.seek(0, os.SEEK_END)
        with writing(tempfile.gettempdir()):
            pickle.dump(rows, self)
        return offset

    def get(self, offset: int) -> Rows:
        self.seek(offset)
        return pickle.load(self)
