"""The counting loop of DASRS Rest. Each row waits for the one before, so it runs on the CPU alone."""

import math

import numpy as np

from tsad.kernels.threads import compiled

OUTER_LEVELS = 4
"""Levels on each side of the range. Each is four times as wide as the one before, and the last is endless."""

SEEN, RUN_LENGTH, RUN, RESTING = range(4)
"""The columns of `registers`: values so far, levels in the current run, its code, and the rest counter."""


def level_bits(theta: int) -> int:
    """The bits that one level takes in the code of a run."""
    return (theta + 2 * OUTER_LEVELS).bit_length()


@compiled()
def advance(
    values: np.ndarray,
    ranges: np.ndarray,
    registers: np.ndarray,
    counts: np.ndarray,
    theta: int,
    bits: int,
    run_size: int,
    rest: int,
    probation: int,
    score: np.ndarray,
    anomaly: np.ndarray,
    top_channel: np.ndarray,
) -> None:
    """Count (rows, channels) values into `registers` and `counts`, and fill in each row's result.

    A value that is not finite is passed over. A row takes its highest channel score, and a channel that
    raises an alarm is named before one that is still on probation.
    """
    mask = (1 << bits * run_size) - 1
    for row in range(len(values)):
        highest, top, alarm = -1.0, -1, False
        for channel in range(values.shape[1]):
            value = values[row, channel]
            if not math.isfinite(value):
                continue
            level = _level(value, ranges[channel, 0], ranges[channel, 1], theta)
            run = (registers[channel, RUN] << bits | level) & mask
            registers[channel, RUN] = run
            registers[channel, SEEN] += 1
            own = 0.0
            if registers[channel, RUN_LENGTH] < run_size - 1:
                registers[channel, RUN_LENGTH] += 1
            else:
                counts[channel, run] += 1
                own = 1.0 / counts[channel, run]
                if registers[channel, RESTING] > 0:
                    own /= registers[channel, RESTING]
                    registers[channel, RESTING] -= 1
                elif own == 1.0:
                    registers[channel, RESTING] = rest
            if own == 1.0 and not alarm and registers[channel, SEEN] > probation:
                highest, top, alarm = own, channel, True
            elif own > highest:
                highest, top = own, channel
        score[row] = highest if top >= 0 else np.nan
        anomaly[row] = alarm
        top_channel[row] = top if highest > 0 else -1


@compiled(inline="always")
def _level(value: float, low: float, high: float, theta: int) -> int:
    """The paper's level for a value in the range, counted from the lowest outer level."""
    position = 0.0 if value == low else theta * (value - low) / (high - low)
    if 0 <= position < theta + 1:
        return OUTER_LEVELS + int(position)
    beyond = -position if value < low else position - (theta + 1)
    outer, edge = 0, 2.0
    while outer < OUTER_LEVELS - 1 and not beyond < edge:
        outer, edge = outer + 1, 4 * edge + 2
    return OUTER_LEVELS - 1 - outer if value < low else OUTER_LEVELS + theta + 1 + outer
