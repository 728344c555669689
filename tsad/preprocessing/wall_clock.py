"""The time on the wall, which people and their machines keep to when the clocks change."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from tsad.io.chunk import Chunk

_YEARS = ("1970", "2100")  # before and after these, the clocks stand as they did then
_TIMES_OF_DAY = np.arange(1, 97) * np.timedelta64(15, "m")


def wall_time(chunk: Chunk, zone: str | None) -> np.ndarray | None:
    """A chunk's times in that zone, or else in its own. Times with no zone are on the wall already."""
    if chunk.time is None or chunk.zone is None:
        return chunk.time
    changes, offsets = clock_changes(zone or chunk.zone)
    return np.asarray(chunk.time + offsets[changes.searchsorted(chunk.time, "right")])


@lru_cache(maxsize=16)
def clock_changes(zone: str) -> tuple[np.ndarray, np.ndarray]:
    """When a zone's clocks change, in UTC; and how far ahead they are at first, and after each change."""
    days = np.arange(*_YEARS, dtype="datetime64[D]").astype("datetime64[ns]")
    eves = days[:-1][np.diff(_offsets(days, zone)) != np.timedelta64(0)]
    moments = np.r_[days[:1], (eves[:, None] + _TIMES_OF_DAY).ravel()]
    offsets = _offsets(moments, zone)
    is_new = np.diff(offsets) != np.timedelta64(0)
    return moments[1:][is_new], offsets[np.r_[True, is_new]]


def is_bare_offset(zone: str) -> bool:
    """True of "+01:00" and "UTC", which do not say whether the clocks change where the data is from."""
    return zone.upper().startswith(("+", "-", "UTC", "GMT", "ETC/"))


def best_zone(zones: Iterable[str | None]) -> str | None:
    """The first that is a place's, or else the first."""
    return min(dict.fromkeys(filter(None, zones)), key=is_bare_offset, default=None)


def _offsets(moments: np.ndarray, zone: str) -> np.ndarray:
    return np.asarray(pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).tz_localize(None)) - moments
