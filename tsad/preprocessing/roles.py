"""Telling what kind each channel is, from its training values and the recipe."""

import math
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Literal, TypeAlias

import numpy as np

from tsad.errors import TsadError
from tsad.io.states import is_state
from tsad.preprocessing.channels import LONGEST_HOLD, MOST_STATES, Channels, Role
from tsad.preprocessing.preparation import is_still
from tsad.schema import Schema

Choice: TypeAlias = Literal["auto"] | tuple[str, ...]
"""Channels picked by the data, or a list of names, patterns such as "*temp*", and "auto"."""

_BLOCKS = 16
_FEWEST_STEPS = 64  # to tell a counter from a trend
_FEWEST_GAPS = 8  # to tell a channel's habit from its outages
_ANGLE_WORDS = re.compile(r"direction|heading|azimuth|(?<![a-z])(dir|wdir|wd|yaw)(?![a-z])")


class Kinds(Schema):
    """The keys of a recipe's `[data]` that say which channels are of which kind."""

    context: Choice = "auto"
    difference: Choice = "auto"
    angles: Choice = "auto"
    counters: Choice = "auto"
    held: Choice = "auto"


def learn_channels(
    names: Sequence[str], stretches: Mapping[str, Sequence[np.ndarray]], kinds: Kinds, inputs: Sequence[str]
) -> Channels:
    """From the raw stretches of each series, and the names of the user's inputs."""
    everything = [rows for each in stretches.values() for rows in each]
    given = np.isin(names, inputs)
    if given.all():
        raise TsadError("every channel is an input, so nothing is left to score; name fewer with --inputs")
    zeros, ones, others, wraps, counts = (np.zeros(len(names), bool) for _ in range(5))
    turns, states = np.zeros(len(names)), {}
    for channel, name in enumerate(names):
        columns = [rows[:, channel] for rows in everything]
        values, steps = _present(np.concatenate(columns)), _pairs(columns)
        zeros[channel], ones[channel] = (values == 0).any(), (values == 1).any()
        others[channel] = ((values != 0) & (values != 1)).any()
        turns[channel] = 2 * math.pi if np.abs(values).max(initial=0) <= 2 * math.pi + 0.01 else 360
        wraps[channel] = _is_angle(name, values, *steps, turns[channel])
        counts[channel] = _is_counter(*steps)
        if given[channel] and (is_state(values).any() or (not others[channel] and np.ptp(values) > 0)):
            states[name] = _states(name, values)

    switches = _chosen(kinds.context, zeros & ones & ~others, names, "context") & ~given
    if (switches & others).any():
        name = names[int(np.argmax(switches & others))]
        raise TsadError(f"channel {name!r} holds more than 0 and 1; take it out of the recipe's context")
    idle = zeros & ~ones & ~others & ~given
    if not switches.any() or (switches | idle | given).all():  # with nothing else to score, score them
        switches, idle = np.zeros_like(switches), np.zeros_like(idle)
    wandering = np.mean([_wandering(each) for each in stretches.values()], axis=0) > 0.5
    by_precedence = {
        Role.STATE: np.isin(names, list(states)),
        Role.INPUT: given,
        Role.CONTEXT: switches,
        Role.IDLE: idle,
        Role.ANGLE: _chosen(kinds.angles, wraps, names, "angles"),
        Role.COUNTER: _chosen(kinds.counters, counts, names, "counters"),
        Role.DIFFERENCED: _chosen(kinds.difference, wandering, names, "difference"),
    }
    roles = {
        name: next((role for role, has in by_precedence.items() if has[channel]), Role.MEASURED)
        for channel, name in enumerate(names)
    }
    angles = {name: turn for name, turn in zip(names, turns, strict=True) if roles[name] is Role.ANGLE}
    holds = np.array([_hold([rows[:, channel] for rows in everything]) for channel in range(len(names))])
    is_held = _chosen(kinds.held, holds > 0, names, "held")
    held = {
        name: int(rows) or LONGEST_HOLD
        for name, rows, chosen in zip(names, holds, is_held, strict=True)
        if chosen
    }
    return Channels(roles=roles, states=states, turns=angles, held=held)


def _hold(columns: Sequence[np.ndarray]) -> int:
    """For a channel that is mostly blank between its readings, well over their usual distance; or else 0."""
    distances = np.concatenate([np.diff(np.flatnonzero(~np.isnan(column))) for column in columns])
    gaps = distances[distances > 1]
    if (
        len(gaps) < _FEWEST_GAPS
        or np.median(gaps) * len(gaps) < distances.sum() / 3
        or distances.mean() < 1.9
    ):
        return 0
    return int(min(4 * np.quantile(gaps, 0.95), LONGEST_HOLD))


def _present(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)].clip(-1e150, 1e150)  # their squares must be finite


def _pairs(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each value that has one before it in its stretch, and that one."""
    present = [_present(column) for column in columns]
    return np.concatenate([each[1:] for each in present]), np.concatenate([each[:-1] for each in present])


def _states(name: str, values: np.ndarray) -> tuple[float, ...]:
    if len(seen := np.unique(values)) > MOST_STATES:
        raise TsadError(
            f"input {name!r} holds {len(seen):,} different texts, and a state may have {MOST_STATES}; "
            "take it out of --inputs"
        )
    return tuple(seen.tolist())


def _is_angle(name: str, values: np.ndarray, now: np.ndarray, before: np.ndarray, turn: float) -> bool:
    """It stays within one turn, and either its name says so or it was seen to wrap both ways."""
    if not len(now) or not 0 < np.ptp(values) <= turn + 0.01 or values.min() < -turn / 2 - 0.01:
        return False
    steps = (now - before) / turn
    if _ANGLE_WORDS.search(name.lower()):
        return bool((values != values.round()).any()) or turn == 360
    wraps = min((steps > 0.95).sum(), (steps < -0.95).sum())
    return bool(
        wraps >= 2
        and np.median(np.minimum(np.abs(steps), 1 - np.abs(steps))) < 0.05
        and len(np.unique(values)) > 32
        and np.ptp(values) > 0.98 * turn
    )


def _is_counter(now: np.ndarray, before: np.ndarray) -> bool:
    """It only rises, but for rare restarts; and unlike a line drawn between two samples, it is a count."""
    restarts = (now < before / 2) & (now < before)
    steps = (now - before)[~restarts]
    if len(steps) < _FEWEST_STEPS or restarts.mean() > 0.01 or before.min() < 0 or steps.min() < 0:
        return False
    if (steps > 0).mean() < 0.2:
        return False
    uneven = np.median(np.abs(np.diff(steps))) > 0.01 * steps.mean() or (steps == 0).mean() > 0.2
    return bool(steps.sum() > 0.05 * now.max() or (uneven and len(np.unique(steps)) > 8))


def _wandering(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Channels whose slow movement is most of their variance, and does not come back again and again.

    Over 16 blocks of time, von Neumann's ratio of the block means is about 2 for noise, 1.2 for three
    whole cycles, 0.3 for a random walk and near 0 for a trend.
    """
    result = np.zeros(stretches[0].shape[1], bool)
    for channel in range(len(result)):
        column = _present(np.concatenate([rows[:, channel] for rows in stretches]))
        if len(column) >= 8 * _BLOCKS and not is_still(np.ptp(column), column[0]):
            means = np.array([block.mean() for block in np.array_split(column, _BLOCKS)])
            slow = means.var() > 0.5 * column.var()
            result[channel] = slow and np.mean(np.diff(means) ** 2) < 0.9 * means.var()
    return result


def _chosen(choice: Choice, found: np.ndarray, names: Sequence[str], key: str) -> np.ndarray:
    """The channels that a choice means, given those that "auto" found."""
    chosen = np.zeros(len(names), bool)
    for name in [choice] if isinstance(choice, str) else choice:
        if name == "auto":
            chosen |= found
        elif name in names:
            chosen[names.index(name)] = True
        elif "*" in name:
            chosen |= [fnmatchcase(channel.lower(), name.lower()) for channel in names]
        else:
            raise TsadError(f"the recipe's {key} names {name!r}, which is not one of {', '.join(names)}")
    return chosen
