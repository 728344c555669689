"""Clocks whose year, month, day and time of day stand in columns of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsad.io.source import Block, Source
from tsad.io.text.numbers import NumberStyle, are_whole
from tsad.io.text.words import names_key, phrase
from tsad.io.time.clock import Clock, is_missing
from tsad.io.time.dates import DAY, LEAP_YEAR

CALENDAR_PARTS = (
    ("year", "yr", "yy", "yyyy", "jahr"),
    ("month", "mo", "mm", "mon", "monat"),
    ("day", "dy", "dd", "tag"),
    ("hour", "hr", "hh", "stunde", "hour ending", "hour beginning", "hour of day"),
    ("minute", "min", "mm", "mn"),
    ("second", "sec", "ss"),
)
DAY_OF_YEAR = ("doy", "day of year", "dayofyear", "yday", "jday", "julian day")
_UNNAMED_DATES = ((0, 1, 2), (0, 2, 3), (0, 1), (0, -2, -1), (0, -1, -2))
"""Where year, month and day, or year and day of the year, may stand, counted from the year."""
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class DateParts:
    """Finds such a clock by the columns' names; or, where those say nothing, by how their numbers count."""

    source: Source
    sample: Block
    styles: dict[int, NumberStyle]

    def named(self, columns: Sequence[int]) -> Clock:
        """The clock of columns that the user gave, from the year down."""
        is_day_of_year = phrase(self.source.columns[columns[1]]) in DAY_OF_YEAR or len(columns) == 2
        is_day_of_year |= bool(self._numbers(columns[1]).max(initial=0) > 12)
        return self._with_hour_unit(self._clock(columns[: 6 - is_day_of_year], is_day_of_year))

    def find(self, free: Sequence[int]) -> Clock | None:
        if not self.source.named:
            clocks = self._unnamed(free) if self.source.is_document else ()
            return next(filter(self._even_step, clocks), None)
        names = {index: phrase(self.source.columns[index]) for index in free}
        columns: list[int] = []
        spelled = set(names.values())
        years, months, days, *hours = CALENDAR_PARTS
        day_of_year, has_year = spelled.isdisjoint(months), not spelled.isdisjoint(years)
        dates = [(*DAY_OF_YEAR, "day")] if day_of_year else [months, days]
        for spellings in [years] * has_year + dates + hours:
            found = [index for index, name in names.items() if name in spellings and index not in columns]
            if not found or (found[0] != columns[-1] + 1 if len(columns) > 3 else False):
                break
            columns.append(found[0])
        if not has_year:
            return self._without_year(columns) if len(columns) > 1 and not day_of_year else None
        if len(columns) < 3 - day_of_year:
            return None
        clock = self._with_hour_unit(self._clock(columns, day_of_year))
        if len(columns) == 3 - day_of_year and (after := max(columns) + 1) in free:
            finer = self._with_hour_unit(self._clock([*columns, after], day_of_year))
            clock = finer if self.is_finer(finer, clock) else clock
        return clock if is_missing(clock.read(self.sample)).mean() < 0.5 else None

    def _without_year(self, columns: Sequence[int]) -> Clock | None:
        year = self.source.year or LEAP_YEAR + 1
        clock = replace(self._clock(columns, day_of_year=False), year=year, order="mdy")
        return clock if self._even_step(clock) else None

    def is_finer(self, finer: Clock, days: Clock) -> bool:
        """Whether a further column, whatever its name, is the time of day of rows that share their dates.

        Then the rows come several times a day, by the very same step, which no reading gives them.
        """
        time, day = finer.read(self.sample), days.read(self.sample)
        is_within = ((time >= day) & (time <= day + DAY)).mean() > 0.9
        step = self._even_step(finer, fewest=3, tolerance=0.02)
        is_key = names_key(self.source.columns[finer.columns[-1]])
        return bool(is_within and 1.5 * len(np.unique(day)) < len(day) and 0 < step <= DAY / 2 and not is_key)

    def _unnamed(self, free: Sequence[int]) -> Iterator[Clock]:
        """The clocks that a column of years could be part of, the coarsest first."""
        for year in free[:6]:
            numbers = self._numbers(year)
            is_short = numbers.max(initial=0) < 100  # which is believed only with all parts down to minutes
            if not len(numbers) or not (is_short or (numbers.min() >= 1900 and numbers.max() <= 2100)):
                continue
            for extra in range(2 * is_short, 4):
                for offsets in _UNNAMED_DATES[: 1 if is_short else None]:
                    after = year + max(offsets) + 1
                    columns = [*(year + offset for offset in offsets), *range(after, after + extra)]
                    if all(index in free and self._is_whole(index) for index in columns):
                        clock = self._with_hour_unit(self._clock(columns, len(offsets) == 2))
                        if self._is_in_range(clock):
                            yield clock

    def _clock(self, columns: Sequence[int], day_of_year: bool) -> Clock:
        return Clock(tuple(columns), "parts", style=self.styles[columns[-1]], day_of_year=day_of_year)

    def _with_hour_unit(self, clock: Clock) -> Clock:
        """The column after the day may count hours or minutes, or be HHMM or HHMMSS."""
        hours = clock.columns[3 - clock.day_of_year :]
        numbers = self._numbers(hours[0]) if hours else np.empty(0)
        if numbers.max(initial=0) <= 24:
            return clock
        if (numbers % 100 < 60).all():
            return replace(clock, hour_unit=0.0, compact_digits=6 if numbers.max() > 2400 else 4)
        return replace(clock, hour_unit=60.0 if numbers.max() <= 1440 else 1.0)

    def _is_in_range(self, clock: Clock) -> bool:
        minutes = clock.columns[4 - clock.day_of_year :]
        is_usual = clock.hour_unit == 3600 or (clock.hour_unit == 0 and len(minutes) <= 1)
        return is_usual and all(self._numbers(index).max() <= 60 for index in minutes)

    def _even_step(self, clock: Clock, fewest: int = _FEWEST_ROWS, tolerance: float = 1 / 8) -> int:
        """The step by which nearly every row follows the one before, as no measurements would; or 0."""
        time = clock.read(self.sample)
        steps = np.diff(time[~is_missing(time)])
        if len(steps) < max(fewest - 1, 0.9 * (len(time) - 1)):
            return 0
        step = int(np.sort(steps)[len(steps) // 2])
        return abs(step) if (np.abs(steps - step) <= abs(step) * tolerance).mean() > 0.8 else 0

    def _is_whole(self, index: int) -> bool:
        numbers = self._numbers(index)
        return len(numbers) > 0 and numbers.min() >= 0 and are_whole(numbers)

    def _numbers(self, index: int) -> np.ndarray:
        return self.styles[index].present(self.sample[index])
