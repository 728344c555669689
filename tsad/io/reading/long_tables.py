"""Long tables, which have a row for each reading: tag, time, value."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.options import ReadOptions
from tsad.io.output import unescape
from tsad.io.reading.clock import Clock, time_kind
from tsad.io.reading.notes import Tally, listed
from tsad.io.reading.numbers import NumberStyle
from tsad.io.reading.rows import Receipt, Rows, Spool, Stage, groups, joined, pushed
from tsad.io.reading.source import Block, Source, block_rows, check_width, is_text
from tsad.io.reading.words import (
    REMARKS,
    STATES,
    TAGS,
    VALUES,
    find_name,
    names_counter,
    names_label,
    phrase,
)

NO_TAG = "(no tag)"
_SEARCH_ROWS = 1_000_000


@dataclass(frozen=True)
class LongTable:
    tag: int
    value: int
    style: NumberStyle
    tags: dict[str, bool]
    """Every tag in order of appearance, and whether it has any number."""
    places: dict[str, int] = field(default_factory=dict)
    """The channel that each tag in use becomes."""
    inputs: tuple[str, ...] = ()
    """The tags whose text is a state."""
    running: str | None = None
    """The tag that says whether the machine runs."""


def find_long_table(
    source: Source,
    sample: Block,
    clock: Clock | None,
    styles: dict[int, NumberStyle],
    free: Sequence[int],
    options: ReadOptions,
) -> LongTable | None:
    """The table's tags, if the user, its column names or its repeating times say that it is long."""
    asked = options.tag
    if asked is not None and asked.lower() == "none" and find_name(asked, source.columns) is None:
        return None
    if asked is not None and clock is None:
        raise TsadError(f"{source.name}: --tag needs a time column to match readings by; name it with --time")
    if clock is None or len(free) < 2 or (asked is None and len(free) > 20):
        return None
    names = {index: phrase(source.columns[index]) for index in free}
    texts = [index for index in free if _holds_names(sample[index], styles[index])]
    tagged = [
        index for index in free if names[index] in TAGS and (index in texts or names[index].endswith("id"))
    ]
    if asked is not None:
        tagged = [source.find(asked, "--tag")]
    others = [index for index in free if index not in tagged and time_kind(sample[index]) is None]
    numeric = [
        index
        for index in others
        if index not in texts
        and not (names[index] in REMARKS or names_label(source.columns[index]))
        and not (source.named and names_counter(source.columns[index]))
    ]
    values = [index for index in others if names[index] in VALUES and names[index] != "result"]
    values = [index for index in values if index in numeric] or values
    if len(numeric) > 1 and asked is None and not (tagged and values):
        return None
    if len(values := values or numeric) != 1:
        if asked is not None:
            found = listed(source.columns[index] for index in values) or "none"
            raise TsadError(f"{source.name}: --tag needs one column of values, not {found}; use --ignore")
        return None
    candidates = [index for index in texts if index != values[0] and names[index] not in REMARKS]
    tagged = tagged or candidates
    is_plain = (
        len(tagged) == 1 and len(numeric) <= 1 and names[tagged[0]] in TAGS and names[values[0]] in VALUES
    )
    if asked is None and not is_plain:
        rest = [index for index in candidates if index not in tagged]
        tagged = _telling_rows_apart(source, clock, tagged) or _telling_rows_apart(source, clock, rest)
    if not tagged:
        return None
    style = replace(styles[values[0]], words={**STATES, **styles[values[0]].words})
    return LongTable(tagged[0], values[0], style, _all_tags(source, tagged[0], values[0], style))


def _holds_names(cells: pa.Array, style: NumberStyle) -> bool:
    return is_text(cells) and 2 * len(style.read(cells[:100])[1]) > len(cells[:100]) and not time_kind(cells)


def _telling_rows_apart(source: Source, clock: Clock, candidates: list[int]) -> list[int]:
    """The columns that tell apart rows whose times repeat, the most telling first."""
    if not candidates:
        return []
    blocks, rows = [], 0
    for block in source.scan(*clock.columns, *candidates):
        time = clock.read(block)
        blocks.append(pa.table({"time": time} | {str(at): block[at].cast(pa.string()) for at in candidates}))
        if (rows := rows + len(time)) > _SEARCH_ROWS:
            break
    table = pa.concat_tables(blocks)
    times = pc.count_distinct(table["time"]).as_py()
    pairs = {
        index: len(table.group_by(["time", str(index)], use_threads=False).aggregate([]))
        for index in candidates
        if pc.count_distinct(table[str(index)]).as_py() <= rows / 3
    }
    telling = [index for index, count in pairs.items() if count > 1.4 * times]
    named = [index for index in pairs if phrase(source.columns[index]) in TAGS and len(candidates) == 1]
    several = [index for index in named if pc.count_distinct(table[str(index)]).as_py() > 1]
    return sorted(telling, key=lambda index: -pairs[index]) or several


def _all_tags(source: Source, tag: int, value: int, style: NumberStyle) -> dict[str, bool]:
    tags: dict[str, bool] = {}
    for block in source.scan(tag, value):
        present = np.isfinite(style.read(block[value])[0])
        for name, at in groups(block[tag]):
            tags[unescape(name)] = tags.get(unescape(name), False) or bool(present[at].any())
        check_width(source.name, len(tags))
    if tags.pop("", False):
        tags[NO_TAG] = True
    return {name: has_numbers for name, has_numbers in tags.items() if name != source.columns[tag]}


def widened(
    parts: Iterable[Rows],
    tables: Sequence[LongTable],
    channels: int,
    sorter: Callable[[], Stage],
    tally: Tally,
) -> Iterator[Rows]:
    """Wide rows in time order, series by series. The readings wait on disk, as tags may come one by one."""
    places = {tag: place for table in tables for tag, place in table.places.items()}
    running = {table.running for table in tables} - {None}
    inputs = sorted({places[tag] for table in tables for tag in table.inputs})
    with closing(Spool()) as spool:
        waiting: dict[str | None, dict[str, list[Receipt]]] = {}
        sorters: dict[tuple[str | None, str], Stage] = {}
        for rows in parts:
            if rows.tag is not None and (rows.tag in places or rows.tag in running):
                receipts = waiting.setdefault(rows.series, {}).setdefault(rows.tag, [])
                stage = sorters.get((rows.series, rows.tag)) or sorters.setdefault(
                    (rows.series, rows.tag), sorter()
                )
                receipts += map(spool.put, pushed([stage], [rows]))
        for (series, tag), stage in sorters.items():
            waiting[series][tag] += map(spool.put, stage.finish())
        sorters.clear()
        for streams in waiting.values():
            for readings in _in_step([map(spool.get, receipts) for receipts in streams.values()], channels):
                wide = _pivot(readings, places, channels, running)
                tally.readings += sum(map(len, readings))
                tally.cells += len(wide) * len(streams)
                yield wide.but(inputs=inputs)


def _in_step(streams: list[Iterator[Rows]], channels: int) -> Iterator[list[Rows]]:
    """Pieces of sorted streams that cover the same time, with no time divided between two turns."""
    turn = max(2, block_rows(channels) // len(streams))
    held = {number: next(stream) for number, stream in enumerate(streams)}
    while held:
        limits = []
        for number, rows in held.items():
            while not (len(rows) > turn and rows.ranks[-1] > rows.ranks[turn - 1]):
                if (more := next(streams[number], None)) is None:
                    break
                rows = held[number] = joined([rows, more])
            if len(rows) > turn:
                limits.append(rows.ranks[turn - 1])
        cuts = {
            number: np.searchsorted(rows.ranks, min(limits), "right") if limits else len(rows)
            for number, rows in held.items()
        }
        yield [held[number][:cut] for number, cut in cuts.items() if cut]
        held = {number: held[number][cut:] for number, cut in cuts.items() if cut < len(held[number])}


def _pivot(readings: list[Rows], places: dict[str, int], channels: int, running: set[str | None]) -> Rows:
    """One row for each time; and where a tag has several readings at a time, one for each of those."""
    ranks = np.unique(np.concatenate([rows.ranks for rows in readings]))
    depth = np.zeros(len(ranks), np.int64)
    positions = []
    for rows in readings:
        moment = np.searchsorted(ranks, rows.ranks)
        repeat = np.arange(len(rows)) - np.searchsorted(moment, moment)
        np.maximum.at(depth, moment, repeat + 1)
        positions.append((moment, repeat))
    starts, count, first = np.cumsum(depth) - depth, int(depth.sum()), readings[0]
    values, place, time = (
        np.full((count, channels), np.nan),
        np.zeros(count, np.int64),
        np.repeat(ranks, depth),
    )
    label = None if first.label is None else np.zeros(count, bool)
    state = np.full(count, np.nan) if running or first.running is not None else None
    for rows, (moment, repeat) in zip(readings, positions, strict=True):
        at = starts[moment] + repeat
        place[at], time[at] = rows.place, rows.times
        if rows.tag in places:
            values[at, places[rows.tag]] = rows.values[:, 0]
        if label is not None:
            label[at] |= rows.label
        if (
            state is not None
            and (known := rows.values[:, 0] if rows.tag in running else rows.running) is not None
        ):
            state[at] = np.where(np.isnan(known), state[at], known != 0)
    return Rows(values, place, time, None, label, state, first.series)
