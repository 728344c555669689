"""A recording's clock: how its time columns become nanoseconds, or plain numbers."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.source import Block, is_numeric, is_text
from tsad.io.text.numbers import NumberStyle
from tsad.io.text.words import MISSING, plain
from tsad.io.time.dates import DAY, LEAP_YEAR, NAT, SECOND, Stamps, is_date, is_daytime, to_elapsed, with_year

_EXCEL_EPOCH = 25_569
"""1 January 1970 as a spreadsheet's day number."""
_FARTHEST = 8.5e18
_END_OF_DAY = r"(^|[\sT])24(:00(?::00)?(?:$|[^:]))"


@dataclass(frozen=True)
class Clock:
    """One way to read the time of each row."""

    columns: tuple[int, ...]
    """The time; or a date, a time of day and perhaps AM or PM; or, for "parts", year, month and so on."""
    kind: Literal["dates", "pattern", "epoch", "excel", "parts", "daytime", "number"]
    unit: float = 1.0
    """The seconds in one unit of a number, or of the number after a date. There 0 means HHMM or HHMMSS."""
    order: str | None = None
    pattern: str | None = None
    zone: str | None = None
    """The zone that the data itself carries. If there is one, times are UTC."""
    style: NumberStyle = field(default_factory=NumberStyle)
    compact_digits: int = 4
    day_of_year: bool = False
    """Whether "parts" have no month."""
    year: int | None = None
    """The year in which dates that have none begin."""
    is_split: bool = False
    """Whether the columns are the words of one text, such as `Mar 14 06:00:00`."""
    is_merged: bool = False
    """Whether each time is written once for several rows, as merged cells leave it."""

    @property
    def has_dates(self) -> bool:
        return self.kind not in ("daytime", "number")

    @property
    def is_wall(self) -> bool:
        """True of dates with no zone, which may repeat an hour in autumn."""
        return self.has_dates and self.zone is None and self.kind != "epoch"

    @property
    def has_offsets(self) -> bool:
        return self.kind == "dates" and self.zone is not None and "/" not in self.zone

    @property
    def date_columns(self) -> tuple[int, ...]:
        return self.columns if self.is_split else self.columns[:1]

    def dates(self, block: Block) -> pa.Array:
        """The cells that hold the date, or else the whole time."""
        if not self.is_split:
            return block[self.columns[0]]
        return pc.binary_join_element_wise(*(as_text(block[index]) for index in self.columns), " ")

    def describe(self) -> str:
        units = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
        return {
            "dates": {"dmy": "day first", "mdy": "month first"}.get(self.order or "", "dates"),
            "pattern": str(self.pattern),
            "epoch": f"{units.get(self.unit)} since 1970",
            "excel": "spreadsheet dates",
            "parts": "the parts of the date in separate columns",
            "daytime": "no dates; read as seconds",
            "number": "plain numbers",
        }[self.kind]

    def read(self, block: Block, before: int | None = None) -> np.ndarray:
        """int64 nanoseconds with NAT where unreadable; or, without dates, float64 with NaN.

        `before` is the time of the row above the block.
        """
        cells = self.dates(block)
        if self.kind == "number":
            numbers = self.style.read(cells)[0]
            return np.where(np.isfinite(numbers), numbers, np.nan)
        if self.kind == "daytime":
            nanos = self._daytime(cells)
            return np.where(nanos == NAT, np.nan, nanos / SECOND)
        if self.kind == "parts":
            return self._from_parts(block, before)
        time = self._moments(cells) if self.year is None else self._through_years(as_text(cells), before)
        if self.columns == self.date_columns:
            return filled_down(time, _are_blank(cells), before) if self.is_merged else time
        if cells.null_count:  # reports write each date once
            time = filled_down(time, _are_blank(cells), None if before is None else before // DAY * DAY)
        hours, *halves = (block[index] for index in self.columns[1:])
        if halves:
            hours = pc.binary_join_element_wise(as_text(hours), as_text(halves[0]), " ")
        daytime = self._daytime(hours)
        return np.where((time == NAT) | (daytime == NAT), NAT, time + daytime)

    def _moments(self, cells: pa.Array) -> np.ndarray:
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            return _native(cells)
        if self.kind == "epoch":
            return self._from_epoch(cells)
        if self.kind == "excel":
            days = self.style.read(cells)[0] - _EXCEL_EPOCH
            return _nanoseconds(days * 86_400_000, 10**6)
        text = as_text(cells)
        return self._from_pattern(text) if self.kind == "pattern" else self._from_text(text)

    def _from_pattern(self, text: pa.Array) -> np.ndarray:
        def parsed(text: pa.Array) -> np.ndarray:
            cells = text.to_pandas().str.strip()
            return _native(pa.array(pd.to_datetime(cells, format=self.pattern, errors="coerce", utc=True)))

        time = parsed(text)
        if (time == NAT).any():
            midnight = parsed(pc.replace_substring_regex(text, _END_OF_DAY, r"\100\2"))
            time = np.where((time == NAT) & (midnight != NAT), midnight + DAY, time)
        return time

    def _through_years(self, text: pa.Array, before: int | None) -> np.ndarray:
        """Dates with no year, which moves on where they go back by most of one."""
        assert self.year is not None
        time = self._from_text(with_year(text, LEAP_YEAR))
        at = np.flatnonzero(time != NAT)
        if not len(at):
            return time
        year, start = self.year, time[at[0]]
        if before is not None:
            year, start = pd.Timestamp(before).year, pd.Timestamp(before).replace(year=LEAP_YEAR).value
        years = year - np.cumsum(np.trunc(np.diff(time[at], prepend=start) / (300 * DAY))).astype(int)
        time = time.copy()
        for year in np.unique(years):
            time[at[years == year]] = self._from_text(with_year(text.take(at[years == year]), year))
        return time

    def _from_text(self, text: pa.Array) -> np.ndarray:
        if (times := from_iso(text, self.zone is not None)) is not None:
            return _native(times)
        stamps = Stamps.of(text)
        wall = stamps.wall(self.order)
        if self.zone is None:
            return wall
        usual = pd.Timestamp(0, tz=self.zone).utcoffset() // pd.Timedelta(1, "ns")
        return np.where(wall == NAT, NAT, wall - np.where(stamps.offset == NAT, usual, stamps.offset))

    def _from_epoch(self, cells: pa.Array) -> np.ndarray:
        per_unit = round(self.unit * SECOND)
        if is_text(cells):
            with suppress(pa.ArrowInvalid):
                cells = cells.cast(pa.int64())  # a float cannot hold nanoseconds since 1970
        if pa.types.is_integer(cells.type):
            counts = cells.cast(pa.int64(), safe=False).fill_null(NAT).to_numpy()
            return np.where(np.abs(counts * self.unit * SECOND) < _FARTHEST, counts * per_unit, NAT)
        micros = self.style.read(cells)[0] * (per_unit / 1000)
        return _nanoseconds(micros, 1000)

    def _daytime(self, cells: pa.Array) -> np.ndarray:
        if pa.types.is_time(cells.type):
            return cells.cast(pa.time64("ns")).cast(pa.int64()).fill_null(NAT).to_numpy()
        if pa.types.is_duration(cells.type):
            return cells.cast(pa.duration("ns"), safe=False).cast(pa.int64()).fill_null(NAT).to_numpy()
        if is_text(cells) and (nanos := to_elapsed(cells)).max(initial=NAT) != NAT:
            return nanos
        return _nanoseconds(self._seconds(self.style.read(cells)[0], self.unit) * 1000, 10**6)

    def _seconds(self, numbers: np.ndarray, unit: float) -> np.ndarray:
        """Since midnight, of a time of day that is written as a number."""
        if unit:
            return numbers * unit
        numbers = np.where(np.isfinite(numbers), numbers, np.nan) * 10 ** (6 - self.compact_digits)
        return numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100

    def _from_parts(self, block: Block, before: int | None) -> np.ndarray:
        parts = [self.style.read(block[index])[0] for index in self.columns]
        if self.year is not None:
            month, day = (as_text(pa.array(part, from_pandas=True)) for part in parts[:2])
            dates = self._through_years(pc.binary_join_element_wise(month, "/", day, " 0:00", ""), before)
            parts.insert(0, pd.DatetimeIndex(dates.view("datetime64[ns]")).year.to_numpy(float))
        if self.day_of_year:
            parts.insert(1, np.ones(len(parts[0])))
        year, month, day, *rest = parts
        year = year + np.select([year < 0, year < 69, year < 100], [0, 2000, 1900])
        valid = (year > 1700) & (year < 2250) & (month >= 1) & (month <= 12)
        valid &= (day >= 1) & (day < (367 if self.day_of_year else 32))
        months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
        units = (3600, 60, 1) if self.unit == 3600 else (self.unit, 1)
        seconds = sum((self._seconds(part, unit) for part, unit in zip(rest, units, strict=False)), 0.0)
        within = _nanoseconds(((day - 1) * DAY + seconds * SECOND) / 1000, 1000)
        return np.where(valid & (within != NAT), months.astype("datetime64[ns]").view(np.int64) + within, NAT)


def time_kind(cells: pa.Array, prefer_daytime: bool = False) -> str | None:
    """Whether a column plainly holds "dates" or a "daytime". Text such as 18.01.05 could be either."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return "dates"
    if pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        return "daytime"
    if not is_text(cells):
        return None
    first = [cell for cell in cells.drop_null()[:7].to_pylist() if plain(cell[:80]) not in MISSING]
    written = [cell for cell in first if not re.fullmatch(r"\s*[+-]?\d*[.,]?\d*\s*", cell)]
    for kind, fits in (("dates", is_date), ("daytime", is_daytime))[:: -1 if prefer_daytime else 1]:
        if 2 * sum(map(fits, written)) > len(first):
            return kind
    return None


def is_missing(time: np.ndarray) -> np.ndarray:
    return time == NAT if time.dtype.kind == "i" else np.isnan(time)


def from_iso(text: pa.Array, zoned: bool) -> pa.Array | None:
    """Timestamps, if all the text is ISO 8601, which Arrow reads many times faster than we do."""
    kind = pa.timestamp("ns", "UTC" if zoned else None)
    try:
        text[:16].cast(kind)
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


def as_text(cells: pa.Array) -> pa.Array:
    """Cells as text, with the number 20240131.0 as its digits."""
    if is_numeric(cells):
        cells = cells.cast(pa.int64(), safe=False)
    return cells.cast(pa.string())


def filled_down(time: np.ndarray, is_blank: np.ndarray, before: float | None) -> np.ndarray:
    """Each blank has the time of the last row that is not. `before` is that of the row above them all."""
    written = np.where(is_blank, 0, np.arange(1, len(time) + 1))
    return np.append(NAT if before is None else before, time)[np.maximum.accumulate(written)]


def _are_blank(cells: pa.Array) -> np.ndarray:
    return cells.is_null().to_numpy(zero_copy_only=False)


def _native(cells: pa.Array) -> np.ndarray:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"), safe=False)
    counts = cells.view(pa.int64())
    counts = (counts.fill_null(NAT) if counts.null_count else counts).to_numpy()
    per_unit = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}[cells.type.unit]
    if per_unit == 1:
        return counts
    farthest = int(_FARTHEST) // per_unit
    if -farthest < counts.min(initial=0) and counts.max(initial=0) < farthest:
        return counts * per_unit
    return np.where((counts > -farthest) & (counts < farthest), counts * per_unit, NAT)


def _nanoseconds(counts: np.ndarray, per_count: int) -> np.ndarray:
    """Rounded to whole counts, which removes the noise of floating point."""
    valid = np.abs(counts) < _FARTHEST / per_count
    return np.where(valid, np.rint(np.where(valid, counts, 0)).astype(np.int64) * per_count, NAT)
