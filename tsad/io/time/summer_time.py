"""Naming the zone of times whose offsets from UTC change with the seasons."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsad.io.source import Source, is_text
from tsad.io.time.clock import Clock
from tsad.io.time.dates import NAT, Stamps

_ZONES = [f"Europe/{city}" for city in ("London", "Berlin", "Helsinki")]
_ZONES += [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage")]
_ZONES += ["America/Halifax", "America/St_Johns", "America/Santiago", "Asia/Jerusalem", "Atlantic/Azores"]
_ZONES += ["Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"]
"""Each stands for all whose clocks agree with it."""
_TIMES_A_BLOCK = 200


def zone_shown_by(tables: Iterable[tuple[Source, Clock]]) -> str | None:
    """The zone that has all the offsets that are written, if there is more than one."""
    moments, offsets = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for source, clock in tables:
        for block in source.scan(*clock.columns):
            few = {at: cells[:: 1 + len(cells) // _TIMES_A_BLOCK] for at, cells in block.items()}
            if not is_text(text := clock.dates(few)):
                break
            time, offset = clock.read(few), Stamps.of(text).offset
            is_known = (time != NAT) & (offset != NAT)
            moments.append(time[is_known])
            offsets.append(offset[is_known])
    utc, ahead = pd.DatetimeIndex(np.concatenate(moments)), np.concatenate(offsets)
    for zone in _ZONES if len(np.unique(ahead)) > 1 else ():
        wall = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        if np.array_equal((wall - utc).to_numpy().view(np.int64), ahead):
            return zone
    return None
