"""The pieces in which a recording travels: read as a `Chunk`, returned as `Scored`."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


class Reason(IntEnum):
    """Why a row is flagged. `NOTICES` flag nothing. Saved files hold these numbers."""

    NONE = 0
    MISSING = 1
    SCORE = 2
    MEMBER = 3
    OUT_OF_RANGE = 4
    STUCK = 5
    CONSTANT_MOVED = 6
    UNKNOWN_STATE = 7
    LASTING = 8
    SILENT = 9
    SHIFT = 10
    TREND = 11
    LIMIT = 12
    INPUT = 13

    @property
    def word(self) -> str | None:
        """As results spell it."""
        return self.name.lower() if self else None


SLOW = (Reason.SHIFT, Reason.TREND)
"""The reasons that daily sums give. A row has `SHIFT` if only the baseline keeps it from alarming."""
NOTICES = (Reason.MISSING, Reason.SILENT, *SLOW)
"""The reasons of events that are no alarms. `SILENT` and `TREND` are never those of a row."""
UNDER_THRESHOLD = (Reason.MEMBER, Reason.LASTING)
"""The reasons of rows that the scores flag, though the threshold would not."""
OF_VALUES = (
    Reason.LIMIT,
    Reason.OUT_OF_RANGE,
    Reason.STUCK,
    Reason.CONSTANT_MOVED,
    Reason.UNKNOWN_STATE,
    Reason.INPUT,
)
"""Those that a rule on the values gives, from the least specific to the most."""


def is_alarm(reasons: np.ndarray) -> np.ndarray:
    """Which rows their reasons flag."""
    return (reasons > Reason.MISSING.value) & (reasons != Reason.SHIFT.value)


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows, in time order, of one stretch of one series.

    Chunks of different series may interleave. Within a series they come in time order, and an
    `offset` of 0 starts a new stretch.
    """

    values: np.ndarray
    """(rows, channels) float64, NaN where missing and never infinite."""
    rows: np.ndarray
    """Each row's 0-based number among the data rows of its source."""
    offset: int = 0
    """How many rows of this stretch came before."""
    time: np.ndarray | None = None
    """datetime64[ns] (UTC if the source has a zone), or float64 for a clock that is a plain number."""
    label: np.ndarray | None = None
    """True where a row is labelled anomalous."""
    series: str | None = None
    """The asset's name, in a fleet."""
    source: int = 0
    """Which of a recording's files the rows are from."""
    active: bool = True
    """False for stopped or excluded rows, which are neither trained on nor scored."""
    origin: int | None = None
    """For training rows, the first one's place in the sample, so that they are not matched to themselves."""
    zone: str | None = None
    """The source's time zone, if `time` is UTC."""
    stretch: str = ""
    """Tells it from the series' other stretches. In a job, all workers know it by this name."""
    untimed: np.ndarray | None = None
    """True of rows that had no time. They are blank, and `time` only keeps them behind the row before."""
    halo: tuple[int, int] = (0, 0)
    """In a scorer's span, how many of the first and of the last rows need no result."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> "Chunk":
        start = part.indices(len(self))[0]
        return Chunk(
            self.values[part],
            self.rows[part],
            self.offset + start,
            None if self.time is None else self.time[part],
            None if self.label is None else self.label[part],
            self.series,
            self.source,
            self.active,
            None if self.origin is None else self.origin + start,
            self.zone,
            self.stretch,
            None if self.untimed is None else self.untimed[part],
        )

    @property
    def mask(self) -> np.ndarray:
        """True where a value is present."""
        return ~np.isnan(self.values)


@dataclass(frozen=True)
class Scored:
    """A chunk with a result for each of its rows."""

    chunk: Chunk
    score: np.ndarray
    """Higher is more anomalous; NaN where a row cannot be scored."""
    anomaly: np.ndarray
    """True where a row is flagged."""
    top_channel: np.ndarray
    """The index of the channel most responsible, or -1."""
    shares: np.ndarray | None = None
    """(rows, channels): each channel's part of the score, at least in the rows that have a reason."""
    reason: np.ndarray | None = None
    """Each row's `Reason`, from a model that gives them."""
    details: np.ndarray | None = None
    """(rows, columns): further columns that were asked for."""
    expected: np.ndarray | None = None
    """(rows, channels): what training expects, in the channels' units; NaN where it expects nothing."""
    spread: np.ndarray | None = None
    """(rows, channels): the usual error of that."""
    unsettled: np.ndarray | None = None
    """The score against training alone, from a model that may have a baseline."""

    def reasons(self) -> np.ndarray:
        """Each row's `Reason`. Where none was given, it is the score."""
        return self.anomaly * np.int8(Reason.SCORE) if self.reason is None else self.reason

    def details_of(self, columns: int) -> np.ndarray:
        """The details, which are empty for rows that were not scored."""
        return np.full((len(self.score), columns), np.nan) if self.details is None else self.details

    def part(self, rows: slice, chunk: Chunk) -> "Scored":
        """The results for some of the rows, which are those of `chunk`."""
        arrays: list[Any] = [None if each is None else each[rows] for each in list(vars(self).values())[1:]]
        return Scored(chunk, *arrays)


def join(parts: Sequence[Chunk], halo: tuple[int, int] = (0, 0)) -> Chunk:
    """Consecutive chunks of one stretch, copied into one. It has the first one's `source`."""
    first = parts[0]
    return Chunk(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.rows for part in parts]),
        first.offset,
        None if first.time is None else np.concatenate([np.asarray(part.time) for part in parts]),
        None if first.label is None else np.concatenate([np.asarray(part.label) for part in parts]),
        first.series,
        first.source,
        first.active,
        first.origin,
        first.zone,
        first.stretch,
        untimed_rows(parts),
        halo,
    )


def untimed_rows(parts: Sequence[Chunk]) -> np.ndarray | None:
    """Which of the chunks' rows had no time; None if all had one."""
    if all(part.untimed is None for part in parts):
        return None
    masks = [np.zeros(len(part), bool) if part.untimed is None else part.untimed for part in parts]
    return np.concatenate(masks)


def places(chunk: Chunk) -> np.ndarray:
    """Where a chunk's rows lie, as the plain numbers that events and repairs hold."""
    if chunk.time is None:
        return chunk.rows
    return chunk.time.view(np.int64) if chunk.time.dtype.kind == "M" else chunk.time
