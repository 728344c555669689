"""The first half of the pipeline: each series' rows are ordered, marked, resampled and cut into chunks."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from tsad.io.chunk import Chunk
from tsad.io.notes import Tally
from tsad.io.rows import Rows, Stage, pushed
from tsad.io.stages.live_order import LiveSorter
from tsad.io.stages.order import Sorter
from tsad.io.stages.resample import Resampler
from tsad.io.stages.stretches import Cutter
from tsad.io.time.periods import Calendar, Marker


class Timing(NamedTuple):
    """How a recording's rows are cut into stretches. Lengths are in seconds."""

    long_gap: float
    unit: float
    """Of the clock."""
    grid: float | None
    calendar: Calendar
    zone: str | None
    """As chunks have it. Seconds since 1970 are UTC, though they are shown without a zone."""


class _Stages(NamedTuple):
    """Those of one series."""

    sorter: Sorter | None
    marker: Marker
    resampler: Resampler | None
    cutter: Cutter


@dataclass
class Chunker:
    """Files and streams differ only in their sorter: a file's can wait much longer for a late row."""

    timing: Timing
    sorter: Callable[[], Sorter] | None
    """Makes one for each series. None if the rows are in order."""
    name: str
    tally: Tally
    most_rows: int = 1 << 62
    """In a chunk."""
    numbering: Counter[int] | None = None
    """Counts each file's rows, if they are to be numbered anew."""

    def __post_init__(self) -> None:
        self._fleet: dict[str | None, _Stages] = {}

    def push(self, rows: Rows) -> Iterator[Chunk]:
        stages = self._stages(rows.series)
        for ordered in [rows] if stages.sorter is None else stages.sorter.push(rows):
            if ordered.set_back:
                yield from self._chunks(stages, [], finish=True)
                stages.cutter.finish()
            yield from self._chunks(stages, [ordered])

    def release(self, series: str | None, until: float) -> Iterator[Chunk]:
        """What a stream holds of a series up to a time. Should the series go on, so does its stretch."""
        stages = self._stages(series)
        assert isinstance(stages.sorter, LiveSorter)
        return self._chunks(stages, stages.sorter.finish(until), finish=True)

    @property
    def waiting(self) -> int:
        """How many rows wait for late ones."""
        return sum(stages.sorter.waiting for stages in self._fleet.values() if stages.sorter)

    def finish(self) -> Iterator[Chunk]:
        """All that is held. Later rows are like the first of a recording."""
        for stages in self._fleet.values():
            yield from self._chunks(stages, stages.sorter.finish() if stages.sorter else [], finish=True)
        self._fleet = {}

    def state(self) -> list[Any]:
        return [
            [series, {name: stage.state() for name, stage in stages._asdict().items() if stage is not None}]
            for series, stages in self._fleet.items()
        ]

    def restore(self, state: list[Any]) -> None:
        for series, saved in state:
            for name, stage in self._stages(series)._asdict().items():
                if stage is not None and name in saved:
                    stage.restore(saved[name])

    def _stages(self, series: str | None) -> _Stages:
        if series not in self._fleet:
            long_gap, unit, grid, calendar, zone = self.timing
            self._fleet[series] = _Stages(
                None if self.sorter is None else self.sorter(),
                Marker(calendar),
                Resampler(grid / unit, long_gap / unit, self.name) if grid else None,
                Cutter(long_gap, unit, zone, self.numbering, self.tally),
            )
        return self._fleet[series]

    def _chunks(self, stages: _Stages, ordered: list[Rows], finish: bool = False) -> Iterator[Chunk]:
        between: list[Stage] = [stages.marker, stages.resampler] if stages.resampler else [stages.marker]
        for rows in pushed(between, ordered, finish):
            yield from stages.cutter.push(rows, self.most_rows)
