"""A whole recording in memory, for methods that see a series at once."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, join
from tsad.io.opening import Data, open_recordings
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording


@dataclass(frozen=True)
class Table:
    """One recording in time order; a fleet's series follow one another."""

    name: str
    plan: ReadPlan
    values: np.ndarray
    """(rows, channels) float64, NaN where a value is missing or a row is inactive."""
    time: np.ndarray | None
    label: np.ndarray | None
    rows: np.ndarray
    chunks: list[Chunk]
    """Each one a whole stretch or inactive run, in the order of `values`."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.plan.channels

    @classmethod
    def of(cls, recording: Recording) -> "Table":
        """Read a recording to its end."""
        chunks = whole_stretches(_numbered_through(list(recording.chunks())))
        if not chunks:
            raise TsadError(f"{recording.name}: no rows lie between --from and --to; widen them")
        whole = join(chunks)
        whole.values[np.repeat([not chunk.active for chunk in chunks], list(map(len, chunks)))] = np.nan
        return cls(recording.name, recording.plan, whole.values, whole.time, whole.label, whole.rows, chunks)


def read_table(data: Data, options: ReadOptions) -> Table:
    """Read data that must be one recording, for a method that has no model."""
    options.refuse_inputs()
    recordings = open_recordings(data, options)
    if len(recordings) > 1:
        raise TsadError(
            f"{recordings[0].name} is one of {len(recordings):,} recordings, and only one can be used here; "
            "name one file, or join them with --continuous"
        )
    return Table.of(recordings[0])


def whole_stretches(chunks: Iterable[Chunk]) -> list[Chunk]:
    """Join chunks into stretches, series by series."""
    by_series: dict[str | None, list[list[Chunk]]] = {}
    for chunk in chunks:
        stretches = by_series.setdefault(chunk.series, [])
        if chunk.offset == 0:
            stretches.append([])
        stretches[-1].append(chunk)
    return [join(parts) for stretches in by_series.values() for parts in stretches]


def _numbered_through(chunks: list[Chunk]) -> list[Chunk]:
    """Count rows through all the files, since a stretch that spans two can name only one."""
    lengths = np.zeros(max((chunk.source for chunk in chunks), default=0) + 1, np.int64)
    for chunk in chunks:
        lengths[chunk.source] = max(lengths[chunk.source], chunk.rows.max() + 1)
    before = np.cumsum(lengths) - lengths
    return [replace(chunk, rows=chunk.rows + before[chunk.source], source=0) for chunk in chunks]
