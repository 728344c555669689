"""Meter exports with a row for each day, and a column for each interval of the day."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.notes import Tally
from tsad.io.options import ReadOptions
from tsad.io.source import SAMPLE_ROWS, Block, Source, Wanted
from tsad.io.text.words import SUMMARIES, find_name, phrase, words_of
from tsad.io.time.clock import time_kind
from tsad.io.time.date_parts import CALENDAR_PARTS
from tsad.io.time.dates import DAY, SECOND, to_elapsed

_FEWEST_INTERVALS = 4
_NUMBERED = re.compile(r"(?i)(?:h|he|hr|hour|hour ending|hh|interval|period|stunde)?[ _]?(\d{1,3})(?: ?h)?")
_TIME = re.compile(r"(?i)\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?")
_RESPELLINGS = {r"^([012]\d)([0-5]\d)$": r"\1:\2", r"^([012]?\d) ?- ?[012]?\d ?(?:h|Uhr)?$": r"\1:00"}
_INTERVALS_A_DAY = (24, 48, 96, 144, 288)


class IntervalSource(Source):
    """A row for each interval: the day's own columns, the time of day, and the value."""

    def __init__(self, days: Source, date: list[int], keys: list[int], intervals: dict[int, int]) -> None:
        """`date` is one column, or those of the year, the month and the day."""
        shared = [date[0], *keys]
        self._days, self._date, self._shared, self._intervals = days, date, shared, intervals
        names = ["date" if date[1:] else days.columns[date[0]], *(days.columns[index] for index in keys)]
        self.name, self.delimiter, self.is_document = days.name, days.delimiter, days.is_document
        self.dialect = days.dialect | {"rows": "one for each day"}
        self.estimated_rows = days.estimated_rows and days.estimated_rows * len(intervals)
        self.index_columns = tuple(range(1, len(shared)))
        self.set_columns([*names, "time", "value"], len(shared) + 2)

    def sample(self) -> tuple[Block, bool]:
        block = next(self.scan(*range(len(self.columns))))
        return {index: cells[: 10 * SAMPLE_ROWS] for index, cells in block.items()}, False

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        starts = np.array(list(self._intervals.values()))
        clock = pa.array([f"{at // 3600:02}:{at // 60 % 60:02}:{at % 60:02}" for at in starts // SECOND])
        is_first = ~pd.Index(starts % DAY).duplicated()  # autumn's extra hour is blank on other days
        for block in self._days.blocks(dict.fromkeys([*self._date, *self._shared, *self._intervals]), tally):
            if self._date[1:]:
                parts = (pc.utf8_trim_whitespace(block[index].cast(pa.string())) for index in self._date)
                parts = (pc.utf8_lpad(part.fill_null(""), 2, "0") for part in parts)
                block[self._date[0]] = pc.binary_join_element_wise(*parts, "-")
            days = np.flatnonzero(self._is_day(block, tally))
            day, interval = days.repeat(len(starts)), np.tile(np.arange(len(starts)), len(days))
            values = pa.concat_arrays([block[index].cast(pa.string()) for index in self._intervals])
            columns = [*(block[index].take(day) for index in self._shared), clock.take(interval)]
            columns.append(values.take(interval * len(block[self._shared[0]]) + day))
            keep = is_first[interval] | columns[-1].is_valid().to_numpy(zero_copy_only=False)
            yield {index: columns[index].filter(keep) for index in wanted}

    def _is_day(self, block: Block, tally: Tally) -> np.ndarray:
        """False of a row of totals, which would be many rows by the time that it is known as one."""
        texts = block[self._shared[0]].cast(pa.string()).fill_null("").to_pylist()
        is_total = np.array([not SUMMARIES.isdisjoint(words_of(text)) for text in texts], bool)
        if is_total.any():
            tally.add("skipped", is_total.sum(), repr(texts[is_total.argmax()]))
        return ~is_total


def by_interval(
    source: Source, sample: Block, options: ReadOptions, channels: Sequence[str] | None
) -> IntervalSource | None:
    """The source with a row for each interval, unless those columns are asked for as channels."""
    intervals = _named_by_time(source.columns) or (_numbered(source.columns) if source.named else {})
    if not intervals or options.tag == "none":
        return None
    names = [source.columns[index] for index in intervals]
    if any(find_name(name, names) is not None for name in channels or options.columns):
        return None
    others = [index for index in sample if index not in intervals]
    dates = [index for index in others if _holds_days(sample[index])]
    parts = [[at for at in others if phrase(source.columns[at]) in names] for names in CALENDAR_PARTS[:3]]
    date = dates[:1] or [found[0] for found in parts if all(parts)]
    if not date:
        return None
    keys = [index for index in others if index < min(intervals) and index not in dates + date]
    keys = [index for index in keys if SUMMARIES.isdisjoint(words_of(source.columns[index]))]
    message = f"each row is a day of {len(intervals)} intervals; --tag none keeps those as channels"
    options.notes.note(source.name, message)
    return IntervalSource(source, date, keys, intervals)


def _holds_days(cells: pa.Array) -> bool:
    """Dates, such as 2024-03-14 or 20240314, with no time of day but midnight."""
    texts = cells.drop_null()[:7].cast(pa.string()).to_pylist()
    if time_kind(cells) != "dates":
        return bool(texts) and all(re.fullmatch(r"(?:19|20)\d{6}", text) for text in texts)
    return not any(re.search(r"[ T](?!0?0:00(?::00)?(?![:\d]))\d\d?:", text) for text in texts)


def _named_by_time(names: Sequence[str]) -> dict[int, int]:
    """The nanoseconds since midnight of each column such as `06:15`, `kWh 06:15-06:30`, `0615` or `06-07`."""
    for pattern, replacement in _RESPELLINGS.items():
        names = [re.sub(pattern, replacement, name) for name in names]
    texts = {at: found[0] for at, name in enumerate(names) if (found := _TIME.search(name))}
    quantities = {words_of(_TIME.sub("", names[at])) for at in texts}
    if len(texts) < _FEWEST_INTERVALS or len(quantities) > 1:
        return {}
    starts = to_elapsed(pa.array(texts.values(), pa.string()))
    if starts[-1] == 0:  # the intervals are named by their ends
        starts[-1] = DAY
    steps = np.diff(np.unique(starts))
    is_even = starts.min() >= 0 and len(steps) > 1 and steps.min() == steps.max()
    return dict(zip(texts, starts.tolist(), strict=True)) if is_even and steps.sum() >= DAY / 3 else {}


def _numbered(names: Sequence[str]) -> dict[int, int]:
    """The same of a whole day's columns such as `H1` to `H24`, or `0` to `47`; and of autumn's 25th hour."""
    numbers = {at: int(found[1]) for at, name in enumerate(names) if (found := _NUMBERED.fullmatch(name))}
    first, count = min(numbers.values(), default=0), len(numbers)
    per_day = next((each for each in _INTERVALS_A_DAY if count in (each, each * 25 // 24)), None)
    if per_day is None or first > 1 or list(numbers.values()) != [*range(first, first + count)]:
        return {}
    return {at: (number - first) * (DAY // per_day) for at, number in numbers.items()}
