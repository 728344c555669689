"""Cutting one series' ordered rows into chunks, at long gaps, stops and the ends of files."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from tsad.io.chunk import Chunk
from tsad.io.notes import Tally
from tsad.io.rows import ROW_MASK, SOURCE_SHIFT, Rows

_DATES = np.dtype("datetime64[ns]")


class Cutter:
    """The last stage before scoring. It holds no row back."""

    def __init__(
        self,
        long_gap: float,
        seconds_per_unit: float,
        zone: str | None,
        numbering: Counter[int] | None,
        tally: Tally,
    ) -> None:
        """`long_gap` is in seconds. `numbering` counts each file's rows, if they are to be numbered anew."""
        self._long_gap, self._unit = long_gap / seconds_per_unit, seconds_per_unit
        self._zone, self._numbering, self._tally = zone, numbering, tally
        self._time: Any = None
        self._active: bool | None = None
        self._offset = self._stretches = 0

    def push(self, rows: Rows, most: int) -> Iterator[Chunk]:
        self._tally.rows += (count := len(rows))
        starts, ends_of_files = self._after_gaps(rows), []
        if self._active != _is_active(rows, 0):
            starts.add(0)
        if rows.running is not None:
            starts.update(_changes(rows.running))
        if count > 1 and rows.place.min() >> SOURCE_SHIFT != rows.place.max() >> SOURCE_SHIFT:
            ends_of_files = _changes(rows.place >> SOURCE_SHIFT)
        self._active = _is_active(rows, -1)
        for start, end in pairwise(sorted({0, *starts, *ends_of_files, count})):
            if start in starts:
                self._offset, self._stretches = 0, self._stretches + 1
            chunk, length = self._chunk(rows if end - start == count else rows[start:end]), end - start
            self._offset += length
            yield from [chunk] if length <= most else (chunk[at : at + most] for at in range(0, length, most))

    def finish(self) -> None:
        """Later rows start a new stretch."""
        self._active = None

    def state(self) -> dict[str, Any]:
        return {
            "time": self._time,
            "active": self._active,
            "offset": self._offset,
            "stretches": self._stretches,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._time, self._active = state["time"], state["active"]
        self._offset, self._stretches = state["offset"], state["stretches"]

    def _after_gaps(self, rows: Rows) -> set[int]:
        """The rows that follow a long gap."""
        if (time := rows.time) is None:
            return set()
        before, self._time = time.item(0) if self._time is None else self._time, time.item(-1)
        if len(time) == 1 and time.item() - before <= self._long_gap:
            return set()
        pauses = np.diff(time, prepend=before)
        if after_gaps := set(np.flatnonzero(pauses > self._long_gap).tolist()):
            self._tally.gaps += len(after_gaps)
            self._tally.longest_gap = max(self._tally.longest_gap, float(pauses.max()) * self._unit)
        return after_gaps

    def _chunk(self, rows: Rows) -> Chunk:
        chunk = chunk_of(rows, self._offset, self._zone, str(self._stretches))
        if self._numbering is None:
            return chunk
        first = self._numbering[chunk.source]
        self._numbering[chunk.source] += len(rows)
        return replace(chunk, rows=np.arange(first, first + len(rows)))


def chunk_of(rows: Rows, offset: int, zone: str | None, stretch: str = "") -> Chunk:
    """Marked rows that are all of one stretch and one file."""
    source, time = rows.place.item(0) >> SOURCE_SHIFT, rows.time
    numbers = rows.place & ROW_MASK if source else rows.place
    if time is not None and time.dtype.kind == "i":
        time = time.view(_DATES)
    active = _is_active(rows, 0)
    return Chunk(
        rows.values,
        numbers,
        offset,
        time,
        rows.label,
        rows.series,
        source,
        active,
        zone=zone,
        stretch=stretch,
        untimed=rows.untimed,
    )


def _changes(keys: np.ndarray) -> list[int]:
    return list((np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist())


def _is_active(rows: Rows, at: int) -> bool:
    return rows.running is None or bool(rows.running[at])
