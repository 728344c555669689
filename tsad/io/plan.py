"""What a reader understood of a recording before reading it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class ReadPlan:
    """The layout of one recording, fixed from its first rows."""

    channels: tuple[str, ...]
    time_column: str | None = None
    """The column's name; a date column and a time column are joined by a comma."""
    clock: Literal["dates", "number"] | None = None
    """Whether `Chunk.time` holds datetimes or plain numbers, if anything."""
    step: float | None = None
    """Seconds from one row to the next, or the clock's own units if it is a plain number."""
    max_gap: float | None = None
    """The longest pause within a stretch, in seconds for dates and else as `Chunk.time` counts."""
    zone: str | None = None
    """The zone in which to show times. If there is one, `Chunk.time` is UTC."""
    fleet: bool = False
    series: str | None = None
    """What tells a fleet's assets apart, given or worked out, as --series takes it."""
    labelled: bool = False
    named: bool = True
    """False if the source has no column names, so that the channels were numbered."""
    own_rows: bool = True
    """False if rows were resampled or gathered from a long table, and so are numbered anew."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each unused column is no channel."""
    dialect: dict[str, str] = field(default_factory=dict)
    """How the file is written, for people to read."""
    inputs: tuple[str, ...] = ()
    """Those of the channels that `--inputs` names, as `channels` spells them. They may hold state codes."""
    date_order: str | None = None
    """The order in which dates were read, given or inferred, if it makes a difference to them."""
    units: dict[str, str] = field(default_factory=dict)
    """The unit that stood after a channel's numbers, or in a row of units below its name."""

    def local_times(self, time: np.ndarray) -> pd.Index:
        """A chunk's times as its user would write them."""
        if self.zone is None or self.clock != "dates":
            return pd.Index(time)
        return pd.DatetimeIndex(time).tz_localize("UTC").tz_convert(self.zone)
