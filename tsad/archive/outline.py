"""What lets part of a recording be scored alone, with the scores that it has in the whole.

A row's score depends on its neighbours and on its offset in its stretch. One pass without scoring
finds both for each section: a file, or a range of rows of a large Parquet file.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.io.rows import ROW_MASK, SOURCE_SHIFT
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Held

_MOST_SECTIONS = 2048  # of one file
_ALL_ROWS = range(ROW_MASK)


class Misread(TsadError):
    """Part of a recording, read alone, is not what it was in the whole.

    The reader may carry a state further than any window reaches, such as whether the machine runs.
    """


class SeriesStart(NamedTuple):
    """Where a series' first row in a section lies."""

    seen: int
    """How many rows of the series came before."""
    stretch: str
    offset: int


@dataclass
class Section:
    number: int
    source: int
    rows: range
    needs: tuple[int, int]
    """The first and last section that its rows look back and ahead on."""
    warm_up: int
    """The first section within the model's warm-up before it, or else itself."""
    count: int = 0
    checksum: int = 0
    starts: dict[str | None, SeriesStart] = field(default_factory=dict)


@dataclass
class _Series:
    """How far a series has come."""

    seen: int = 0
    ends: dict[int, int] = field(default_factory=dict)
    """For each section that the stretch was lately in, the offset after its last row there."""
    latest: dict[int, float] = field(default_factory=dict)
    """For each section within the warm-up, when the series' last row there came."""


def outline(
    recording: Recording, names: Sequence[str], section_rows: int, model: FittedModel
) -> list[Section]:
    """The sections of a recording whose files have these names, in the order of files and rows."""
    sections: list[Section] = []
    firsts = []
    for source in range(len(recording.paths)):
        firsts.append(len(sections))
        for rows in _ranges(recording.seekable_rows(source), section_rows):
            number = len(sections)
            sections.append(Section(number, source, rows, (number, number), number))
    fleet: dict[str | None, _Series] = {}
    reach = model.warm_up + 1  # with a second or a row to spare
    for whole in named_chunks(recording, names):
        size = sections[firsts[whole.source]].rows.stop
        for chunk in _cut(whole, whole.rows // size):
            number = firsts[chunk.source] + int(chunk.rows[0]) // size
            section, series = sections[number], fleet.setdefault(chunk.series, _Series())
            if chunk.offset == 0:
                series.ends = {}
            section.starts.setdefault(chunk.series, SeriesStart(series.seen, chunk.stretch, chunk.offset))
            section.count += len(chunk)
            section.checksum += _checksum(chunk)
            if chunk.active:
                _link(sections, series.ends, number, chunk, model.look_back, model.look_ahead)
            if model.warm_up:
                first, last = moments(chunk, series.seen)
                series.latest = {at: end for at, end in series.latest.items() if first - end <= reach}
                section.warm_up = min([section.warm_up, *series.latest])
                series.latest[number] = last
            series.seen += len(chunk)
    if not recording.plan.own_rows:  # one row may then be made of readings from two files
        for earlier, later in pairwise(range(len(sections))):
            _widen(sections[earlier], later)
            _widen(sections[later], earlier)
    return sections


def named_chunks(recording: Recording, names: Sequence[str], rows: int = 65_536) -> Iterator[Chunk]:
    """A recording's chunks, each with the name of its stretch."""
    stretches: dict[str | None, str] = {}
    for chunk in recording.chunks(rows):
        if chunk.offset == 0:
            stretches[chunk.series] = stretch_name(chunk, recording.plan, names)
        yield replace(chunk, stretch=stretches[chunk.series])


def among_halo(
    wanted: Sequence[Section], warm_up: Sequence[Section], chunks: Iterable[Chunk], look_back: int
) -> Iterator[Held]:
    """The rows of consecutive sections and of those before them, with their true offsets, among their halo.

    `chunks` are a reading of what all those sections need, in which stretches start where the reading does.
    """
    starts: dict[str | None, SeriesStart] = {}
    for section in (*warm_up, *wanted):
        starts |= {series: min(each, starts.get(series, each)) for series, each in section.starts.items()}
    own, earlier = _Expected(wanted), _Expected(warm_up)
    mended: dict[str | None, tuple[str, int]] = {}
    for whole in chunks:
        if whole.offset == 0:
            mended.pop(whole.series, None)
        for chunk in _cut(whole, own.holds(whole) * 2 + earlier.holds(whole)):
            expected = next((each for each in (own, earlier) if each.holds(chunk[:1]).any()), None)
            if expected and (start := starts.pop(chunk.series, None)) and chunk.active:
                if start.offset != chunk.offset and not look_back < chunk.offset < start.offset:
                    raise Misread
                mended[chunk.series] = start.stretch, start.offset - chunk.offset
            stretch, shift = mended.get(chunk.series, (chunk.stretch, 0))
            chunk = replace(chunk, offset=chunk.offset + shift, stretch=stretch)
            if expected:
                expected.take(chunk)
            yield Held(chunk, expected is not own)
    if own.left or earlier.left:
        raise Misread


class _Expected:
    """The rows that the outline found in consecutive sections."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self.left = sum(each.count for each in sections)
        self._checksum = sum(each.checksum for each in sections)
        self._first = min((_place(each.source, each.rows[0]) for each in sections), default=0)
        self._last = max((_place(each.source, each.rows[-1]) for each in sections), default=-1)

    def holds(self, chunk: Chunk) -> np.ndarray:
        places = _place(chunk.source, chunk.rows)
        return (places >= self._first) & (places <= self._last)

    def take(self, chunk: Chunk) -> None:
        self.left -= len(chunk)
        self._checksum -= _checksum(chunk)
        if self.left < 0 or (self.left == 0 and self._checksum % 2**64):
            raise Misread


def moments(chunk: Chunk, seen: int) -> tuple[float, float]:
    """When a chunk begins and ends, in the unit of a warm-up. Its series has had `seen` rows before it."""
    if chunk.time is None:
        return seen, seen + len(chunk) - 1
    ends = chunk.time[[0, -1]]
    first, last = ends.view(np.int64) / 1e9 if ends.dtype.kind == "M" else ends
    return first, last


def _place(source: int, rows: Any) -> Any:
    return (source << SOURCE_SHIFT) + rows


def _ranges(rows: int | None, least: int) -> list[range]:
    if rows is None:
        return [_ALL_ROWS]
    size = max(least, -(-rows // _MOST_SECTIONS))
    return [range(start, start + size) for start in range(0, rows, size)]


def _cut(chunk: Chunk, kinds: np.ndarray) -> Iterator[Chunk]:
    """Cut a chunk wherever its rows' kind changes."""
    cuts = (np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist()
    return (chunk[start:end] for start, end in pairwise([0, *cuts, len(chunk)]))


def _link(
    sections: list[Section], ends: dict[int, int], number: int, chunk: Chunk, look_back: int, look_ahead: int
) -> None:
    """Make this section and those lately passed need each other, with a row to spare."""
    for other, end in list(ends.items()):
        between = chunk.offset - end
        if between <= look_back:
            _widen(sections[number], other)
        if between <= look_ahead:
            _widen(sections[other], number)
        if between > max(look_back, look_ahead):
            del ends[other]
    ends[number] = chunk.offset + len(chunk)


def _widen(section: Section, other: int) -> None:
    section.needs = min(section.needs[0], other), max(section.needs[1], other)


def stretch_name(first: Chunk, plan: ReadPlan, names: Sequence[str]) -> str:
    """The same however much of the recording is read, and whatever is appended to it."""
    numbered = plan.own_rows or first.time is None
    return f"{names[first.source]} {(first.rows if numbered else np.asarray(first.time))[0]}"


def _checksum(chunk: Chunk) -> int:
    """Of the rows' times and offsets. Modulo 2**64, it adds up alike wherever chunks are cut."""
    when = chunk.rows if chunk.time is None else chunk.time
    offsets = len(chunk) * (2 * chunk.offset + len(chunk) + 1) // 2 if chunk.active else 0
    return int(when.view(np.uint64).sum()) + offsets
