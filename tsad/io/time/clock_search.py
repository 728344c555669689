"""Finding the time column, and how it is written."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.arguments import is_known_zone
from tsad.io.notes import quoted
from tsad.io.options import ReadOptions
from tsad.io.source import Block, Source, is_numeric, is_text
from tsad.io.text.numbers import NumberStyle, are_whole
from tsad.io.text.words import (
    TIME_UNITS,
    find_name,
    mentions_time,
    names_axis,
    names_time,
    phrase,
    plain,
    words_of,
)
from tsad.io.time.clock import Clock, as_text, from_iso, is_missing, time_kind
from tsad.io.time.date_parts import CALENDAR_PARTS, DateParts
from tsad.io.time.dates import (
    DAY,
    LEAP_YEAR,
    NAT,
    SECOND,
    Stamps,
    decide_order,
    lacks_year,
    possible_orders,
    with_year,
)

_EVENT_WORDS = {"at", "when", "created", "updated", "received", "logged", "recorded", "clock"}
_MOST_WORDS = 5  # in Thu Mar 14 06:00:00 2024
_RECENT_DAYS = (32_874, 51_136)
"""1990 and 2040, as a spreadsheet counts days."""
_ROUND_DAYS = (0.25, 0.5, 7, 30.5, 31)
"""Steps that are likelier in days than in seconds, for a clock that starts within those years."""
_EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class ClockSearch:
    """Looks for a clock in a sample, and further into the source only to tell day from month."""

    source: Source
    sample: Block
    is_whole: bool
    styles: dict[int, NumberStyle]
    options: ReadOptions

    def find(self, free: Sequence[int]) -> Clock | None:
        """The clock that the user named, or the likeliest among the `free` columns."""
        asked = self.options.time
        if asked is not None and find_name(asked, self.source.columns) is None:
            if asked.lower() == "none":
                return None
            return self._settled(
                self._named([self.source.find(part, "--time") for part in asked.split(",")], free)
            )
        if asked is not None:
            return self._settled(self._named([self.source.find(asked, "--time")], free))
        if clocks := list(self._dated(free)):
            return self._settled(self._finest(clocks))
        if self._pattern is not None:
            for index in free:
                if time_kind(self.sample[index]) or names_time(self.source.columns[index]):
                    raise self._unreadable(index)
        if clock := self._split_text(free):
            return self._settled(clock)
        if clock := self._parts.find(free) or self._undated(free):
            return clock
        for index in free:
            cells = self.sample[index]
            is_mostly_text = 2 * len(self.styles[index].read(cells)[1]) > len(cells)
            if is_mostly_text and names_time(self.source.columns[index]):
                raise self._unreadable(index)
        return None

    @property
    def _pattern(self) -> str | None:
        return self.options.time_format if "%" in (self.options.time_format or "") else None

    @property
    def _parts(self) -> DateParts:
        return DateParts(self.source, self.sample, self.styles)

    def _named(self, columns: list[int], free: Sequence[int]) -> Clock:
        if clock := self._split_text(columns):
            return clock
        first = columns[0]
        are_years = phrase(self.source.columns[first]) in CALENDAR_PARTS[0]
        if not self._holds_halves(columns[2]) if len(columns) > 2 else (len(columns) == 2 and are_years):
            return self._parts.named(columns)
        clock = self._dates_in(first, trusted=True)
        if len(columns) > 1:
            paired = clock and self._paired(clock, columns[1])
            if paired is None:
                raise self._unreadable(columns[clock is not None])
            return paired
        if clock is not None:
            others = [index for index in free if index != first]
            return self._with_daytime(clock, others)
        if self._pattern is not None and time_kind(self.sample[first]) != "daytime":
            raise self._unreadable(first)
        if time_kind(self.sample[first]) == "daytime":
            dated = [clock for clock in self._dated(list(self.sample)) if clock.columns[1:2] == (first,)]
            return dated[0] if dated else Clock((first,), "daytime")
        if np.isnan(self._numbers(first)).all():
            raise self._unreadable(first)
        return self._plain_number(first)

    def _dated(self, free: Sequence[int]) -> Iterator[Clock]:
        for index in free:
            if clock := self._dates_in(index, trusted=False):
                yield self._with_daytime(clock, [other for other in free if other != index])

    def _split_text(self, free: Sequence[int]) -> Clock | None:
        """A time such as `Mar 14 06:00:00` in the first columns, which the delimiter has cut into words."""
        leading = free[: _MOST_WORDS + 1] if self.source.is_document else ()
        daytime = next((at for at in leading[2:] if time_kind(self.sample[at]) == "daytime"), None)
        if daytime is None:
            return None
        for start, end in product(range(max(0, daytime - 4), daytime - 1), (daytime + 1, daytime + 2)):
            clock = Clock(tuple(range(start, end)), "dates", is_split=True)
            if set(clock.columns) <= set(leading) and time_kind(clock.dates(self.sample)) == "dates":
                return clock
        return None

    def _dates_in(self, index: int, trusted: bool) -> Clock | None:
        """A clock with dates, if this column holds any kind of them. `trusted` if the user named it."""
        name, form, style = self.source.columns[index], self.options.time_format, self.styles[index]
        trusted |= names_time(name)
        if self._pattern is not None:
            return self._fitting_pattern(index, self._pattern, trusted)
        if time_kind(self.sample[index]) == "dates":
            return Clock((index,), "dates")
        is_first_unnamed = index == 0 and self.source.is_document and not self.source.named
        hinted = mentions_time(name) or phrase(name) in ("t", "dt")
        hinted |= not _EVENT_WORDS.isdisjoint(words_of(name))
        if form == "number" or not (trusted or hinted or is_first_unnamed):
            return None
        numbers = self._present(index)
        if not len(numbers) or not (trusted or _mostly_one_way(numbers)):
            return None
        if form in _EPOCH_UNITS:
            return Clock((index,), "epoch", _EPOCH_UNITS[form], style=style)
        middle = np.median(numbers)
        if form == "excel" or (trusted and 20_000 < middle < 80_000 and self._counts_days(index)):
            return Clock((index,), "excel", style=style)
        if 1.9e7 < middle < 2.1e13 and are_whole(numbers):
            compact = Clock((index,), "dates")
            if not is_missing(compact.read({index: pa.array(numbers)})).any():
                return compact
        unit = next((unit for unit in _EPOCH_UNITS.values() if 6e8 < middle * unit < 4e9), None)
        return None if unit is None else Clock((index,), "epoch", unit, style=style)

    def _counts_days(self, index: int) -> bool:
        """Whether numbers in the range of spreadsheet dates are such, rather than elapsed seconds."""
        name, numbers = self.source.columns[index], self._present(index)
        words, steps = set(words_of(name)), np.abs(np.diff(numbers))
        if words & {"date", "datetime", "datum", "fecha"}:
            return True
        if words & (TIME_UNITS.keys() | {"elapsed"}) or not steps.any():
            return False
        step = float(np.median(steps[steps > 0]))
        if trained := self.options.hints.step:
            return abs(np.log(step * 86_400 / trained)) < abs(np.log(step / trained))
        is_recent = _RECENT_DAYS[0] < numbers.min() and numbers.max() < _RECENT_DAYS[1]
        if is_recent and step == 1:
            raise TsadError(
                f"{self.source.name}: {numbers[0]:g} in column {quoted(name)} could count "
                "a spreadsheet's days, or seconds; pass --time-format excel or --time-format number"
            )
        is_round, seconds = abs(float(f"{step:.2g}") / step - 1) < 1e-4, step * 86_400
        if step < 1 and not is_round:
            return abs(round(seconds) - seconds) < 0.1 < seconds
        return bool(is_recent and step in _ROUND_DAYS)

    def _fitting_pattern(self, index: int, pattern: str, trusted: bool) -> Clock | None:
        """Times that have a type, or are in ISO 8601, need no pattern: a model's may be meant for others."""
        cells = self.sample[index]
        if not is_text(cells) and time_kind(cells) == "dates":
            return Clock((index,), "dates")
        clock = Clock((index,), "pattern", pattern=pattern, zone="UTC" if "%z" in pattern.lower() else None)
        if (trusted or is_text(cells)) and np.mean(clock.read(self.sample) != NAT) > 0.5:
            return clock
        is_iso = time_kind(cells) == "dates" and (from_iso(cells, False) or from_iso(cells, True))
        return Clock((index,), "dates") if is_iso else None

    def _with_daytime(self, clock: Clock, others: Sequence[int]) -> Clock:
        """Add the column with the time of day, to dates that have none."""
        first = clock.columns[0]
        candidates = [
            index
            for index in sorted(others, key=lambda index: abs(index - first - 0.1))
            if names_time(self.source.columns[index])
            or phrase(self.source.columns[index]) in set(CALENDAR_PARTS[3]) - {"hr"}  # or heart rate
            or (abs(index - first) == 1 and time_kind(self.sample[index], prefer_daytime=True) == "daytime")
        ]
        days = clock.read({first: self.sample[first][:50]})
        if (days[days != NAT] % DAY).any():
            return clock
        if paired := next(filter(None, (self._paired(clock, index) for index in candidates)), None):
            return paired
        paired = self._paired(clock, first + 1) if first + 1 in others else None
        return paired if paired and self._parts.is_finer(paired, clock) else clock

    def _paired(self, clock: Clock, index: int) -> Clock | None:
        paired = replace(clock, columns=(clock.columns[0], index))
        if kind := time_kind(self.sample[index], prefer_daytime=True):
            if self._holds_halves(index + 1):
                paired = replace(paired, columns=(*paired.columns, index + 1))
            return paired if kind == "daytime" else None
        numbers = self._present(index)
        if clock.kind == "epoch" or not len(numbers) or numbers.min() < 0 or numbers.max() > 240_000:
            return None
        paired = replace(paired, style=self.styles[index])
        if numbers.max() <= 24:
            is_fraction = numbers.max() < 1 and phrase(self.source.columns[index]) not in CALENDAR_PARTS[3]
            return replace(paired, unit=86_400.0 if is_fraction else 3600.0)
        if (numbers % 100 < 60).all():
            cells = self.sample[index]
            digits = pc.max(pc.utf8_length(as_text(cells))).as_py()
            return replace(paired, unit=0.0, compact_digits=6 if numbers.max() > 2400 or digits == 6 else 4)
        return None

    def _holds_halves(self, index: int) -> bool:
        cells = self.sample[index][:7].drop_null().to_pylist() if index in self.sample else []
        return bool(cells) and all(plain(str(cell)) in ("am", "pm") for cell in cells)

    def _finest(self, clocks: list[Clock]) -> Clock:
        """Among clocks that tick often: an index, then one named as the time, then the first."""
        if len(clocks) == 1:
            return clocks[0]
        ticks = [max(pc.count_distinct(self.sample[at]).as_py() for at in each.columns) for each in clocks]
        fine = [clock for clock, count in zip(clocks, ticks, strict=True) if 2 * count > max(ticks)] or clocks
        names, index = self.source.columns, self.source.index_columns
        return max(fine, key=lambda clock: (clock.columns[0] in index, names_time(names[clock.columns[0]])))

    def _undated(self, free: Sequence[int]) -> Clock | None:
        for index in free:
            name = self.source.columns[index]
            is_leading = index == 0 or index in self.source.index_columns
            if (is_leading or names_time(name)) and time_kind(self.sample[index]) == "daytime":
                return Clock((index,), "daytime")
        if len(self.sample) == 1:
            return None
        for index in free:
            name = re.sub(r"\[\d.*\]", "", self.source.columns[index])  # a trace's start: X(ms) [14.03.2024]
            is_time = False
            if names_time(name):
                numbers = self._present(index)
                is_time = len(numbers) > 0 and (
                    _mostly_one_way(numbers) or phrase(name) in ("time", "timestamp")
                )
            elif (names_axis(name) and not re.search(r"\d", name)) or self._has_twin(index):
                is_time = phrase(name) not in ("x", "value") and _is_even(self._numbers(index))
            elif index == 0 and self.source.is_document and not self.source.named:
                is_time = _is_even(numbers := self._numbers(index)) and not (np.diff(numbers) == 1).all()
            if is_time:
                return self._plain_number(index)
        return None

    def _has_twin(self, index: int) -> bool:
        """True of `t1` or `Flow time`, if `t2` or `Heat time` holds the same numbers."""
        names = self.source.columns
        alike = [at for at in self.sample if mentions_time(names[at]) or names_axis(names[at])]
        return index in alike and any(
            at != index and self.sample[at].equals(self.sample[index]) for at in alike
        )

    def _plain_number(self, index: int) -> Clock:
        words = words_of(self.source.columns[index])
        unit = next((TIME_UNITS[word] for word in words if word in TIME_UNITS), 1.0)
        return Clock((index,), "number", unit, style=self.styles[index])

    def _settled(self, clock: Clock) -> Clock:
        """Complete a clock of dates with its zone and its order of day and month."""
        if clock.kind != "dates":
            return replace(clock, zone="UTC") if clock.kind == "epoch" and self.options.zone else clock
        cells = clock.dates(self.sample)
        clock = replace(clock, is_merged=self.source.is_document and _is_written_once(cells))
        if not (is_text(cells) or is_numeric(cells)):
            zone = getattr(cells.type, "tz", None)  # whatever it is called, the values are UTC
            return replace(clock, zone=zone if zone is None or is_known_zone(zone) else "UTC")
        text = as_text(cells)
        if from_iso(text, zoned=False) is not None:
            return clock
        if lacks_year(text):
            return self._without_year(clock)
        stamps = Stamps.of(text[:1] if from_iso(text, zoned=True) is not None else text)
        offsets = stamps.offset[stamps.offset != NAT]
        zone = _zone_name(offsets[0]) if 2 * len(offsets) > len(stamps.offset) else None
        return replace(clock, zone=zone, order=self.options.date_order or self._order(clock, stamps))

    def _without_year(self, clock: Clock) -> Clock:
        """The year is the title's; or else one that has a 29 February just if the dates have."""
        dates: dict[str, None] = {}
        for block in [self.sample] if self.is_whole else self.source.scan(*clock.date_columns):
            dates |= dict.fromkeys(
                filter(None, Stamps.of(with_year(as_text(clock.dates(block)), LEAP_YEAR)).dates)
            )
        order = self.options.date_order or decide_order(list(dates), True, self.source.name)
        days = Stamps.of(pa.array(dates)).wall(order).view("datetime64[ns]")
        leap_day = np.datetime64(f"{LEAP_YEAR}-02-29")
        year = self.source.year or (
            LEAP_YEAR - int(days[0] > leap_day) if leap_day in days else LEAP_YEAR + 1
        )
        self.options.notes.note(self.source.name, f"the dates have no year, and are taken to begin in {year}")
        return replace(clock, order=order, year=year)

    def _order(self, clock: Clock, stamps: Stamps) -> str | None:
        dates = dict.fromkeys(filter(None, stamps.dates))
        many_a_day = len(clock.columns) > 1 or len(np.unique(stamps.daytime)) > 2
        if not self.is_whole and _is_open(dates):
            for block in self.source.scan(*clock.date_columns):
                dates |= dict.fromkeys(filter(None, Stamps.of(as_text(clock.dates(block))).dates))
                if not _is_open(dates):
                    break
        return decide_order(list(dates), many_a_day, self.source.name)

    def _numbers(self, index: int) -> np.ndarray:
        return self.styles[index].read(self.sample[index])[0]

    def _present(self, index: int) -> np.ndarray:
        return self.styles[index].present(self.sample[index])

    def _unreadable(self, index: int) -> TsadError:
        example = quoted(next(iter(self.sample[index].drop_null()), ""))
        problem = f"{self.source.name}: cannot read {example} in column {quoted(self.source.columns[index])}"
        if self._pattern is not None:
            return TsadError(
                f"{problem} with --time-format {self._pattern!r}; correct the pattern, or drop it"
            )
        remedy = "give its pattern with --time-format, another column with --time, or --time none"
        return TsadError(f"{problem} as a time; {remedy}")


def _is_written_once(cells: pa.Array) -> bool:
    """True if nearly every time is followed by blank cells, the same number of them."""
    spans = np.diff(np.flatnonzero(cells.is_valid().to_numpy(zero_copy_only=False)))
    return len(spans) > 2 and spans.min() > 1 and bool((spans == np.median(spans)).mean() > 0.8)


def _is_open(dates: dict[str, None]) -> bool:
    """Whether more dates could still change the choice of an order."""
    if all(re.match(r"\d{4}", text) for text in dates) or len(dates) > 400:
        return False
    orders = possible_orders(dates)
    is_spelled = all(re.search("[a-z]{3}", text) for text in dates)
    return ("dmy" in orders and "mdy" in orders and not is_spelled) or (
        "ymd" in orders[1:] and len(dates) < 3 and not any(re.search(r"\d{4}", text) for text in dates)
    )


def _zone_name(offset: int) -> str:
    hours, minutes = divmod(abs(int(offset)) // (60 * SECOND), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def _mostly_one_way(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(up, down) <= (up + down) / 8 and up + down)


def _is_even(numbers: np.ndarray) -> bool:
    """Whether numbers rise by a fixed step, but for rounding, as no measurement does."""
    if len(numbers) < 3 or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    drift = np.abs(numbers - np.linspace(numbers[0], numbers[-1], len(numbers)))
    return bool(steps.min() > 0 and drift.max() < steps.mean() * 0.6 and steps.max() < 2.1 * steps.min())
