"""Trend exports with a time column for each tag, whose rows need not be of one moment."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.reading.clock import time_kind
from tsad.io.reading.notes import Tally
from tsad.io.reading.numbers import NumberStyle
from tsad.io.reading.source import Block, Source, Wanted
from tsad.io.reading.words import REMARKS, VALUES, mentions_time, names_axis, names_time, phrase


class StackedSource(Source):
    """Pairs of a time and a value, as the long table that they amount to."""

    def __init__(self, paired: Source, tags: list[str], time: str) -> None:
        self._paired, self._tags = paired, tags
        self.name, self.delimiter = paired.name, paired.delimiter
        self.dialect = paired.dialect | {"columns": "a time for each tag"}
        self.is_document = paired.is_document
        self.estimated_rows = paired.estimated_rows and paired.estimated_rows * len(tags)
        self.set_columns([time, "tag", "value"], 3)

    def sample(self) -> tuple[Block, bool]:
        return next(self.scan(0, 1, 2)), False

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        for block in self._paired.blocks(dict.fromkeys(range(2 * len(self._tags))), tally):
            parts = []
            for number, tag in enumerate(self._tags):
                time, value = (block[2 * number + at].cast(pa.string()) for at in (0, 1))
                is_reading = pc.or_(time.is_valid(), value.is_valid())  # shorter tags end in blanks
                parts.append([each.filter(is_reading) for each in (time, pa.repeat(tag, len(time)), value)])
            yield {index: pa.concat_arrays([part[index] for part in parts]) for index in wanted}


def stacked(source: Source, sample: Block) -> StackedSource | None:
    """The source as a long table, if its tags have times of their own and those ever differ."""
    times = range(0, len(source.columns) - 1, 2)
    if len(times) < 2 or any(time_kind(sample[at + 1]) for at in times):
        return None
    are_stamps = {time_kind(sample[at]) for at in times} in ({"dates"}, {"daytime"})
    if not (are_stamps or all(_counts_time(source.columns[at], sample[at]) for at in times)):
        return None
    tags = _tags([source.columns[at] for at in times], [source.columns[at + 1] for at in times])
    is_paired = len(source.columns) % 2 == 0 or phrase(source.columns[-1]) in {"unnamed", *REMARKS}
    if not tags or not is_paired:
        return None
    differ = any(not block[at].equals(block[0]) for block in source.scan(*times) for at in times)
    time = source.columns[0] if not are_stamps and names_time(source.columns[0]) else "time"
    return StackedSource(source, tags, time) if differ else None


def _counts_time(name: str, cells: pa.Array) -> bool:
    """True of rising numbers under a name such as `Time (ms)` or `X_Value`."""
    if not (mentions_time(name) or names_axis(name)) or time_kind(cells):
        return False
    steps = np.diff(NumberStyle().present(cells))
    return len(steps) > 2 and bool((steps > 0).all())


def _tags(times: list[str], values: list[str]) -> list[str]:
    """The tags, if each pair is named as one: `Time, Flow`, `Flow Time, Flow Value` or `Flow, Value`."""
    are_alike = len({phrase(name) for name in times}) == 1 and (
        mentions_time(times[0]) or names_axis(times[0])
    )
    pairs = zip(times, values, strict=True)
    are_own = all(time[:3] == value[:3] or phrase(time) == "unnamed" for time, value in pairs)
    if all(phrase(name) in {*VALUES, "unnamed"} for name in values) and not are_alike:
        return times
    return values if are_alike or are_own else []
