"""The options with which every command and function reads its data."""

import codecs
import difflib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import cached_property
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from tsad.errors import TsadError
from tsad.io.durations import to_seconds
from tsad.io.reading.notes import Notes

Moment = str | float | date
Times: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[tuple[Moment, Moment]]


class ReadArguments(TypedDict, total=False):
    """How to read data. All is worked out from the data itself unless it is given here."""

    time: str | None
    """The time column, a date and a time column as "Date,Time", or "none"."""
    columns: str | Sequence[str] | None
    """The channels to use."""
    ignore: str | Sequence[str] | None
    """Columns to leave out."""
    inputs: str | Sequence[str] | None
    """Columns that explain the others and are never judged. They may hold text states, such as "idle"."""
    missing: str | float | Sequence[str | float] | None
    """Values that stand for a missing reading, such as -9999."""
    label: str | None
    """The column that marks anomalous rows."""
    labels: Times | None
    """Start and end times of known anomalies: a file, a DataFrame or pairs."""
    exclude: Times | None
    """Start and end times of rows that are neither trained on nor scored."""
    start: Moment | None
    """Drop rows before this time (or row number, for data with no time)."""
    end: Moment | None
    """Drop rows after this time. A bare date includes its whole day."""
    running: str | None
    """A column that is 0, false or off while the machine is stopped."""
    series: str | None
    """The column that names each asset of a fleet, or "folder" for one folder an asset."""
    continuous: bool
    """Join the files of a series in time order."""
    resample: str | None
    """Average rows onto a grid of this step, such as "1min"."""
    max_gap: str | None
    """The longest pause that a window may span. The default is 20 steps."""
    tag: str | None
    """The column that names each reading's channel in a long table, or "none"."""
    date_order: str | None
    """One of "dmy", "mdy" and "ymd"."""
    time_format: str | None
    """A strptime pattern, or what a numeric time counts: "s", "ms", "us", "ns", "excel" or "number"."""
    zone: str | None
    """The time zone of times that carry none, such as "Europe/Berlin"."""
    decimal: str | None
    """The decimal mark, "." or ","."""
    delimiter: str | None
    """One character, "tab" or "space"."""
    header: int | None
    """The line that holds the column names, counted from 1; 0 if there is none."""
    sheet: str | None
    """The sheet of a workbook."""
    encoding: str | None
    """The text encoding, such as "cp1251"."""


@dataclass(frozen=True)
class Periods:
    """A table of start and end times, kept as text until it meets a recording's clock."""

    name: str
    """The file's path, or the option's name if the times were given directly."""
    starts: tuple[str, ...]
    ends: tuple[str, ...]
    series: tuple[str, ...]
    """The asset that each period is about; empty text for all of them."""


@dataclass(frozen=True)
class ReadOptions:
    """`ReadArguments`, checked and normalised. Its `repr` changes whenever its meaning does."""

    time: str | None = None
    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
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
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    inputs: tuple[str, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        """Saved jobs are known by it, so an option that came after them shows only when it is set."""
        shown = (each.name for each in fields(self) if each.repr or getattr(self, each.name) != each.default)
        return f"ReadOptions({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @classmethod
    def of(cls, **reading: Unpack[ReadArguments]) -> "ReadOptions":
        """Check what a user gave, and read the tables of times that it names."""
        known = list(ReadArguments.__annotations__)
        for key in reading:
            if key not in known:
                close = difflib.get_close_matches(key, known, 1)
                remedy = f"did you mean {close[0]!r}?" if close else f"data is read with {', '.join(known)}"
                raise TsadError(f"unknown option {key!r}; {remedy}")
        given: dict[str, Any] = {
            key: _NORMALISERS.get(key, _text)(value, key)
            for key, value in reading.items()
            if value is not None and key not in ("labels", "exclude")
        }
        for key, times in (("labels", reading.get("labels")), ("exclude", reading.get("exclude"))):
            if times is not None:
                given[key] = _periods(times, key, given.get("series"))
        return cls(**given)

    @cached_property
    def notes(self) -> Notes:
        """What has been said about the files read with these options, so that a job says it once."""
        return Notes()

    def with_date_order(self, order: str | None) -> "ReadOptions":
        """A copy that belongs to the same job."""
        copy = replace(self, date_order=order)
        vars(copy)["notes"] = self.notes
        return copy

    @property
    def files(self) -> tuple[str, ...]:
        """The tables of times that were read, which no output may replace."""
        return tuple(periods.name for periods in (self.labels, self.exclude) if periods)


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _text(value: Any, key: str) -> str:
    return str(value).strip()


def _names(value: Any, key: str) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        value = str(value).split(",")
    return tuple(str(name) for name in value if str(name).strip())


def _sentinels(value: Any, key: str) -> tuple[str, ...]:
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(str(each).strip() for each in values)


def _periods(value: Any, key: str, series: str | None) -> Periods:
    from tsad.io.reading.periods import read_periods  # which reads a file, and so imports this module

    return value if isinstance(value, Periods) else read_periods(value, _flag(key), series)


def _duration(value: Any, key: str) -> str:
    to_seconds(value, _flag(key))
    return str(value).strip()


def _one_of(*choices: str) -> Callable[[Any, str], str]:
    def check(value: Any, key: str) -> str:
        if str(value).lower() not in choices:
            raise TsadError(f"{_flag(key)} must be {' or '.join(map(repr, choices))}, not {value!r}")
        return str(value).lower()

    return check


def _delimiter(value: Any, key: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value).lower(), str(value))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise TsadError(f"--delimiter must be one character, 'tab' or 'space', not {value!r}")
    return delimiter


def _header(value: Any, key: str) -> int:
    if not isinstance(value, int) or value < 0:
        raise TsadError(f"--header must be the line of the column names, or 0 for none, not {value!r}")
    return int(value)


def _encoding(value: Any, key: str) -> str:
    try:
        "a".encode(str(value))
    except (LookupError, UnicodeError):
        raise TsadError(f"--encoding {value!r} is not known; try utf-8, utf-16 or cp1252") from None
    return codecs.lookup(str(value)).name


def _zone(value: Any, key: str) -> str:
    try:
        pd.Timestamp(0, tz=str(value))
    except (LookupError, ValueError, OSError):
        raise TsadError(f"--zone {value!r} is not known; write it like Europe/Berlin or +02:00") from None
    return str(value)


_NORMALISERS: dict[str, Callable[[Any, str], Any]] = {
    "columns": _names,
    "ignore": _names,
    "inputs": _names,
    "missing": _sentinels,
    "continuous": lambda value, key: bool(value),
    "resample": _duration,
    "max_gap": _duration,
    "date_order": _one_of("dmy", "mdy", "ymd"),
    "zone": _zone,
    "decimal": _one_of(".", ","),
    "delimiter": _delimiter,
    "header": _header,
    "encoding": _encoding,
}
