"""Clocks whose year, month, day and time of day stand in columns of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from tsad.io.sample import Column, Sample
from tsad.io.text.words import CALENDAR_PARTS, DAY_OF_YEAR, HOURS, names_key
from tsad.io.time.clock import Clock, as_text, is_missing
from tsad.io.time.dates import DAY, LEAP_YEAR

_UNNAMED_DATES = ((0, 1, 2), (0, 2, 3), (0, 1), (0, -2, -1), (0, -1, -2))
"""Where year, month and day, or year and day of the year, may stand, counted from the year."""
_FEWEST_ROWS = 10


def given_parts(columns: Sequence[Column]) -> Clock:
    """The clock of columns that the user gave, from the year down."""
    second = columns[1]
    day_of_year = second.phrase in DAY_OF_YEAR or len(columns) == 2 or second.numbers.max(initial=0) > 12
    return _clock(columns[: 5 if day_of_year else 6], bool(day_of_year))


def find_parts(sample: Sample, free: Sequence[Column]) -> Clock | None:
    """Such a clock, by the columns' names; or, where there are none, by how their numbers count."""
    if not sample.source.named:
        clocks = _unnamed(free) if sample.source.is_document else ()
        return next((clock for clock in clocks if _even_step(sample, clock)), None)
    spelled = {column.phrase for column in free}
    years, months, days, *hours = CALENDAR_PARTS
    day_of_year, has_year = spelled.isdisjoint(months), not spelled.isdisjoint(years)
    dates = [years] * has_year + ([(*DAY_OF_YEAR, "day")] if day_of_year else [months, days])
    parts: list[Column] = []
    for spellings in dates + hours:
        found = next((column for column in free if column.phrase in spellings and column not in parts), None)
        if found is None or (len(parts) > 3 and found.index != parts[-1].index + 1):
            break
        if has_year and len(parts) >= len(dates) and is_reading(sample, found, _clock(parts, day_of_year)):
            break
        parts.append(found)
    if len(parts) < len(dates) or (day_of_year and not has_year):
        return None
    if not has_year:
        year, columns = sample.source.year or LEAP_YEAR + 1, tuple(part.index for part in parts)
        clock = Clock(columns, "parts", 3600.0, "mdy", style=parts[-1].style, year=year)
        return clock if _even_step(sample, clock) else None
    clock, after = _clock(parts, day_of_year), max(part.index for part in parts) + 1
    for column in free if len(parts) == len(dates) else ():
        if column.index == after and is_finer(sample, finer := _clock([*parts, column], day_of_year), clock):
            clock = finer
    return clock if is_missing(clock.read(sample.block)).mean() < 0.5 else None


def is_finer(sample: Sample, finer: Clock, days: Clock) -> bool:
    """Whether a further column, whatever its name, is the time of day of rows that share their dates.

    Then the rows come several times a day, by the very same step, which no reading gives them.
    """
    time, day = finer.read(sample.block), days.read(sample.block)
    is_within = ((time >= day) & (time <= day + DAY)).mean() > 0.9
    step = _even_step(sample, finer, fewest=3, tolerance=0.02)
    is_key = names_key(sample.columns[finer.columns[-1]].name)
    return bool(is_within and 1.5 * len(np.unique(day)) < len(day) and 0 < step <= DAY / 2 and not is_key)


def is_reading(sample: Sample, column: Column, clock: Clock) -> bool:
    """True of a column such as `min`, `hr` or `sunrise`, which varies though rows are even without it."""
    is_plainly_named = column.phrase in ("hour", "minute", "second", "time") and column.holds_codes
    return not is_plainly_named and len(column.cells.unique()) > 2 and _even_step(sample, clock) > 0


def with_daytime_unit(clock: Clock, column: Column) -> Clock:
    """A time of day in numbers counts days, hours, minutes or seconds, or is HHMM or HHMMSS."""
    most = column.numbers.max(initial=0)
    if most <= 24:
        return replace(clock, unit=86_400.0 if most < 1 and column.phrase not in HOURS else 3600.0)
    if (column.numbers % 100 < 60).all():
        has_seconds = most > 2400 or pc.max(pc.utf8_length(as_text(column.cells))).as_py() == 6
        return replace(clock, unit=0.0, compact_digits=6 if has_seconds else 4)
    return replace(clock, unit=60.0 if most <= 1440 else 1.0)


def _clock(parts: Sequence[Column], day_of_year: bool) -> Clock:
    columns, hours = tuple(part.index for part in parts), parts[3 - day_of_year :]
    clock = Clock(columns, "parts", 3600.0, style=parts[-1].style, day_of_year=day_of_year)
    return with_daytime_unit(clock, hours[0]) if hours and hours[0].numbers.max(initial=0) > 24 else clock


def _unnamed(free: Sequence[Column]) -> Iterator[Clock]:
    """The clocks that a column of years could be part of, the coarsest first."""
    counts = {each.index: each for each in free[:12] if each.holds_codes and each.numbers.min() >= 0}
    for year in (column for column in free[:6] if column.index in counts):
        is_short = year.numbers.max() < 100  # which is believed only with all parts down to minutes
        if not (is_short or (year.numbers.min() >= 1900 and year.numbers.max() <= 2100)):
            continue
        for extra in range(2 * is_short, 4):
            for offsets in _UNNAMED_DATES[: 1 if is_short else None]:
                after = max(offsets) + 1
                columns = [year.index + offset for offset in (*offsets, *range(after, after + extra))]
                if counts.keys() >= set(columns):
                    clock = _clock([counts[index] for index in columns], len(offsets) == 2)
                    minutes = columns[len(offsets) + 1 :]
                    is_usual = clock.unit == 3600 or (clock.unit == 0 and len(minutes) <= 1)
                    if is_usual and all(counts[index].numbers.max() <= 60 for index in minutes):
                        yield clock


def _even_step(sample: Sample, clock: Clock, fewest: int = _FEWEST_ROWS, tolerance: float = 1 / 8) -> int:
    """The step by which nearly every row follows the one before, as no measurements would; or 0."""
    time = clock.read(sample.block)
    steps = np.diff(time[~is_missing(time)])
    if len(steps) < max(fewest - 1, 0.9 * (len(time) - 1)):
        return 0
    step = int(np.sort(steps)[len(steps) // 2])
    return abs(step) if (np.abs(steps - step) <= abs(step) * tolerance).mean() > 0.8 else 0
