"""Rows exported with fewer decimals than training had, where rounding swamps a near-constant channel."""

from typing import NamedTuple

import numpy as np

from tsad.preprocessing.channels import Channels, Role, Scaling

TOLERANCE = 1e-6
"""How near a multiple of its step a rounded value lies, in steps."""
_DECIMALS = range(1, 7)
_LEAST_STEP = 0.2  # in standard deviations: finer rounding is lost in a channel's own errors
_FINER = 9.9  # one decimal more
_MOST_CHANCE = 1.1e-4  # that the witnesses are all round by accident
_FEWEST_STEPS = 20  # from 0 to the channel's level


class CoarseStep(NamedTuple):
    """A decimal step, and for each channel the normal values that say nothing once rounded to it."""

    step: float
    low: np.ndarray
    """NaN for a channel that the step does not swamp."""
    high: np.ndarray
    witnesses: np.ndarray
    """True for the other channels that had finer values, and so show that a row was rounded."""


def coarse_steps(channels: Channels, scaling: Scaling) -> list[CoarseStep]:
    """One for each step that swamps any channel of a series.

    One round value may be a stuck sensor's. Only a row in which the witnesses are round too is the export's.
    """
    found, measured = [], np.array([role is Role.MEASURED for role in channels.roles.values()])
    for step in (10.0**-decimals for decimals in _DECIMALS):
        finer = measured & (scaling.resolution > 0) & (step >= _FINER * scaling.resolution)
        witnesses = finer & (step < _LEAST_STEP * scaling.spread)
        is_lost = finer & ~witnesses & (np.abs(scaling.centre) >= _FEWEST_STEPS * step)
        if is_lost.any() and np.prod(scaling.resolution[witnesses] / step) <= _MOST_CHANCE:
            low = np.where(is_lost, scaling.low - step / 2, np.nan)
            found.append(CoarseStep(step, low, scaling.high + step / 2, witnesses))
    return found


def without_rounded_away(values: np.ndarray, steps: list[CoarseStep]) -> np.ndarray:
    """The values, with NaN where a whole row is rounded and a swamped channel looks normal."""
    result = values
    for step, low, high, witnesses in steps:
        rows = np.flatnonzero(~_is_finer(values[:, witnesses.argmax()], step))
        unlike = _is_finer(values[rows], step) | (np.isnan(values[rows]) & witnesses)
        if len(rows := rows[~unlike.any(axis=1)]):
            result = values.copy() if result is values else result
            result[rows] = np.where((values[rows] >= low) & (values[rows] <= high), np.nan, result[rows])
    return result


def _is_finer(values: np.ndarray, step: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = values / step
        multiples -= np.rint(multiples)
        return np.abs(multiples, out=multiples) > TOLERANCE
