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
        self._tally.rows += len(rows)
        starts = self._after_gap(rows)
        if rows.running is not None:
            starts[1:] |= rows.running[1:] != rows.running[:-1]
        starts[0] |= self._active != _is_active(rows, 0)
        self._active = _is_active(rows, -1)
        cuts = starts[1:]
        if rows.place.min() >> SOURCE_SHIFT != rows.place.max() >> SOURCE_SHIFT:
            cuts = cuts | (np.diff(rows.place >> SOURCE_SHIFT) != 0)
        for start, end in pairwise([0, *np.flatnonzero(cuts) + 1, len(rows)]):
            if starts[start]:
                self._offset, self._stretches = 0, self._stretches + 1
            chunk = self._chunk(rows if end - start == len(rows) else rows[start:end])
            self._offset += len(chunk)
            yield from (chunk[first : first + most] for first in range(0, len(chunk), most))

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

    def _after_gap(self, rows: Rows) -> np.ndarray:
        if rows.time is None:
            return np.zeros(len(rows), bool)
        pauses = np.empty_like(rows.time)
        pauses[0] = 0 if self._time is None else (rows.time[:1] - self._time)[0]
        np.subtract(rows.time[1:], rows.time[:-1], out=pauses[1:])
        self._time = rows.time[-1]
        after_gap = pauses > self._long_gap
        if after_gap.any():
            self._tally.gaps += int(after_gap.sum())
            self._tally.longest_gap = max(self._tally.longest_gap, float(pauses.max()) * self._unit)
        return after_gap

    def _chunk(self, rows: Rows) -> Chunk:
        chunk = chunk_of(rows, self._offset, self._zone, str(self._stretches))
        if self._numbering is None:
            return chunk
        first = self._numbering[chunk.source]
        self._numbering[chunk.source] += len(rows)
        return replace(chunk, rows=np.arange(first, first + len(rows)))


def chunk_of(rows: Rows, offset: int, zone: str | None, stretch: str = "") -> Chunk:
    """Marked rows that are all of one stretch and one file."""
    source, time = int(rows.place[0]) >> SOURCE_SHIFT, rows.time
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


def _is_active(rows: Rows, at: int) -> bool:
    return rows.running is None or bool(rows.running[at])
