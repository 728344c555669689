"""Finding the time column, and how it is written."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.arguments import is_known_zone
from tsad.io.notes import quoted
from tsad.io.sample import Column, Sample
from tsad.io.source import is_numeric, is_text
from tsad.io.text.words import HOURS, TIME_UNITS, YEARS, mentions_time, names_axis, names_time, plain
from tsad.io.time import date_parts, dates
from tsad.io.time.clock import Clock, as_text, from_iso, is_missing, time_kind
from tsad.io.time.dates import DAY, LEAP_YEAR, NAT, Stamps

_EVENT_WORDS = {"at", "when", "created", "updated", "received", "logged", "recorded", "clock"}
_MOST_WORDS = 5  # in Thu Mar 14 06:00:00 2024
_EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_RECENT_DAYS = (32_874, 51_136)
"""1990 and 2040, as a spreadsheet counts days."""
_ROUND_DAYS = (0.25, 0.5, 7, 30.5, 31)
"""Steps that are likelier in days than in seconds, for a clock that starts within those years."""
_USUAL_STEPS = np.outer([1, 60, 3600], [1, 2, 3, 5, 6, 10, 15, 20, 30])  # seconds


def find_clock(sample: Sample, free: Sequence[Column]) -> Clock | None:
    """The clock that the user named, or the likeliest among the `free` columns."""
    if (asked := sample.options.time) is not None:
        if sample.says_none(asked):
            return None
        return _settled(sample, _named(sample, sample.find(asked, "--time"), free))
    if clocks := list(_dated(sample, free)):
        return _settled(sample, _finest(sample, clocks))
    for column in free if _pattern(sample) else ():
        if column.time_kind or names_time(column.name):
            raise _unreadable(sample, column)
    if clock := _split_text(sample, free) or date_parts.find_parts(sample, free) or _undated(sample, free):
        return _settled(sample, clock)
    for column in free:
        if names_time(column.name) and column.holds_names:
            raise _unreadable(sample, column)
    return None


def _pattern(sample: Sample) -> str | None:
    return form if "%" in (form := sample.options.time_format or "") else None


def _named(sample: Sample, columns: list[Column], free: Sequence[Column]) -> Clock:
    if clock := _split_text(sample, columns):
        return clock
    first, *others = columns
    if not _holds_halves(others[1]) if others[1:] else (others and first.phrase in YEARS):
        return date_parts.given_parts(columns)
    clock = _dates_in(sample, first, trusted=True)
    if others:
        if (paired := clock and _paired(sample, clock, others[0])) is None:
            raise _unreadable(sample, first if clock is None else others[0])
        return paired
    if clock is not None:
        return _with_daytime(sample, clock, free)
    if first.time_kind == "daytime":
        dated = (clock for clock in _dated(sample, sample.columns) if clock.columns[1:2] == (first.index,))
        return next(dated, Clock((first.index,), "daytime"))
    if _pattern(sample) or not len(first.numbers):
        raise _unreadable(sample, first)
    return _plain_number(sample, first)


def _dated(sample: Sample, free: Sequence[Column]) -> Iterator[Clock]:
    for column in free:
        if clock := _dates_in(sample, column, trusted=names_time(column.name)):
            yield _with_daytime(sample, clock, free)


def _split_text(sample: Sample, free: Sequence[Column]) -> Clock | None:
    """A time such as `Mar 14 06:00:00` in the first columns, which the delimiter has cut into words."""
    leading = free[: _MOST_WORDS + 1] if sample.source.is_document else ()
    daytime = next((column.index for column in leading[2:] if column.time_kind == "daytime"), 0)
    for start, end in product(range(max(0, daytime - 4), daytime - 1), (daytime + 1, daytime + 2)):
        clock = Clock(tuple(range(start, end)), "dates", is_split=True)
        is_free = {column.index for column in leading}.issuperset(clock.columns)
        if is_free and time_kind(clock.dates(sample.block)) == "dates":
            return clock
    return None


def _dates_in(sample: Sample, column: Column, trusted: bool) -> Clock | None:
    """A clock with dates, if this column holds any kind of them. `trusted` if it is called the time."""
    at, form = (column.index,), sample.options.time_format
    if pattern := _pattern(sample):
        return _fitting_pattern(sample, column, pattern, trusted)
    if column.time_kind == "dates":
        return Clock(at, "dates")
    is_first = column.index == 0 and sample.source.is_document
    hinted = mentions_time(column.name) or column.phrase in ("t", "dt")
    hinted |= not _EVENT_WORDS.isdisjoint(column.words) or (is_first and not sample.source.named)
    may_count_days = trusted or (column.index == 0 and (hinted or column.phrase in ("day", "unnamed")))
    if form == "number" or not (hinted or may_count_days):
        return None
    if not len(column.numbers) or not (trusted or _mostly_one_way(column.numbers)):
        return None
    middle = np.median(column.numbers)
    if form not in _EPOCH_UNITS and may_count_days and 20_000 < middle < 80_000:
        form = form or ("excel" if _counts_days(sample, column, trusted) else None)
    elif not (trusted or hinted):
        return None
    if form == "excel":
        return Clock(at, "excel", style=column.style)
    if form in _EPOCH_UNITS:
        return Clock(at, "epoch", _EPOCH_UNITS[form], style=column.style)
    may_be_digits = 1.9e7 < middle < 2.1e13 and column.holds_codes  # such as 202403140600
    if may_be_digits and not is_missing(Clock((0,), "dates").read({0: pa.array(column.numbers)})).any():
        return Clock(at, "dates")
    unit = next((unit for unit in _EPOCH_UNITS.values() if 6e8 < middle * unit < 4e9), None)
    return None if unit is None else Clock(at, "epoch", unit, style=column.style)


def _counts_days(sample: Sample, column: Column, trusted: bool) -> bool:
    """Whether numbers in the range of spreadsheet dates are such, rather than elapsed seconds."""
    words, numbers = set(column.words), column.numbers
    if words & {"date", "datetime", "datum", "fecha"} or words == {"day"}:
        return True
    if words & {"elapsed", *TIME_UNITS} or not (steps := np.abs(np.diff(numbers))).any():
        return False
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    step = steps[abs(steps - usual) <= usual / 2].mean()  # which evens out the rounding of the numbers
    if trusted and (trained := sample.options.hints.step):
        return abs(np.log(step * 86_400 / trained)) < abs(np.log(step / trained))
    is_recent = _RECENT_DAYS[0] < numbers.min() and numbers.max() < _RECENT_DAYS[1]
    is_round, seconds = np.isclose(float(f"{step:.2g}"), step, 1e-4, 0), step * 86_400
    is_nearly_round = is_round or np.isclose(float(f"{step:.1g}"), step, 0.02, 0)
    if step < 1 and not is_round:
        if np.isclose(seconds, _USUAL_STEPS, 0.003).any():
            return bool(trusted or is_recent)
        if trusted and abs(round(seconds) - seconds) < (0.01 if is_nearly_round else 0.1) < seconds:
            return True
    if trusted and is_recent and (step == 1 or (step < 1 and not is_nearly_round)):
        raise sample.source.refusal(
            f"{numbers[0]:g} in column {quoted(column.name)} could count a spreadsheet's days, or seconds; "
            "pass --time-format excel or --time-format number"
        )
    return bool(trusted and is_recent and usual in _ROUND_DAYS)


def _fitting_pattern(sample: Sample, column: Column, pattern: str, trusted: bool) -> Clock | None:
    """Times that have a type, or are in ISO 8601, need no pattern: a model's may be meant for others."""
    at, cells, has_dates = (column.index,), column.cells, column.time_kind == "dates"
    if has_dates and not is_text(cells):
        return Clock(at, "dates")
    clock = Clock(at, "pattern", pattern=pattern, zone="UTC" if "%z" in pattern.lower() else None)
    if (trusted or is_text(cells)) and np.mean(clock.read(sample.block) != NAT) > 0.5:
        return clock
    return Clock(at, "dates") if has_dates and (from_iso(cells, False) or from_iso(cells, True)) else None


def _with_daytime(sample: Sample, clock: Clock, free: Sequence[Column]) -> Clock:
    """Add the column with the time of day, to dates that have none."""
    date = sample.columns[clock.columns[0]]
    days = clock.read({date.index: date.cells[:50]})
    if (days[days != NAT] % DAY).any():
        return clock
    others = sorted(set(free) - {date}, key=lambda column: abs(column.index - date.index - 0.1))
    for column in others:
        is_named = names_time(column.name) or column.phrase in set(HOURS) - {"hr"}  # or heart rate
        is_daytime = time_kind(column.cells, prefer_daytime=True) == "daytime"
        is_likely = is_named or (is_daytime and abs(column.index - date.index) == 1)
        is_sure = is_named and is_daytime
        paired = _paired(sample, clock, column) if is_likely else None
        if paired and (is_sure or not date_parts.is_reading(sample, column, clock)):
            return paired
    paired = _paired(sample, clock, others[0]) if others and others[0].index == date.index + 1 else None
    return paired if paired and date_parts.is_finer(sample, paired, clock) else clock


def _paired(sample: Sample, clock: Clock, hours: Column) -> Clock | None:
    paired = replace(clock, columns=(clock.columns[0], hours.index))
    if kind := time_kind(hours.cells, prefer_daytime=True):
        halves = [each.index for each in sample.columns[hours.index + 1 :][:1] if _holds_halves(each)]
        return replace(paired, columns=(*paired.columns, *halves)) if kind == "daytime" else None
    numbers = hours.numbers
    if clock.kind == "epoch" or not len(numbers) or numbers.min() < 0 or numbers.max() > 240_000:
        return None
    paired = date_parts.with_daytime_unit(replace(paired, style=hours.style), hours)
    return None if paired.unit in (1, 60) else paired


def _holds_halves(column: Column) -> bool:
    cells = column.cells[:7].drop_null().to_pylist()
    return bool(cells) and all(plain(str(cell)) in ("am", "pm") for cell in cells)


def _finest(sample: Sample, clocks: list[Clock]) -> Clock:
    """Among clocks that tick often: an index, then one named as the time, then the first."""
    if len(clocks) == 1:
        return clocks[0]
    ticks = [max(pc.count_distinct(sample.block[at]).as_py() for at in each.columns) for each in clocks]
    fine = [clock for clock, count in zip(clocks, ticks, strict=True) if 2 * count > max(ticks)] or clocks
    names, index = sample.source.columns, sample.source.index_columns
    return max(fine, key=lambda clock: (clock.columns[0] in index, names_time(names[clock.columns[0]])))


def _undated(sample: Sample, free: Sequence[Column]) -> Clock | None:
    source = sample.source
    for column in free:
        is_leading = column.index == 0 or column.index in source.index_columns
        if (is_leading or names_time(column.name)) and column.time_kind == "daytime":
            return Clock((column.index,), "daytime")
    for column in free if len(sample.columns) > 1 else ():
        name = re.sub(r"\[\d.*\]", "", column.name)  # a trace's start: X(ms) [14.03.2024]
        if names_time(name):
            is_plainly_named = column.phrase in ("time", "timestamp") and len(column.numbers) > 0
            is_time = is_plainly_named or _mostly_one_way(column.numbers)
        elif (names_axis(name) and not re.search(r"\d", name)) or _has_twin(sample, column):
            is_time = column.phrase not in ("x", "value") and _is_even(column)
        else:
            headings = source.headings.get(column.index, ())
            may_be_axis = not source.named or not {"second", "seconds"}.isdisjoint(headings)
            is_first = column is free[0] and source.is_document
            is_time = (
                is_first and may_be_axis and _is_even(column) and not (np.diff(column.numbers) == 1).all()
            )
        if is_time:
            return _plain_number(sample, column)
    return None


def _has_twin(sample: Sample, column: Column) -> bool:
    """True of `t1` or `Flow time`, if `t2` or `Heat time` holds the same numbers."""
    if not (mentions_time(column.name) or names_axis(column.name)):
        return False
    alike = (each for each in sample.columns if mentions_time(each.name) or names_axis(each.name))
    return any(each is not column and each.cells.equals(column.cells) for each in alike)


def _plain_number(sample: Sample, column: Column) -> Clock:
    words = (plain(sample.source.units.get(column.index, "")), *column.words)
    unit = next((TIME_UNITS[word] for word in words if word in TIME_UNITS), 1.0)
    return Clock((column.index,), "number", unit, style=column.style)


def _settled(sample: Sample, clock: Clock) -> Clock:
    """Complete a clock of dates with its zone and its order of day and month."""
    if clock.kind != "dates":
        return replace(clock, zone="UTC") if clock.kind == "epoch" and sample.options.zone else clock
    cells = clock.dates(sample.block)
    clock = replace(clock, is_merged=sample.source.is_document and _is_written_once(cells))
    if not (is_text(cells) or is_numeric(cells)):
        zone = getattr(cells.type, "tz", None)  # whatever it is called, the values are UTC
        return replace(clock, zone=zone if zone is None or is_known_zone(zone) else "UTC")
    text = as_text(cells)
    if from_iso(text, zoned=False) is not None:
        return clock
    if dates.lacks_year(text):
        return _without_year(sample, clock)
    stamps = Stamps.of(text[:1] if from_iso(text, zoned=True) is not None else text)
    return replace(clock, zone=stamps.zone, order=sample.options.date_order or _order(sample, clock, stamps))


def _without_year(sample: Sample, clock: Clock) -> Clock:
    """The year is the title's; or else one that has a 29 February just if the dates have."""
    texts = (as_text(clock.dates(block)) for block in sample.scan(*clock.date_columns))
    found = {day: None for text in texts for day in Stamps.of(dates.with_year(text, LEAP_YEAR)).dates if day}
    order = sample.options.date_order or dates.decide_order(list(found), True, sample.source.name)
    days = Stamps.of(pa.array(found)).wall(order).view("datetime64[ns]")
    leap_day = np.datetime64(f"{LEAP_YEAR}-02-29")
    year = sample.source.year or (LEAP_YEAR - int(days[0] > leap_day) if leap_day in days else LEAP_YEAR + 1)
    sample.note(f"the dates have no year, and are taken to begin in {year}")
    return replace(clock, order=order, year=year)


def _order(sample: Sample, clock: Clock, stamps: Stamps) -> str | None:
    found = dict.fromkeys(filter(None, stamps.dates))
    for block in sample.scan(*clock.date_columns) if dates.is_order_open(found) else ():
        found |= dict.fromkeys(filter(None, Stamps.of(as_text(clock.dates(block))).dates))
        if not dates.is_order_open(found):
            break
    many_a_day = len(clock.columns) > 1 or len(np.unique(stamps.daytime)) > 2
    return dates.decide_order(list(found), many_a_day, sample.source.name)


def _unreadable(sample: Sample, column: Column) -> TsadError:
    problem = f"{quoted(next(iter(column.cells.drop_null()), ''))} in column {quoted(column.name)}"
    remedy = "as a time; give its pattern with --time-format, another column with --time, or --time none"
    if pattern := _pattern(sample):
        remedy = f"with --time-format {pattern!r}; correct the pattern, or drop it"
    return sample.source.refusal(f"cannot read {problem} {remedy}")


def _is_written_once(cells: pa.Array) -> bool:
    """True if nearly every time is followed by blank cells, the same number of them."""
    spans = np.diff(np.flatnonzero(cells.is_valid()))
    return len(spans) > 2 and spans.min() > 1 and bool((spans == np.median(spans)).mean() > 0.8)


def _mostly_one_way(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(up, down) <= (up + down) / 8 and up + down)


def _is_even(column: Column) -> bool:
    """Whether every cell rises by a fixed step, but for rounding, as no measurement does."""
    numbers, steps = column.numbers, np.diff(column.numbers)
    if len(numbers) < max(3, len(column.cells)):
        return False
    drift = np.abs(numbers - np.linspace(numbers[0], numbers[-1], len(numbers)))
    return bool(steps.min() > 0 and drift.max() < steps.mean() * 0.6 and steps.max() < 2.1 * steps.min())
