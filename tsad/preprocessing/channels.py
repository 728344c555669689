"""What each channel is to a model, and what training showed of it."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from tsad.schema import Schema

MOST_STATES = 64
LONGEST_HOLD = 4096


class Role(StrEnum):
    MEASURED = "measured"
    DIFFERENCED = "differenced"
    """Its steps are scored, and not its level."""
    ANGLE = "angle"
    """It wraps round. Its steps are scored, taken the short way."""
    COUNTER = "counter"
    """It counts up, and may start again. Its rate is scored."""
    INPUT = "input"
    """A quantity that explains the others, and is not scored itself."""
    STATE = "state"
    """An input that holds one of a few states."""
    CONTEXT = "context"
    """An on/off channel that nobody named as an input. It serves as one."""
    IDLE = "idle"
    """Always 0 in training, beside on/off channels: a command that was never sent."""


SCORED = (Role.MEASURED, Role.DIFFERENCED, Role.ANGLE, Role.COUNTER)


class Channels(Schema):
    """How raw columns become the members' values and inputs, for every series alike."""

    roles: dict[str, Role] = Field(min_length=1)
    states: dict[str, Annotated[tuple[float, ...], Field(min_length=1, max_length=MOST_STATES)]] = {}
    """The values that each state took in training."""
    turns: dict[str, Annotated[float, Field(gt=0)]] = {}
    """A full turn of each angle."""
    calendar: tuple[Annotated[float, Field(gt=0)], ...] = Field((), max_length=32)
    """The cycles of the clock, in hours, that serve as inputs."""
    cycles: dict[Literal["day", "week", "month"], Annotated[int, Field(ge=1, le=1024)]] = {}
    """Those in which each channel's usual value is learnt, and how many slots each is cut into."""
    held: dict[str, Annotated[int, Field(ge=1, le=LONGEST_HOLD)]] = {}
    """The channels that are read seldom or only on a change, and for how many rows a reading stands."""
    zone: str | None = "UTC"
    """Whose wall clock it reads, for these and for aligned windows. With None, each recording's own."""
    bridge: int = Field(5, ge=0, le=64)
    """How many missing values in a row take after their own channel. Later ones take after the others."""
    interpolate: bool = False
    """Bridge with a straight line, which waits for the gap's end, and not with the last value."""
    clip: float = Field(1e4, gt=0, le=1e4)
    """In standard deviations. Up to here, float32 still squares and sums values safely."""
    moved: float = Field(10.0, gt=0)
    """What any move of a constant channel counts as, in standard deviations."""

    def having(self, *roles: Role) -> np.ndarray:
        """The indexes of the channels with any of these roles."""
        return np.flatnonzero([role in roles for role in self.roles.values()])

    @cached_property
    def scored(self) -> np.ndarray:
        """The indexes of the channels that members score."""
        return self.having(*SCORED)

    def named(self, *roles: Role) -> list[str]:
        return [name for name, role in self.roles.items() if role in roles]


@dataclass(frozen=True)
class Scaling:
    """One series' statistics, each an array over all channels. For a counter or angle, of its steps."""

    centre: np.ndarray
    spread: np.ndarray
    """0 for a constant channel, and NaN for one with no values."""
    low: np.ndarray
    high: np.ndarray
    resolution: np.ndarray
    """The smallest difference between two values. For a constant, its last digit if that is a fine one."""
    max_deviation: np.ndarray
    """How far from its centre a differenced channel may stray; infinite for the others."""
    restless: np.ndarray
    """True for a channel that never kept one value for long, and so is stuck if it does."""
    reliable: np.ndarray
    """True for a channel that was seldom blank for long, so that it is worth a notice if it is."""

    def where(self, channels: np.ndarray, other: "Scaling") -> "Scaling":
        """These statistics for some channels, and the other's for the rest."""
        return Scaling(
            **{name: np.where(channels, own, vars(other)[name]) for name, own in vars(self).items()}
        )
