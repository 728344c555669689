"""Meter exports with a row for each day, and a column for each interval of the day."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.notes import Tally
from tsad.io.sample import Column, Sample
from tsad.io.source import SAMPLE_ROWS, Block, ReshapedSource, Source, Wanted, as_strings
from tsad.io.tables.quality import subject_of
from tsad.io.text.words import CALENDAR_PARTS, VALUES, find_name, is_summary, names_time
from tsad.io.time.dates import DAY, SECOND, is_date, to_elapsed

_FEWEST_INTERVALS = 4
_INTERVALS_A_DAY = (24, 48, 96, 144, 288)
_TIME = re.compile(r"(?i)\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?")
_NUMBER = re.compile(r"(?<![\d.])\d{1,3}(?!\d)")
_RESPELLINGS = {
    r"^T?([012]\d)([0-5]\d)$": r"\1:\2",
    r"^(\D*)([012]?\d)[h_]([0-5]\d)$": r"\1\2:\3",
    r"^([012]?\d) ?- ?[012]?\d ?(?:h|Uhr)?$": r"\1:00",
    r"(?i)^(\d\d?) ?([ap]m)$": r"\1:00 \2",
}
_INTERVAL_WORDS = {"h", "he", "hr", "hour", "ending", "hh", "interval", "period", "stunde", "hora", "時"}
_INTERVAL_WORDS |= {"uhr", "heure", "uur"}
"""Any other word before 24 numbers could as well stand for so many meters or pressures."""
_SHORT_INTERVAL_WORDS = (
    _INTERVAL_WORDS | VALUES | {"kwh", "kw", "wh", "p", "sp", "q", "qh", "int", "slot", "v"}
)

Intervals = dict[int, int]
"""The nanoseconds from midnight to the interval of each column."""


class IntervalSource(ReshapedSource):
    """A row for each interval: the day's own columns, the time of day, and the value of each quantity."""

    def __init__(self, days: Source, date: list[int], keys: list[int], values: dict[str, Intervals]) -> None:
        """`date` is one column, or those of the year, the month and the day."""
        self._days, self._date, self._shared, self._values = days, date, [date[0], *keys], values
        self._starts = np.array(list(next(iter(values.values())).values()))
        names = ["date" if date[1:] else days.columns[date[0]], *(days.columns[index] for index in keys)]
        names += ["time", *(values if len(values) > 1 else ["value"])]
        super().__init__(days, names, len(self._starts), {"rows": "one for each day"})
        self.index_columns = tuple(range(1, len(self._shared)))

    def sample(self) -> tuple[Block, bool]:
        return {index: cells[: 10 * SAMPLE_ROWS] for index, cells in super().sample()[0].items()}, False

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        starts, stored = self._starts, [index for each in self._values.values() for index in each]
        clock = pa.array([f"{at // 3600:02}:{at // 60 % 60:02}:{at % 60:02}" for at in starts // SECOND])
        is_first = ~pd.Index(starts % DAY).duplicated()  # autumn's extra hour is blank on other days
        for block in self._days.blocks(dict.fromkeys([*self._date, *self._shared, *stored]), tally):
            if self._date[1:]:
                parts = (pc.utf8_trim_whitespace(as_strings(block[index])) for index in self._date)
                padded = (pc.utf8_lpad(part, 2, "0") for part in parts)
                block[self._date[0]] = pc.binary_join_element_wise(*padded, "-")
            days = np.flatnonzero(_is_day(block[self._date[0]], tally))
            day, interval = days.repeat(len(starts)), np.tile(np.arange(len(starts)), len(days))
            columns = [*(block[index].take(day) for index in self._shared), clock.take(interval)]
            for intervals in self._values.values():
                values = pa.concat_arrays([block[index].cast(pa.string()) for index in intervals])
                columns.append(values.take(interval * len(block[self._date[0]]) + day))
            keep = is_first[interval] | columns[-1].is_valid().to_numpy(zero_copy_only=False)
            yield {index: columns[index].filter(keep) for index in wanted}


def by_interval(sample: Sample, channels: Sequence[str] | None) -> IntervalSource | None:
    """The source with a row for each interval, unless those columns are asked for as channels."""
    source, asked = sample.source, channels or sample.options.columns
    if len(sample.columns) <= _FEWEST_INTERVALS or not source.named or sample.says_none(sample.options.tag):
        return None
    if not asked and sample.columns[0].time_kind == "daytime" and all(map(is_date, source.columns[1:5])):
        raise source.refusal(
            "each column is a day; transpose the table, or pass --tag none to keep those as channels"
        )
    if not (quantities := _quantities(sample.columns)):
        return None
    stored = {index for intervals in quantities.values() for index in intervals}
    if any(find_name(name, source.columns) in stored for name in asked):
        return None
    others = [column for column in sample.columns if column.index not in stored]
    dates = [column for column in others if _holds_days(column)]
    parts = [[column for column in others if column.phrase in names] for names in CALENDAR_PARTS[:3]]
    if not (date := dates[:1] or [found[0] for found in parts if all(parts)]):
        return None
    keys = [each for each in others if each not in dates + date and _may_be_key(each, stored)]
    count = len(stored) // len(quantities)
    sample.note(f"each row is a day of {count} intervals; --tag none keeps those as channels")
    return IntervalSource(source, [each.index for each in date], [each.index for each in keys], quantities)


def _may_be_key(column: Column, intervals: set[int]) -> bool:
    """True of all but totals before the intervals, and of names after them."""
    is_name = column.index > max(intervals) and column.holds_names and subject_of(column.name) is None
    return (column.index < min(intervals) or is_name) and not is_summary(column.name)


def _is_day(dates: pa.Array, tally: Tally) -> np.ndarray:
    """False of a row of totals, which would be many rows by the time that it is known as one."""
    texts = as_strings(dates).to_pylist()
    is_total = np.array([is_summary(text) for text in texts], bool)
    if is_total.any():
        tally.add("skipped", is_total.sum(), repr(texts[is_total.argmax()]))
    return ~is_total


def _holds_days(column: Column) -> bool:
    """Dates, such as 2024-03-14, 20240314 or a spreadsheet's 45365, with no time of day but midnight."""
    texts = column.cells.drop_null()[:7].cast(pa.string()).to_pylist()
    if column.time_kind != "dates":
        form = r"(?:19|20)\d{6}" + r"|[345]\d{4}" * names_time(column.name)
        return bool(texts) and all(re.fullmatch(form, text) for text in texts)
    return not any(re.search(r"[ T](?!0?0:00(?::00)?(?![:\d]))\d\d?:", text) for text in texts)


def _quantities(columns: Sequence[Column]) -> dict[str, Intervals]:
    """The sets of columns that differ only in a time or a number and span a day, but for those of flags."""
    marks: dict[str, dict[int, str]] = {}
    for column in columns:
        name = column.name
        for pattern, replacement in _RESPELLINGS.items():
            name = re.sub(pattern, replacement, name)
        if found := _TIME.search(name) or _NUMBER.search(name):
            quantity = " ".join(re.findall(r"[^\W\d_]+", found.re.sub(" ", name)))
            marks.setdefault(quantity, {})[column.index] = found[0]
    quantities = {
        name or "value": _named_by_time(texts) or _numbered(texts, set(name.lower().split()))
        for name, texts in marks.items()
        if len(texts) >= _FEWEST_INTERVALS and (subject_of(name) is None or len(marks) == 1)
    }
    starts = next((list(each.values()) for each in quantities.values() if each), None)
    return {name: each for name, each in quantities.items() if list(each.values()) == starts}


def _named_by_time(texts: dict[int, str]) -> Intervals:
    """Of columns such as `06:15`, `kWh 06:15-06:30`, `0615` or `06-07`."""
    if len(texts := {at: text for at, text in texts.items() if ":" in text}) < _FEWEST_INTERVALS:
        return {}
    starts = to_elapsed(pa.array(texts.values(), pa.string()))
    if starts[-1] == 0:  # the intervals are named by their ends
        starts[-1] = DAY
    steps = np.diff(np.unique(starts))
    is_even = starts.min() >= 0 and len(steps) > 1 and steps.min() == steps.max()
    return dict(zip(texts, starts.tolist(), strict=True)) if is_even and steps.sum() >= DAY / 3 else {}


def _numbered(texts: dict[int, str], words: set[str]) -> Intervals:
    """Of a whole day's columns such as `H1` to `H24`, or `0` to `47`; and of autumn's 25th hour."""
    numbers = {at: int(text) for at, text in texts.items() if text.isdigit()}
    first, count = min(numbers.values(), default=0), len(numbers)
    per_day = next((each for each in _INTERVALS_A_DAY if count in (each, each * 25 // 24)), None)
    if per_day is None or not words <= (_INTERVAL_WORDS if per_day == 24 else _SHORT_INTERVAL_WORDS):
        return {}
    if first > 1 or list(numbers.values()) != [*range(first, first + count)]:
        return {}
    return {at: (number - first) * (DAY // per_day) for at, number in numbers.items()}
