"""Trend exports with a time column for each tag, whose rows need not be of one moment."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.notes import Tally, listed, quoted
from tsad.io.sample import Column, Sample
from tsad.io.source import Block, ReshapedSource, Source, Wanted
from tsad.io.tables.channels import NOT_ASKED_FOR
from tsad.io.tables.layout import TableLayout
from tsad.io.tables.measurements import ANOTHER_TIME
from tsad.io.text import words
from tsad.io.time.clock import Clock, is_missing

Pairs = list[tuple[Column, Column]]
"""The column of its times and the column of its values, for each tag."""
_NAMELESS = words.VALUES | {"unnamed"}


class StackedSource(ReshapedSource):
    """Pairs of a time and a value, as the long table that they amount to."""

    def __init__(self, paired: Source, tags: dict[str, tuple[int, int]], time: str) -> None:
        super().__init__(paired, [time, "tag", "value"], len(tags), {"columns": "a time for each tag"})
        self._paired, self._tags = paired, tags

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        columns = sorted({at for pair in self._tags.values() for at in pair})
        for block in self._paired.blocks(dict.fromkeys(columns), tally):
            parts = []
            for tag, pair in self._tags.items():
                time, value = (block[at].cast(pa.string()) for at in pair)
                is_reading = pc.or_(time.is_valid(), value.is_valid())  # shorter tags end in blanks
                parts.append([each.filter(is_reading) for each in (time, pa.repeat(tag, len(time)), value)])
            yield {index: pa.concat_arrays([part[index] for part in parts]) for index in wanted}


def stacked(sample: Sample) -> StackedSource | None:
    """The source as a long table, if its tags have times of their own and those ever differ."""
    source, options = sample.source, sample.options
    stamps = [each for each in sample.columns if each.time_kind and each.index not in source.index_columns]
    times = stamps or [column for column in sample.columns if _counts_time(column)]
    if options.time or len(times) < 2 or len({column.time_kind for column in times}) > 1:
        return None
    ignored = words.find_names(options.ignore, source.columns).values()
    has_row_role = sample.has(options.label) or sample.has(options.series)
    if has_row_role or any(each.index in ignored for each in times):
        return None
    if not (pairs := _pairs(sample.columns, times)):
        return None
    first = times[0]
    is_export = bool(stamps) and source.is_document  # a frame's further time is more often when a row came
    are_own = is_export and all(_is_own_clock(first, each) for each in times[1:])
    if not (are_own or _are_named_as_pairs(pairs)):
        return None
    blocks = source.scan(*(column.index for column in times))
    if all(cells.equals(block[first.index]) for block in blocks for cells in block.values()):
        return None
    are_nameless = all(value.phrase in _NAMELESS for _, value in pairs)
    by_time = are_nameless and len(pairs) == len(times) and not _are_alike(times)
    tags = {(time if by_time else value).name: (time.index, value.index) for time, value in pairs}
    clocks = listed(column.name for column in times)
    sample.note(f"each value is read at its own time ({clocks}); --time COL uses one for all")
    return StackedSource(source, tags, first.name if not stamps and words.names_time(first.name) else "time")


def check_other_clocks(sample: Sample, layout: TableLayout) -> None:
    """Refuse a further time that differs, and is named after a channel or as the clock is."""
    if layout.clock is None or layout.long is not None or len(layout.channels) < 2 or sample.options.time:
        return
    clock = sample.columns[layout.clock.columns[0]]
    channel_words = {word for channel in layout.channels for word in words.words_of(channel)}
    unused = {name for name, why in layout.left_out.items() if why in (ANOTHER_TIME, NOT_ASKED_FOR)}
    for column in sample.columns:
        if column.name not in unused or column.time_kind != clock.time_kind:
            continue
        is_named = column.time_kind and words.mentions_time(column.name) and channel_words & set(column.words)
        if (is_named or _are_alike([column, clock])) and _offsets(clock, column).any():
            raise sample.source.refusal(
                f"the times in {quoted(column.name)} and {quoted(clock.name)} differ; "
                "put each beside its own channel, or name the one for all channels with --time"
            )


def _pairs(columns: list[Column], times: list[Column]) -> Pairs:
    """Each value with the time before it, or after it if the row ends in one. Empty unless they alternate."""
    places = [column.index for column in times]
    start = int(places[0] > 0 and words.names_counter(columns[0].name))
    end = len(columns) - (places[-1] < len(columns) - 2 and columns[-1].phrase in {"unnamed", *words.REMARKS})
    if places == list(range(start + 1, end, 2)) and places[-1] == end - 1:
        return [(columns[at], columns[at - 1]) for at in places]
    pairs = [(columns[at], each) for at, stop in pairwise([*places, end]) for each in columns[at + 1 : stop]]
    if places[0] != start or len({time for time, _ in pairs}) < len(times):
        return []
    return pairs if len(pairs) == len(times) or all(_is_measurement(value) for _, value in pairs) else []


def _is_measurement(column: Column) -> bool:
    is_other = words.names_label(column.name) or words.names_counter(column.name)
    return not (is_other or column.phrase in words.REMARKS or column.holds_names)


def _is_own_clock(clock: Column, column: Column) -> bool:
    """False of the end of each row's interval, and of a moment within it, such as that of a maximum."""
    if not len(offsets := _offsets(clock, column)):
        return False
    steps = np.abs(np.diff(_moments(clock)))
    is_shifted = np.ptp(offsets) == 0 and offsets[0] not in steps
    return bool(is_shifted or np.abs(offsets).max() > np.max(steps, initial=0, where=~np.isnan(steps)))


def _offsets(clock: Column, column: Column) -> np.ndarray:
    """How far a column's times lie from the clock's; empty unless they run on, and have no other role."""
    ours, theirs = _moments(clock), _moments(column)
    both = ~np.isnan(ours + theirs)
    if both.sum() < 3 or words.TIME_ROLES & (set(column.words) ^ set(clock.words)):
        return np.empty(0)
    ours, theirs = ours[both], theirs[both]
    down, up = sorted(np.count_nonzero(sign * np.diff(theirs) > 0) for sign in (-1, 1))
    return theirs - ours if 2 * up > np.count_nonzero(np.diff(ours)) and 8 * down <= up else np.empty(0)


def _moments(column: Column) -> np.ndarray:
    """Times as numbers, in whichever order of day and month reads more of them."""
    if column.time_kind != "dates":
        clock = Clock((0,), "daytime" if column.time_kind else "number", style=column.style)
        return clock.read({0: column.cells})
    readings = (Clock((0,), "dates", order=order).read({0: column.cells}) for order in ("dmy", "mdy"))
    time = min(readings, key=lambda each: is_missing(each).sum())
    return np.where(is_missing(time), np.nan, time // 1000)  # which floats hold exactly


def _counts_time(column: Column) -> bool:
    """True of rising numbers under a name such as `Time (ms)` or `X_Value`."""
    is_named = words.mentions_time(column.name) or words.names_axis(column.name)
    steps = np.diff(column.numbers if is_named and not column.time_kind else [])
    return len(steps) > 2 and bool((steps > 0).all())


def _are_alike(times: Sequence[Column]) -> bool:
    is_named = words.mentions_time(times[0].name) or words.names_axis(times[0].name)
    return is_named and len({column.phrase for column in times}) == 1


def _are_named_as_pairs(pairs: Pairs) -> bool:
    """True of `Time, Flow`, `Flow Time, Flow Value`, `time_flow, flow` or `Flow, Value` for every tag."""
    return (
        _are_alike([time for time, _ in pairs])
        or all(value.phrase in _NAMELESS for _, value in pairs)
        or all(time.phrase == "unnamed" or set(time.words) & set(value.words) for time, value in pairs)
    )
