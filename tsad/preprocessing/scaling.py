"""Learning a `Preparation` from normal rows: each channel's role, and each series' scaling."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Literal, TypeAlias

import numpy as np

from tsad.errors import TsadError
from tsad.preprocessing.gaps import standardised_precision
from tsad.preprocessing.preparation import (
    STUCK_ROWS,
    Preparation,
    Role,
    Scaling,
    difference,
    is_held,
    is_still,
)

Choice: TypeAlias = Literal["auto"] | tuple[str, ...]
"""Channels picked by the data, or a list of names, patterns such as "*temp*", and "auto"."""

_BLOCKS = 16
_MAX_DEVIATION = (
    5  # in training ranges: a random walk takes some fifty times its training length to get this far
)
_MAX_TREND_DEVIATION = 20


def learn_preparation(
    channels: Sequence[str],
    stretches: Mapping[str, Sequence[np.ndarray]],
    *,
    context: Choice = "auto",
    differenced: Choice = "auto",
) -> Preparation:
    """The preparation for these raw stretches of each series."""
    roles = _roles(channels, stretches, context, differenced)
    preparation = Preparation(tuple(channels), roles, {}, np.empty(0))
    preparation = with_series(preparation, stretches)
    scaled = [preparation.scaled(rows, series) for series, each in stretches.items() for rows in each]
    return replace(preparation, precision=standardised_precision(np.concatenate(scaled)))


def with_series(preparation: Preparation, stretches: Mapping[str, Sequence[np.ndarray]]) -> Preparation:
    """The preparation with these series scaled, or scaled anew."""
    scalings = {series: _scaling(preparation, each) for series, each in stretches.items()}
    return replace(preparation, scalings=preparation.scalings | scalings)


def _scaling(preparation: Preparation, stretches: Sequence[np.ndarray]) -> Scaling:
    centre, spread = np.empty((2, len(preparation.channels)))
    max_deviation, restless = np.full_like(centre, np.inf), np.zeros(len(centre), bool)
    for channel, role in enumerate(preparation.roles):
        columns = [rows[:, channel].clip(-1e150, 1e150) for rows in stretches]  # their squares must be finite
        column = np.concatenate(columns)
        with _allowing_empty():
            low, high = np.nanmin(column), np.nanmax(column)
            if is_still(high - low, high):
                centre[channel], spread[channel] = np.nanmedian(column), 0
                continue
            centre[channel], spread[channel] = np.nanmean(column), np.nanstd(column)
            if role in (Role.MEASURED, Role.DIFFERENCED) and np.isfinite(column).sum() >= 8 * STUCK_ROWS:
                restless[channel] = not is_held(column, STUCK_ROWS // 4).any()
            if role is Role.DIFFERENCED:
                steps = [difference(each - centre[channel]) for each in columns]
                spread[channel] = np.sqrt(np.nanmean(np.concatenate(steps) ** 2)) or spread[channel]
                max_deviation[channel] = _max_deviation(column[~np.isnan(column)]) * (high - low)
    return Scaling(centre, spread, max_deviation, restless)


def _max_deviation(column: np.ndarray) -> float:
    """In training ranges. A meter that only counts one way will leave any range, and a trend a short one."""
    steps = np.diff(column)
    if min((steps > 0).mean(), (steps < 0).mean()) < 0.001:
        return np.inf
    return (
        _MAX_TREND_DEVIATION
        if abs(np.corrcoef(column, np.arange(len(column)))[0, 1]) > 0.8
        else _MAX_DEVIATION
    )


def _roles(
    channels: Sequence[str],
    stretches: Mapping[str, Sequence[np.ndarray]],
    context: Choice,
    differenced: Choice,
) -> tuple[Role, ...]:
    everything = [rows for each in stretches.values() for rows in each]
    zeros, ones, others = (np.zeros(len(channels), bool) for _ in range(3))
    for rows in everything:
        zeros |= (rows == 0).any(axis=0)
        ones |= (rows == 1).any(axis=0)
        others |= ((rows != 0) & (rows != 1) & ~np.isnan(rows)).any(axis=0)
    switches = _chosen(context, zeros & ones & ~others, channels, "context")
    if (switches & others).any():
        name = channels[int(np.argmax(switches & others))]
        raise TsadError(f"channel {name!r} holds more than 0 and 1; take it out of the recipe's context")
    idle = zeros & ~ones & ~others
    if not switches.any() or (switches | idle).all():  # with nothing else to judge, judge them
        switches, idle = np.zeros_like(switches), np.zeros_like(idle)
    wandering = np.mean([_wandering(each) for each in stretches.values()], axis=0) > 0.5
    wandering = _chosen(differenced, wandering, channels, "difference")
    choices = np.select([switches, idle, wandering], [0, 1, 2], 3)
    return tuple((Role.CONTEXT, Role.IDLE, Role.DIFFERENCED, Role.MEASURED)[choice] for choice in choices)


def _wandering(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Channels whose slow movement is most of their variance, and does not come back again and again.

    Over 16 blocks of time, von Neumann's ratio of the block means is about 2 for noise, 1.2 for three
    whole cycles, 0.3 for a random walk and near 0 for a trend.
    """
    result = np.zeros(stretches[0].shape[1], bool)
    if sum(map(len, stretches)) < 8 * _BLOCKS:
        return result
    for channel in range(len(result)):
        column = np.concatenate([rows[:, channel] for rows in stretches])
        column = column[~np.isnan(column)].clip(-1e150, 1e150)
        if len(column) >= 8 * _BLOCKS and not is_still(np.ptp(column), column[0]):
            means = np.array([block.mean() for block in np.array_split(column, _BLOCKS)])
            slow = means.var() > 0.5 * column.var()
            result[channel] = slow and np.mean(np.diff(means) ** 2) < 0.9 * means.var()
    return result


def _chosen(choice: Choice, found: np.ndarray, channels: Sequence[str], key: str) -> np.ndarray:
    """The channels that a choice means, given those that "auto" found."""
    chosen = np.zeros(len(channels), bool)
    for name in [choice] if isinstance(choice, str) else choice:
        if name == "auto":
            chosen |= found
        elif name in channels:
            chosen[channels.index(name)] = True
        elif "*" in name:
            chosen |= [fnmatchcase(channel.lower(), name.lower()) for channel in channels]
        else:
            raise TsadError(f"the recipe's {key} names {name!r}, which is not one of {', '.join(channels)}")
    return chosen


@contextmanager
def _allowing_empty() -> Iterator[None]:
    """The statistics of a dead channel are NaN, and that is what we want."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
