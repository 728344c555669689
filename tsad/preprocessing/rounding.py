"""Rows exported with fewer decimals than training had, where rounding swamps a near-constant channel."""

from typing import NamedTuple

import numpy as np

from tsad.preprocessing.channels import Channels, Role, Scaling

TOLERANCE = 1e-6
"""How near a multiple of its step a rounded value lies, in steps."""
_DECIMALS = range(1, 7)
_LEAST_STEP = 0.2  # in standard deviations: finer rounding is lost in a channel's own errors
_FINER = 9.9  # training's resolution must be this many times finer, so that a round row is no accident
_FEWEST_STEPS = 20  # from 0 to the channel's level


class Swamping(NamedTuple):
    """A decimal step, and for each channel the normal values that say nothing once rounded to it."""

    step: float
    low: np.ndarray
    """NaN for a channel that the step does not swamp."""
    high: np.ndarray


def swampings(channels: Channels, scaling: Scaling) -> list[Swamping]:
    """One for each step that swamps any channel of a series."""
    if (
        len(channels.scored) < 2
    ):  # one round value may be a stuck sensor's; a row of them is the export's doing
        return []
    found, measured = [], np.array([role is Role.MEASURED for role in channels.roles.values()])
    for step in (10.0**-decimals for decimals in _DECIMALS):
        swamped = measured & (scaling.resolution > 0) & (step >= _FINER * scaling.resolution)
        swamped &= (step >= _LEAST_STEP * scaling.spread) & (np.abs(scaling.centre) >= _FEWEST_STEPS * step)
        if swamped.any():
            found.append(
                Swamping(step, np.where(swamped, scaling.low - step / 2, np.nan), scaling.high + step / 2)
            )
    return found


def without_swamped(values: np.ndarray, steps: list[Swamping]) -> np.ndarray:
    """The values, with NaN where a whole row is rounded and a swamped channel looks normal."""
    result = values
    for step, low, high in steps:
        rows = np.flatnonzero(~_is_finer(values[:, np.nanargmax(low)], step))
        if len(rows := rows[~_is_finer(values[rows], step).any(axis=1)]):
            result = values.copy() if result is values else result
            result[rows] = np.where((values[rows] >= low) & (values[rows] <= high), np.nan, result[rows])
    return result


def _is_finer(values: np.ndarray, step: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = values / step
        return np.abs(multiples - np.rint(multiples)) > TOLERANCE
