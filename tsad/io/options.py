"""The options with which every command and function reads its data, once they are checked."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from tsad.errors import TsadError
from tsad.io.arguments import OPTIONS, flag_of
from tsad.io.arguments import ReadArguments as ReadArguments
from tsad.io.source import SourceOptions
from tsad.io.time.period_tables import Periods, read_period_table

_SHOWN_ONLY_IF_SET = ("inputs", "convert")
"""Unfinished jobs are known by the `repr` of their options, and the oldest of them never had these."""


@dataclass(frozen=True)
class Hints:
    """How a model's training data was written."""

    options: dict[str, Any] = field(default_factory=dict)
    """Unlike given options, these never make a file fail."""
    step: float | None = None
    units: dict[str, str] = field(default_factory=dict)
    """Data is brought to this step and these units, or else refused."""
    is_aligned: bool = field(default=False, repr=False)
    """Whether the model expects each channel in each row."""
    channels: tuple[str, ...] = field(default=(), repr=False)
    ranges: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    """For each series, those channels' least, greatest, mean and deviation; NaN where they say nothing."""


@dataclass(frozen=True, repr=False)
class ReadOptions(SourceOptions):
    """`ReadArguments` in their normal forms. Its `repr` changes whenever its meaning does."""

    time: str | None = None
    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    convert: tuple[tuple[str, ...], ...] = ()
    label: str | None = None
    labels: Periods | None = None
    exclude: Periods | None = None
    start: str | None = None
    end: str | None = None
    running: str | None = None
    series: str | None = None
    continuous: bool = False
    resample: str | None = None
    max_gap: str | None = None
    tag: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    zone: str | None = None
    hints: Hints = field(default_factory=Hints, compare=False)

    def __repr__(self) -> str:
        shown = (key for key in OPTIONS if key not in _SHOWN_ONLY_IF_SET or getattr(self, key))
        return f"ReadOptions({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"

    @classmethod
    def of(cls, **reading: Unpack[ReadArguments]) -> "ReadOptions":
        """Check what a user gave, and read the tables of times that it names."""
        for key in reading:
            if key not in OPTIONS:
                close = difflib.get_close_matches(key, OPTIONS, 1)
                remedy = f"did you mean {close[0]!r}?" if close else f"data is read with {', '.join(OPTIONS)}"
                raise TsadError(f"unknown option {key!r}; {remedy}")
        given: dict[str, Any] = {
            key: OPTIONS[key].check(value, flag_of(key))
            for key, value in reading.items()
            if value is not None
        }
        for key in ("labels", "exclude"):
            if key in given and not isinstance(given[key], Periods):
                given[key] = read_period_table(given[key], flag_of(key), given.get("series"))[0]
        return cls(**given)

    def refuse_inputs(self) -> None:
        """For the methods that have no model, and score every channel. Nor are inputs suggested then."""
        if self.inputs:
            raise TsadError("--inputs needs a trained model; drop it, and leave columns out with --ignore")
        self.notes.suggests_inputs = False

    def with_missing(self, values: Iterable[str]) -> "ReadOptions":
        return self.but(missing=tuple(dict.fromkeys([*self.missing, *values])))

    def but(self, **changes: Any) -> "ReadOptions":
        """A copy that belongs to the same job."""
        copy = replace(self, **changes)
        vars(copy)["notes"] = self.notes
        return copy

    @property
    def files(self) -> tuple[str, ...]:
        """The tables of times that were read, which no output may replace."""
        return tuple(periods.name for periods in (self.labels, self.exclude) if periods)
