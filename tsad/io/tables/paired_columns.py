"""Trend exports with a time column for each tag, whose rows need not be of one moment."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.notes import Tally, listed, quoted
from tsad.io.options import ReadOptions
from tsad.io.source import Block, Source, Wanted
from tsad.io.tables.layout import TableLayout
from tsad.io.text.numbers import NumberStyle
from tsad.io.text.words import (
    REMARKS,
    TIME_ROLES,
    VALUES,
    find_name,
    mentions_time,
    names_axis,
    names_counter,
    names_label,
    names_time,
    phrase,
    words_of,
)
from tsad.io.time.clock import Clock, is_missing, time_kind

Pairs = list[tuple[int, int]]
"""The column of its times and the column of its values, for each tag."""


class StackedSource(Source):
    """Pairs of a time and a value, as the long table that they amount to."""

    def __init__(self, paired: Source, pairs: Pairs, tags: list[str], time: str) -> None:
        self._paired, self._tags = paired, dict(zip(tags, pairs, strict=True))
        self.name, self.delimiter = paired.name, paired.delimiter
        self.dialect = paired.dialect | {"columns": "a time for each tag"}
        self.is_document = paired.is_document
        self.estimated_rows = paired.estimated_rows and paired.estimated_rows * len(tags)
        self.set_columns([time, "tag", "value"], 3)

    def sample(self) -> tuple[Block, bool]:
        return next(self.scan(0, 1, 2)), False

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        columns = sorted({at for pair in self._tags.values() for at in pair})
        for block in self._paired.blocks(dict.fromkeys(columns), tally):
            parts = []
            for tag, pair in self._tags.items():
                time, value = (block[at].cast(pa.string()) for at in pair)
                is_reading = pc.or_(time.is_valid(), value.is_valid())  # shorter tags end in blanks
                parts.append([each.filter(is_reading) for each in (time, pa.repeat(tag, len(time)), value)])
            yield {index: pa.concat_arrays([part[index] for part in parts]) for index in wanted}


def stacked(source: Source, sample: Block, options: ReadOptions) -> StackedSource | None:
    """The source as a long table, if its tags have times of their own and those ever differ."""
    names = source.columns
    stamps = [at for at in sample if time_kind(sample[at]) and at not in source.index_columns]
    times = stamps or [at for at in sample if _counts_time(names[at], sample[at])]
    if options.time or len(times) < 2 or len({time_kind(sample[at]) for at in times}) > 1:
        return None
    ignored = {find_name(name, names) for name in options.ignore}
    has_row_role = any(
        role and find_name(role, names) is not None for role in (options.label, options.series)
    )
    if has_row_role or not ignored.isdisjoint(times):
        return None
    if not (pairs := _pairs(names, sample, times)):
        return None
    is_export = bool(stamps) and source.is_document  # a frame's further time is more often when a row came
    are_own = is_export and all(_is_own_clock(names, sample, times[0], at) for at in times[1:])
    if not (are_own or _are_named_as_pairs(names, pairs)) or not _ever_differ(source, *times):
        return None
    are_nameless = all(phrase(names[value]) in {*VALUES, "unnamed"} for _, value in pairs)
    by_time = are_nameless and len(pairs) == len(times) and not _are_alike([names[at] for at in times])
    tags = [names[time if by_time else value] for time, value in pairs]
    clocks = listed(names[at] for at in times)
    options.notes.note(
        source.name, f"each value is read at its own time ({clocks}); --time COL uses one for all"
    )
    time = names[times[0]] if not stamps and names_time(names[times[0]]) else "time"
    return StackedSource(source, pairs, tags, time)


def check_other_clocks(source: Source, sample: Block, layout: TableLayout, options: ReadOptions) -> None:
    """Refuse a further time that differs, and is named after a channel or as the clock is."""
    if layout.clock is None or layout.long is not None or len(layout.channels) < 2 or options.time:
        return
    names, clock = source.columns, layout.clock.columns[0]
    channel_words = {word for channel in layout.channels for word in words_of(channel)}
    for at, name in enumerate(names):
        if layout.left_out.get(name) not in ("another time", "not asked for"):
            continue
        is_named = mentions_time(name) and not channel_words.isdisjoint(words_of(name))
        is_same_kind = time_kind(sample[at]) == time_kind(sample[clock])
        if is_same_kind and (_are_alike([name, names[clock]]) or (is_named and time_kind(sample[at]))):
            offsets = _offsets(names, sample, clock, at)
            if offsets is not None and offsets.any():
                raise TsadError(
                    f"{source.name}: the times in {quoted(name)} and {quoted(names[clock])} differ; "
                    "put each beside its own channel, or name the one for all channels with --time"
                )


def _pairs(names: tuple[str, ...], sample: Block, times: list[int]) -> Pairs:
    """Each value with the time before it, or after it if the row ends in one. None unless they alternate."""
    start = int(times[0] > 0 and names_counter(names[0]))
    end = len(names) - (times[-1] < len(names) - 2 and phrase(names[-1]) in {"unnamed", *REMARKS})
    if times == list(range(start + 1, end, 2)) and times[-1] == end - 1:
        return [(at, at - 1) for at in times]
    pairs = [(time, at) for time, following in pairwise([*times, end]) for at in range(time + 1, following)]
    if times[0] != start or len({time for time, _ in pairs}) < len(times):
        return []
    is_plain = len(pairs) == len(times) or all(_is_measurement(names[at], sample[at]) for _, at in pairs)
    return pairs if is_plain else []


def _is_measurement(name: str, cells: pa.Array) -> bool:
    is_other = phrase(name) in REMARKS or names_label(name) or names_counter(name)
    return not is_other and 2 * len(NumberStyle().read(cells)[1]) <= len(cells)


def _is_own_clock(names: tuple[str, ...], sample: Block, clock: int, at: int) -> bool:
    """False of the end of each row's interval, and of a moment within it, such as that of a maximum."""
    offsets = _offsets(names, sample, clock, at)
    if offsets is None:
        return False
    steps = np.abs(np.diff(_moments(sample[clock])))
    step = np.max(steps, initial=0, where=~np.isnan(steps))
    is_shifted = np.ptp(offsets) == 0 and offsets[0] not in steps
    return bool(is_shifted or np.abs(offsets).max() > step)


def _offsets(names: tuple[str, ...], sample: Block, clock: int, at: int) -> np.ndarray | None:
    """How far a column's times lie from the clock's; None unless they run on, and have no other role."""
    if TIME_ROLES & (set(words_of(names[at])) ^ set(words_of(names[clock]))):
        return None
    ours, theirs = _moments(sample[clock]), _moments(sample[at])
    if (both := ~np.isnan(ours + theirs)).sum() < 3:
        return None
    ours, theirs = ours[both], theirs[both]
    down, up = sorted(np.count_nonzero(sign * np.diff(theirs) > 0) for sign in (-1, 1))
    return theirs - ours if 2 * up > np.count_nonzero(np.diff(ours)) and 8 * down <= up else None


def _moments(cells: pa.Array) -> np.ndarray:
    """Times as numbers, in whichever order of day and month reads more of them."""
    if (kind := time_kind(cells)) is None:
        return NumberStyle().read(cells)[0]
    clock = Clock((0,), "dates") if kind == "dates" else Clock((0,), "daytime")
    readings = (replace(clock, order=order).read({0: cells}) for order in ("dmy", "mdy"))
    time = min(readings, key=lambda each: is_missing(each).sum())
    return np.where(is_missing(time), np.nan, time // 1000 if kind == "dates" else time)  # exact as floats


def _ever_differ(source: Source, *times: int) -> bool:
    return any(not block[at].equals(block[times[0]]) for block in source.scan(*times) for at in times)


def _counts_time(name: str, cells: pa.Array) -> bool:
    """True of rising numbers under a name such as `Time (ms)` or `X_Value`."""
    if not (mentions_time(name) or names_axis(name)) or time_kind(cells):
        return False
    steps = np.diff(NumberStyle().present(cells))
    return len(steps) > 2 and bool((steps > 0).all())


def _are_alike(times: list[str]) -> bool:
    return len({phrase(name) for name in times}) == 1 and (mentions_time(times[0]) or names_axis(times[0]))


def _are_named_as_pairs(names: tuple[str, ...], pairs: Pairs) -> bool:
    """True of `Time, Flow`, `Flow Time, Flow Value`, `time_flow, flow` or `Flow, Value` for every tag."""
    named = [(names[time], names[value]) for time, value in pairs]
    return (
        _are_alike([time for time, _ in named])
        or all(phrase(value) in {*VALUES, "unnamed"} for _, value in named)
        or all(
            phrase(time) == "unnamed" or set(words_of(time)) & set(words_of(value)) for time, value in named
        )
    )
