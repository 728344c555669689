"""From the arrays that a library finds in a file to the columns of one table."""

import importlib
import logging
import math
import posixpath
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.io.damage import check_expansion, refusing_damage
from tsad.io.formats.columnar import ColumnarSource, from_numpy
from tsad.io.notes import listed
from tsad.io.source import Block, SourceOptions, asked_table, check_width, largest_table
from tsad.io.text.words import names_time

_READINGS = 50
"""A shorter array beside the others holds settings, such as gains."""


@dataclass(frozen=True)
class Signal:
    """One column of an open file."""

    length: int
    read: Callable[[int, int], np.ndarray]
    """The samples from a start to an exclusive end."""
    unit: str = ""

    def converted(self, convert: Callable[[np.ndarray], np.ndarray]) -> "Signal":
        return Signal(self.length, lambda start, end: convert(self.read(start, end)))


Signals = dict[str, Signal]
"""By name, with a slash after each group that holds them."""


class SignalSource(ColumnarSource):
    """The signals of one length. Where groups have times of their own, those of one group."""

    format: str
    library: str
    """The module that reads the format."""
    is_utc = False
    """True of a format that defines its times as UTC."""

    def __init__(self, path: Path, options: SourceOptions) -> None:
        self.name, self._path, self.dialect = str(path), path, {"format": self.format}
        with self._opened() as signals:
            self._stored = self._one_length(self._one_group(signals, options), options)
            self.estimated_rows = signals[self._stored[0]].length
            self._check_size(len(self._stored) * self.estimated_rows)
            self.units = {at: signals[name].unit for at, name in enumerate(self._stored)}
        group = posixpath.commonpath([posixpath.dirname(name).strip("/") for name in self._stored])
        names = [name.removeprefix(group + "/") for name in self._stored]
        self.set_columns(names, len(names))

    @abstractmethod
    def _signals(self, library: Any) -> AbstractContextManager[Signals]:
        """Open the file."""

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        with self._opened() as signals:
            length = self.estimated_rows or 0
            for start in range(0, length, rows):
                end = min(start + rows, length)
                yield {index: self._cells(signals[self._stored[index]].read(start, end)) for index in columns}

    def _cells(self, samples: np.ndarray) -> pa.Array:
        cells = from_numpy(samples)
        is_zoned = self.is_utc and pa.types.is_timestamp(cells.type)
        return cells.cast(pa.timestamp(cells.type.unit, "UTC")) if is_zoned else cells

    def _check_size(self, values: int) -> None:
        check_expansion(self._path, values, "values")

    @contextmanager
    def _opened(self) -> Iterator[Signals]:
        try:
            library = importlib.import_module(self.library)
        except ImportError:
            remedy = "pip install 'tspme-ad[formats]'"
            raise self.refusal(f"reading {self.format} needs {self.library}; {remedy}") from None
        with refusing_damage(self.name), self._signals(library) as signals:
            yield signals

    def _one_group(self, signals: Signals, options: SourceOptions) -> Signals:
        def within(group: str) -> Signals:
            return {name: each for name, each in signals.items() if name.startswith(group + "/")}

        groups = list(dict.fromkeys(posixpath.dirname(name) for name in signals if "/" in name))
        if options.sheet in signals:
            return {
                name: each for name, each in signals.items() if each.length == signals[options.sheet].length
            }
        if options.sheet is not None:
            return within(asked_table(self.name, "group", groups, options.sheet.strip("/")))
        clocks = {group for group, leaf in map(posixpath.split, signals) if names_time(leaf)}
        timed = [group for group in groups if group in clocks]
        if len(timed) < 2:
            return signals
        sizes = {group: sum(each.length for each in within(group).values()) for group in timed}
        return within(largest_table(self.name, sizes, options))

    def _one_length(self, signals: Signals, options: SourceOptions) -> list[str]:
        counts = Counter(signal.length for signal in signals.values() if signal.length > 1)
        if not counts:
            raise self.refusal("holds no arrays of readings; export the table as CSV or Parquet")
        length = max(counts, key=lambda length: length * counts[length])
        if others := [name for name, signal in signals.items() if signal.length not in (0, 1, length)]:
            first = next(name for name, signal in signals.items() if signal.length == length)
            if long := [name for name in others if signals[name].length >= min(_READINGS, length / 2)]:
                raise self.refusal(
                    f"the readings of {listed(long)} differ in number from the {length:,} of {first!r}, and "
                    f"cannot be lined up; choose those of one length, as with --sheet {first!r}"
                )
            options.notes.note(
                self.name, f"left out {listed(others)} (too short to be readings)", logging.WARNING
            )
        return [name for name, signal in signals.items() if signal.length == length]


def columns_of(name: str, array: Any, unit: str = "", axis: int | None = None) -> Signals:
    """A signal for each field or column of anything that slices as an array does.

    Time runs along `axis`, or else along the longest.
    """
    if not array.shape or not math.prod(array.shape):
        return {}
    along = int(np.argmax(array.shape)) if axis is None else axis
    others = [size for at, size in enumerate(array.shape) if at != along]
    check_width(name, math.prod(others))

    @lru_cache(maxsize=1)  # the columns of a block are asked for one after another
    def rows(start: int, end: int) -> Any:
        return np.moveaxis(array[(slice(None),) * along + (slice(start, end),)], along, 0)

    def column(start: int, end: int, place: tuple[int, ...], field: str | None) -> np.ndarray:
        cells = rows(start, end)[(slice(None), *place)]
        return cells if field is None else cells[field]

    signals = {}
    for place in np.ndindex(*others):
        number = "".join(f".{at}" for at, size in zip(place, others, strict=True) if size > 1)
        for field in getattr(array.dtype, "names", None) or [None]:
            key = name + number if field is None else f"{name}{number}/{field}"
            signals[key] = Signal(array.shape[along], partial(column, place=place, field=field), unit)
    return signals


def ticks(length: int, step: float, start: Any = None, offset: float = 0.0) -> Signal:
    """The times of evenly spaced samples: dates if they have a `start`, and else seconds."""

    def read(first: int, end: int) -> np.ndarray:
        seconds = offset + np.arange(first, end) * step
        if start is None:
            return seconds
        return np.datetime64(start, "ns") + np.rint(seconds * 1e9).astype("timedelta64[ns]")

    return Signal(length, read)


def held(signal: Signal, length: int, ratio: float, delay: float = 0.0) -> Signal:
    """A signal on a grid, where each sample lasts `ratio` rows and the first is at row `delay`."""
    if (signal.length, ratio, delay) == (length, 1, 0):
        return signal

    def read(start: int, end: int) -> np.ndarray:
        at = np.floor((np.arange(start, end) - delay) / ratio + 1e-6).astype(np.int64)
        values, inside = np.full(len(at), np.nan), (at >= 0) & (at < signal.length)
        if len(at := at[inside]):
            values[inside] = signal.read(int(at[0]), int(at[-1]) + 1)[at - at[0]]
        return values

    return Signal(length, read, signal.unit)
