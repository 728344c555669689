"""Turning raw rows into what members see, by statistics frozen in training."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from tsad.preprocessing.gaps import LONGEST_BRIDGE, bridge, fill_from_others

LIMIT = 1e4
"""Prepared values are clipped here, where float32 still squares and sums them safely."""
_MOVED = 10.0  # what any move of a constant channel counts as, in standard deviations
STUCK_ROWS = 32
_HELD_ROWS = 8  # a command is a pulse; one that stays on this long is a change of state
_ALARM, _HINT = 1.05, 0.5  # the least score of a row that breaks a rule, or bends one, in thresholds


class Role(StrEnum):
    """What a channel is to the model."""

    MEASURED = "measured"
    DIFFERENCED = "differenced"
    """It wandered in training, so its steps are judged and not its level."""
    CONTEXT = "context"
    """An on/off channel. It may explain the others, and is not judged itself."""
    IDLE = "idle"
    """Always 0 in training, beside on/off channels: a command that was never sent."""


@dataclass(frozen=True)
class Scaling:
    """One series' centre and spread for each channel. A constant channel has spread 0, a dead one NaN."""

    centre: np.ndarray
    spread: np.ndarray
    max_deviation: np.ndarray
    """How far from its centre a differenced channel may stray; infinite for the others."""
    restless: np.ndarray
    """True for a channel that never kept one value for long, and so is stuck if it does."""


@dataclass(frozen=True)
class Prepared:
    """The arrays of a member's `Span`, and what the rules on single channels found."""

    values: np.ndarray
    mask: np.ndarray
    context: np.ndarray
    lost: np.ndarray | None
    breaches: np.ndarray | None
    """(rows, all channels): the least score, in thresholds, that each channel's value calls for."""


@dataclass(frozen=True)
class Preparation:
    """Each channel's role, and each series' scaling. Outside a fleet the only series is named ""."""

    channels: tuple[str, ...]
    roles: tuple[Role, ...]
    scalings: dict[str, Scaling]
    precision: np.ndarray
    """Of the judged channels, to fill one that is missing from the others."""

    def having(self, *roles: Role) -> np.ndarray:
        """The indexes of the channels with any of these roles."""
        return np.flatnonzero([role in roles for role in self.roles])

    @cached_property
    def judged(self) -> np.ndarray:
        """The channels that members score."""
        return self.having(Role.MEASURED, Role.DIFFERENCED)

    @property
    def look_back(self) -> int:
        return LONGEST_BRIDGE + STUCK_ROWS

    @property
    def look_ahead(self) -> int:
        return LONGEST_BRIDGE

    def apply(self, raw: np.ndarray, series: str) -> Prepared:
        """Prepare consecutive rows of one stretch."""
        present = ~np.isnan(raw)
        whole = present.all() and not np.isnan(self.scalings[series].spread).any()
        values, mask, lost = self.scaled(raw, series), self._judged_of(present), None
        breaches = self._breaches(raw, values, series)
        if not whole and (missing := np.isnan(values)).any():
            lost, mask = missing, mask & ~missing
            fill_from_others(values, self.precision)
        context = np.nan_to_num(raw[:, self.having(Role.CONTEXT)].clip(0, 1)).astype(np.float32)
        return Prepared(values, mask, context, lost, breaches)

    def scaled(self, raw: np.ndarray, series: str) -> np.ndarray:
        """The judged channels in standard deviations, as float32. Only long gaps are still NaN."""
        centre, spread = self._scaling_of_judged(series)
        with np.errstate(over="ignore"):
            values = self._judged_of(raw) - centre
            constant = spread == 0
            if constant.any():
                values[:, constant] = _moves(values[:, constant], centre[constant])
            values *= 1 / np.where(constant, 1, spread)
        np.clip(values, -(LIMIT**2), LIMIT**2, out=values)
        if np.isnan(values).any():
            bridge(values)
        if (differenced := self._differenced & ~constant).any():
            values[:, differenced] = difference(values[:, differenced])
        result = values.astype(np.float32)
        return np.clip(result, -LIMIT, LIMIT, out=result)

    def restore(self, expected: np.ndarray, actual: np.ndarray, raw: np.ndarray, series: str) -> np.ndarray:
        """Expected prepared values in the units of `raw`, for all channels; NaN for those not judged."""
        centre, spread = self._scaling_of_judged(series)
        relative = self._judged_of(raw) + (expected - actual) * spread
        result = np.full(raw.shape, np.nan)
        result[:, self.judged] = np.where(
            self._differenced & (spread > 0), relative, centre + expected * spread
        )
        return result

    @cached_property
    def _differenced(self) -> np.ndarray:
        return np.isin(self.judged, self.having(Role.DIFFERENCED))

    def _judged_of(self, table: np.ndarray) -> np.ndarray:
        return table if len(self.judged) == len(self.channels) else table.take(self.judged, axis=1)

    def _scaling_of_judged(self, series: str) -> tuple[np.ndarray, np.ndarray]:
        scaling = self.scalings[series]
        return scaling.centre[self.judged], scaling.spread[self.judged]

    def _breaches(self, raw: np.ndarray, values: np.ndarray, series: str) -> np.ndarray | None:
        floors = None
        for channels, floor in self._rules(raw, values, series):
            if floor.any():
                floors = np.zeros(raw.shape, np.float32) if floors is None else floors
                floors[:, channels] = np.maximum(floors[:, channels], floor)
        return floors

    def _rules(
        self, raw: np.ndarray, values: np.ndarray, series: str
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What must alarm whatever the members say: each rule's channels, and its floor for their values."""
        scaling = self.scalings[series]
        constant = scaling.spread[self.judged] == 0
        yield self.judged[constant], _ALARM * (np.abs(values[:, constant]) >= _MOVED)

        bounded = np.flatnonzero(np.isfinite(scaling.max_deviation))
        yield (
            bounded,
            _ALARM * (np.abs(raw[:, bounded] - scaling.centre[bounded]) > scaling.max_deviation[bounded]),
        )

        glimpses = raw[:: STUCK_ROWS // 2]  # any stuck run holds two of them, so most channels are done here
        suspect = np.flatnonzero(scaling.restless & (glimpses[1:] == glimpses[:-1]).any(axis=0))
        yield suspect, _ALARM * is_held(raw[:, suspect], STUCK_ROWS)

        switches = self.having(Role.CONTEXT, Role.IDLE)
        states = raw[:, switches]
        yield switches, _ALARM * ((states != 0) & (states != 1) & ~np.isnan(states))

        idle = self.having(Role.IDLE)
        if (sent := raw[:, idle] == 1).any():
            yield idle, sent * np.where(is_held(raw[:, idle], _HELD_ROWS), _ALARM, _HINT)


def is_held(values: np.ndarray, rows: int) -> np.ndarray:
    """Whether each value ends a run of at least `rows` equal ones."""
    repeats = np.zeros(values.shape, np.int32)
    repeats[1:] = (values[1:] == values[:-1]).cumsum(axis=0)
    held = np.zeros(values.shape, bool)
    held[rows - 1 :] = repeats[rows - 1 :] - repeats[: max(0, len(values) - rows + 1)] == rows - 1
    return held


def difference(values: np.ndarray) -> np.ndarray:
    """Each value less the one before it; 0 where there is none before it."""
    steps = np.diff(values, axis=0, prepend=values[:1])
    return np.where(np.isnan(steps), values * 0, steps)


def is_still(change: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Whether a change is no more than the rounding of a value that passed through float32 or text."""
    size = np.abs(level)
    return np.abs(change) <= np.minimum(2e-7 * size, 1e-3) + 1e-14 * size


def _moves(change: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A constant channel has no scale, so every move is large, and a larger one only a little more."""
    return np.where(is_still(change, level), 0, np.sign(change) * (_MOVED + np.log1p(np.abs(change))))
