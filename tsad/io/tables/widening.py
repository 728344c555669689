"""From the readings of a long table to rows with a column for each channel."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from tsad.io.condition import Condition
from tsad.io.notes import Tally
from tsad.io.rows import Rows, Spool, Stage, joined
from tsad.io.source import block_rows
from tsad.io.tables.long_tables import LongTable


def widened(
    parts: Iterable[Rows],
    tables: Sequence[LongTable],
    channels: int,
    sorter: Callable[[], Stage],
    tally: Tally,
) -> Iterator[Rows]:
    """Wide rows in time order, series by series. The readings wait on disk, as tags may come one by one."""
    places = {tag: place for table in tables for tag, place in table.places.items()}
    running = {table.running: table.condition for table in tables if table.running is not None}
    inputs = sorted({places[tag] for table in tables for tag in table.inputs})
    with Spool() as spool:
        sorters: dict[tuple[str | None, str], Stage] = defaultdict(sorter)
        waiting: dict[str | None, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for rows in parts:
            rows = rows if rows.untimed is None else rows[~rows.untimed]
            if len(rows) and rows.tag is not None and (rows.tag in places or rows.tag in running):
                waiting[rows.series][rows.tag] += map(spool.put, sorters[rows.series, rows.tag].push(rows))
        for (series, tag), stage in sorters.items():
            waiting[series][tag] += map(spool.put, stage.finish())
        sorters.clear()
        for streams in waiting.values():
            for readings in _in_step([map(spool.get, entries) for entries in streams.values()], channels):
                wide = _pivot(readings, places, channels, running)
                tally.readings += sum(map(len, readings))
                tally.fullest += max(map(len, readings))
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


def _pivot(
    readings: list[Rows], places: dict[str, int], channels: int, running: Mapping[str, Condition | None]
) -> Rows:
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
    values, place = np.full((count, channels), np.nan), np.zeros(count, np.int64)
    time = np.repeat(ranks, depth)
    label = None if first.label is None else np.zeros(count, bool)
    state = np.full(count, np.nan) if running or first.running is not None else None
    for rows, (moment, repeat) in zip(readings, positions, strict=True):
        at = starts[moment] + repeat
        place[at], time[at] = rows.place, rows.times
        if rows.tag in places:
            values[at, places[rows.tag]] = rows.values[:, 0]
        if label is not None:
            label[at] |= rows.label
        known = rows.values[:, 0] if rows.tag in running else rows.running
        if state is not None and known is not None:
            known = condition.of_numbers(known) if (condition := running.get(rows.tag or "")) else known
            state[at] = np.where(np.isnan(known), state[at], known != 0)
    return Rows(values, place, time, None, label, state, first.series)
