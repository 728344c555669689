"""What lets part of a recording be scored alone, with the scores that it has in the whole.

A row's score depends on its neighbours and on its offset in its stretch. One pass without scoring
finds both for each section: a file, or a range of rows of a large Parquet file.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording

_MOST_SECTIONS = 2048  # of one file
_ALL_ROWS = range(1 << 62)


class Misread(TsadError):
    """Part of a recording, read alone, is not what it was in the whole.

    The reader may carry a state further than any window reaches, such as whether the machine runs.
    """


class Anchor(NamedTuple):
    """Where a series' first row in a section lies."""

    seen: int
    """How many rows of the series came before."""
    stretch: str
    offset: int


@dataclass
class Section:
    source: int
    rows: range
    needs: tuple[int, int]
    """The first and last section that its scores depend on."""
    count: int = 0
    checksum: int = 0
    anchors: dict[str | None, Anchor] = field(default_factory=dict)


@dataclass
class _Line:
    """How far a series has come."""

    seen: int = 0
    stretch: str = ""
    ends: dict[int, int] = field(default_factory=dict)
    """For each section that the stretch was lately in, the offset after its last row there."""


class Piece(NamedTuple):
    """Rows on their way to the scorer."""

    chunk: Chunk
    stretch: str
    halo: bool


def outline(
    recording: Recording, names: Sequence[str], section_rows: int, look_back: int, look_ahead: int
) -> list[Section]:
    """The sections of a recording whose files have these names, in the order of files and rows."""
    sections: list[Section] = []
    firsts = []
    for source in range(len(recording.paths)):
        firsts.append(len(sections))
        for rows in _ranges(recording.seekable_rows(source), section_rows):
            sections.append(Section(source, rows, (len(sections), len(sections))))
    lines: dict[str | None, _Line] = {}
    for whole in recording.chunks():
        size = sections[firsts[whole.source]].rows.stop
        for chunk in _cut(whole, whole.rows // size):
            number = firsts[chunk.source] + int(chunk.rows[0]) // size
            section, line = sections[number], lines.setdefault(chunk.series, _Line())
            if chunk.offset == 0:
                line.stretch, line.ends = stretch_name(chunk, recording.plan, names), {}
            section.anchors.setdefault(chunk.series, Anchor(line.seen, line.stretch, chunk.offset))
            section.count += len(chunk)
            section.checksum += _checksum(chunk)
            line.seen += len(chunk)
            if chunk.active:
                _link(sections, line.ends, number, chunk, look_back, look_ahead)
    if not recording.plan.own_rows:  # one row may then be made of readings from two files
        for earlier, later in pairwise(range(len(sections))):
            _widen(sections[earlier], later)
            _widen(sections[later], earlier)
    return sections


def all_pieces(recording: Recording, names: Sequence[str], rows: int) -> Iterator[Piece]:
    """A whole recording, which needs no outline."""
    stretches: dict[str | None, str] = {}
    for chunk in recording.chunks(rows):
        if chunk.offset == 0:
            stretches[chunk.series] = stretch_name(chunk, recording.plan, names)
        yield Piece(chunk, stretches[chunk.series], False)


def pieces_of(sections: Sequence[Section], pieces: Iterable[Piece], look_back: int) -> Iterator[Piece]:
    """Consecutive sections with their true offsets, among their halo, from a reading of their needs."""
    anchors: dict[str | None, Anchor] = {}
    for section in sections:
        anchors |= {series: min(each, anchors.get(series, each)) for series, each in section.anchors.items()}
    sources, rows = range(sections[0].source, sections[-1].source + 1), sections[0].rows
    rows = range(rows.start, sections[-1].rows.stop) if len(sources) == 1 else _ALL_ROWS
    left, checksum = sum(each.count for each in sections), sum(each.checksum for each in sections)
    mended: dict[str | None, tuple[str, int]] = {}
    for whole, stretch, _ in pieces:
        if whole.offset == 0:
            mended.pop(whole.series, None)
        for chunk in _cut(whole, (whole.rows >= rows.start) & (whole.rows < rows.stop)):
            if chunk.source not in sources or int(chunk.rows[0]) not in rows:
                yield Piece(chunk, stretch, True)
                continue
            if (anchor := anchors.pop(chunk.series, None)) and chunk.active:
                if anchor.offset != chunk.offset and not look_back < chunk.offset < anchor.offset:
                    raise Misread
                mended[chunk.series] = anchor.stretch, anchor.offset - chunk.offset
            name, shift = mended.get(chunk.series, (stretch, 0))
            chunk = replace(chunk, offset=chunk.offset + shift)
            left, checksum = left - len(chunk), checksum - _checksum(chunk)
            if left < 0 or (left == 0 and checksum % 2**64):
                raise Misread
            yield Piece(chunk, name, False)
    if left:
        raise Misread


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
