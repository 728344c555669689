"""Learning what a sound input can do, so that a frozen or impossible one is known."""

from collections.abc import Sequence

import numpy as np

from tsad.alarms.rules import InputBounds, InputRule
from tsad.io.chunk import Chunk
from tsad.preprocessing.channels import Channels, Role

_RANGES, _SIZES = 3, 2
"""A new load is no fault. An impossible one is beyond training by so many of its ranges, and of its sizes."""
_TIMES_USUAL_HOLD = 3
_SHORTEST_HOLD, _LONGEST_HOLD = 12, 1024
_LONGEST_BETWEEN = 96
"""An input that rests for a third as long, away from its ends, is a set-point and may rest for ever."""
_FEWEST_ROWS = 256


def input_rule(channels: Channels, stretches: Sequence[Chunk]) -> InputRule:
    bounds = {}
    for name, channel in zip(channels.named(Role.INPUT), channels.having(Role.INPUT), strict=True):
        values = np.concatenate(
            [np.r_[chunk.values[:, channel].clip(-1e150, 1e150), np.nan] for chunk in stretches]
        )
        if np.nanmax(values) > np.nanmin(values):
            bounds[name] = _bounds(values)
    return InputRule(bounds=bounds)


def _bounds(values: np.ndarray) -> InputBounds:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    room = max(_RANGES * (high - low), _SIZES * max(-low, high))
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    held, lengths = values[starts], np.diff(starts, append=len(values))
    is_known = ~np.isnan(held)
    is_between = is_known & (held > low) & (held < high)
    rows, at_ends = _too_long(lengths[is_between]), _too_long(lengths[is_known])
    is_measured = lengths[is_between].sum() < 2 * is_between.sum() and is_between.sum() >= _FEWEST_ROWS
    is_measured &= rows is not None and rows <= _LONGEST_BETWEEN
    return InputBounds(
        possible=(low - room, high + room),
        ends=(low, high),
        rows=rows if is_measured else None,
        rows_at_ends=at_ends if is_measured else None,
    )


def _too_long(holds: np.ndarray) -> int | None:
    """The two longest are passed over, since the sensor may have frozen in training too."""
    rows = max(_SHORTEST_HOLD, _TIMES_USUAL_HOLD * int(np.sort(np.r_[1, 1, 1, holds])[-3]))
    return rows if rows <= _LONGEST_HOLD else None
