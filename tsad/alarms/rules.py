"""The rules that turn scores and values into alarms. Their fields are saved, and are keys of `[rules]`."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor

from tsad.alarms.limits import Limit, harmless_sides, limits_of, split_limits
from tsad.alarms.observation import FAR, LEANING_ROWS, Observation
from tsad.io.chunk import OF_VALUES, Reason
from tsad.preprocessing.channels import Role
from tsad.preprocessing.moving import ends_run, is_held, moving_mean
from tsad.schema import Schema
from tsad.scoring.ensemble import Ensemble

OF_SERIES = {"score": "thresholds", "member": "limits", "lasting": "levels"}
"""For each rule that has one, its key with a value for each series."""
_LONGEST = 16_384
MOSTLY = 0.75


class Rule(Schema):
    reason: ClassVar[Reason]
    meaning: ClassVar[str]
    """What trips it, for people. Its fields may be named in braces."""
    enabled: bool = True

    @model_validator(mode="before")
    @classmethod
    def _switch(cls, table: Any) -> Any:
        return {"enabled": table} if isinstance(table, bool) else table

    @property
    def look_back(self) -> int:
        """How many earlier rows' readings it needs."""
        return 0

    @property
    def scores_back(self) -> int:
        """How many earlier rows' scores it needs."""
        return 0

    @abstractmethod
    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        """The channels or members that can trip it. The host knows, so a rule with none costs nothing."""

    @abstractmethod
    def trips(self, seen: Observation) -> Tensor:
        """Booleans: (rows, channels) if the rule can tell the channel, and (rows,) if not."""

    def wording(self) -> str:
        return self.meaning.format_map(dict(self))


class _OnDelay(Rule):
    """It trips once a channel's readings have been odd for so many rows."""

    rows: int

    @property
    def look_back(self) -> int:
        return self.rows - 1


class ScoreRule(Rule):
    reason = Reason.SCORE
    meaning = "the score is above the threshold"
    thresholds: dict[str, float] = {}
    """For each series. Outside a fleet the only series is named ""."""

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return _scored(ensemble)

    def trips(self, seen: Observation) -> Tensor:
        return seen.output.score.double() > seen.of_series(self.thresholds)


class MemberRule(Rule):
    """A mean can hide what only one member sees, such as a broken relation."""

    reason = Reason.MEMBER
    meaning = "one member is beyond a limit that its scores of normal rows seldom reach"
    limits: dict[str, tuple[float, ...]] = {}
    """For each series that has them, the damped score at which each member raises the alarm on its own."""

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        counted = ensemble.counted if series in self.limits else ()
        return [str(ensemble.members[each].settings.name) for each in counted]

    def trips(self, seen: Observation) -> Tensor:
        is_past = (seen.output.damped > seen.of_members(self.limits)).view(torch.uint8).amax(0)
        return is_past.view(torch.bool).masked_fill_(seen.output.score.isnan(), False)


class LastingRule(Rule):
    """An on-delay alarm. Bursts in normal rows set a threshold that a steady fault may stay under."""

    reason = Reason.LASTING
    meaning = "the score has been unusually high for {rows} rows"
    levels: dict[str, float] = {}
    """For each series that has one, a level under the threshold at which normal scores seldom stay."""
    rows: int = Field(16, ge=2, le=_LONGEST)

    @property
    def scores_back(self) -> int:
        return self.rows - 1 if self.levels else 0

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return _scored(ensemble) if series in self.levels else []

    def trips(self, seen: Observation) -> Tensor:
        is_over = seen.output.score.double() > seen.of_series(self.levels)
        return ends_run(is_over[:, None], self.rows, seen.readings.boundaries)[:, 0]


class LimitRule(Rule):
    """It measures against training, and so never settles. It also knows the channels' harmless sides.

    Of a new sensor it knows neither. `Asset` has that one's offset, and holds its shifts to the limit.
    """

    reason = Reason.LIMIT
    alarm_on: tuple[str, ...] = ()
    rows: int = Field(16, ge=1, le=_LONGEST)
    """Of so many, three quarters must be past a limit."""

    @field_validator("alarm_on", mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        return split_limits(given) if isinstance(given, str | list | tuple) else given

    @property
    def scores_back(self) -> int:
        return max(self.rows, LEANING_ROWS) - 1 if self.alarm_on else 0

    def limits(self, ensemble: Ensemble) -> tuple[Limit, ...]:
        """Their channels are counted among the scored ones."""
        return limits_of(self.alarm_on, tuple(_scored(ensemble))) if self.enabled and self.alarm_on else ()

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return list(dict.fromkeys(_scored(ensemble)[each.channel] for each in self.limits(ensemble)))

    def trips(self, seen: Observation) -> Tensor:
        error, expected, spread = seen.without(seen.replaced).error, seen.expected, seen.spread
        is_past = torch.zeros_like(error, dtype=torch.bool)
        for channel, side, size, is_share in self.limits(seen.ensemble):
            # Where next to nothing is expected, a share of that is only noise.
            limit = (size * expected[:, channel].abs()).maximum(spread[:, channel]) if is_share else size
            is_past[:, channel] |= side * error[:, channel] > limit
        stays = moving_mean(is_past.float(), self.rows, boundaries=seen.readings.boundaries) >= MOSTLY
        return seen.ensemble.preparation.widened(stays)

    def harmless(self, seen: Observation) -> Tensor | None:
        """The rows whose score is mostly owed to channels on their harmless sides. None if there are none.

        A channel that matters and is clearly off keeps its row, unless a harmless one may have moved it.
        """
        if not (sides := harmless_sides(self.limits(seen.ensemble))):
            return None
        seen = seen.without(seen.replaced)
        z, shares = seen.z, seen.ensemble.preparation.of_scored(seen.output.shares)
        lean, is_off = torch.where(z.abs() > FAR, z, seen.lately), seen.is_clearly_off
        owed = (shares[:, channel] * (side * lean[:, channel] > 0) for channel, side in sides.items())
        is_harmless = torch.stack(list(owed)).sum(0) > 0.5
        for channel, side in sides.items():
            is_off[:, channel] &= side * z[:, channel] < 0
        return is_harmless & ~(is_off & seen.ensemble.is_independent).any(1)

    def wording(self) -> str:
        limits = ", ".join(self.alarm_on)
        return f"a channel stays past its limit, of {limits}; their other sides raise nothing"


class OutOfRangeRule(Rule):
    """Members see only the steps of a differenced channel, and so not how far it has gone."""

    reason = Reason.OUT_OF_RANGE
    margin: float = Field(1.0, gt=0)
    """Multiplies the distance allowed: 5 training ranges, or 20 for a channel with a trend."""

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return _channels(ensemble, ensemble.preparation.scalings[series].max_deviation < float("inf"))

    def trips(self, seen: Observation) -> Tensor:
        deviation = (seen.readings.values - seen.statistic("centre")).abs_()
        return deviation > self.margin * seen.statistic("max_deviation")

    def wording(self) -> str:
        return f"a drifting channel is over {5 * self.margin:g} training ranges from its centre"


class StuckRule(_OnDelay):
    reason = Reason.STUCK
    meaning = "a channel that never rested in training keeps one value for {rows} rows"
    rows: int = Field(32, ge=2, le=_LONGEST)

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return _channels(ensemble, ensemble.preparation.scalings[series].restless)

    def trips(self, seen: Observation) -> Tensor:
        return is_held(seen.readings.values, self.rows, seen.readings.boundaries) & seen.statistic("restless")


class ConstantMovedRule(Rule):
    reason = Reason.CONSTANT_MOVED
    meaning = "a channel that was constant in training has another value"

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        preparation = ensemble.preparation
        spread = preparation.scalings[series].spread
        return [preparation.names[each] for each in preparation.channels.scored if spread[each] == 0]

    def trips(self, seen: Observation) -> Tensor:
        preparation, span = seen.ensemble.preparation, seen.output.span
        moved = span.values.abs() >= preparation.channels.moved
        moved = moved if span.lost is None else moved & ~span.lost
        return preparation.widened(moved) & (seen.statistic("spread") == 0)


class UnknownStateRule(_OnDelay):
    reason = Reason.UNKNOWN_STATE
    meaning = "a state or switch holds a value that training never saw"
    rows: int = Field(8, ge=1, le=_LONGEST)
    """A command is a pulse. One that training never saw counts once it has stayed on this long."""

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return ensemble.preparation.channels.named(Role.STATE, Role.CONTEXT, Role.IDLE)

    def trips(self, seen: Observation) -> Tensor:
        preparation, raw = seen.ensemble.preparation, seen.readings.values
        is_on = raw == 1
        unknown = (raw != 0) & ~is_on & ~raw.isnan() & preparation.is_switch
        unknown |= ends_run(is_on & preparation.is_idle, self.rows, seen.readings.boundaries)
        return unknown | preparation.is_unknown_state(raw) if preparation.channels.states else unknown


class InputBounds(Schema):
    """What a sound input can do."""

    possible: tuple[float, float]
    ends: tuple[float, float]
    """Of its range in training. It may rest longer there, as an anemometer does in a calm."""
    rows: int | None = Field(None, ge=2, le=_LONGEST)
    rows_at_ends: int | None = Field(None, ge=2, le=_LONGEST)
    """For how long it must keep one value to be frozen. None for a set-point, which may do so for ever."""


class InputRule(Rule):
    """The channels that a broken input explains look faulty, and must not take the blame."""

    reason = Reason.INPUT
    meaning = "an input is frozen, or far beyond anything in training"
    bounds: dict[str, InputBounds] = {}
    """For each input that moved in training."""

    @property
    def look_back(self) -> int:
        holds = (max(each.rows or 1, each.rows_at_ends or 1) for each in self.bounds.values())
        return max(holds, default=1) - 1

    @property
    def scores_back(self) -> int:
        return LEANING_ROWS - 1 if self.bounds else 0

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return [name for name in ensemble.preparation.names if name in self.bounds]

    def trips(self, seen: Observation) -> Tensor:
        trips = torch.zeros_like(seen.readings.values, dtype=torch.bool)
        for name in self.watched(seen.ensemble, ""):
            channel, bounds = seen.ensemble.preparation.names.index(name), self.bounds[name]
            values, broken = seen.readings.values[:, channel, None], trips[:, channel, None]
            broken |= (values < bounds.possible[0]) | (values > bounds.possible[1])
            at_ends = (values <= bounds.ends[0]) | (values >= bounds.ends[1])
            for rows, applies in ((bounds.rows, ~at_ends), (bounds.rows_at_ends, at_ends)):
                if rows:
                    broken |= is_held(values, rows, seen.readings.boundaries) & applies
        return trips


class MissingRule(_OnDelay):
    reason = Reason.MISSING
    meaning = "a channel has been blank for {rows} rows (a notice: it flags no row)"
    rows: int = Field(6, ge=1, le=_LONGEST)

    def watched(self, ensemble: Ensemble, series: str) -> list[str]:
        return _channels(ensemble, ensemble.preparation.scalings[series].reliable)

    def trips(self, seen: Observation) -> Tensor:
        if seen.readings.whole:
            return torch.zeros_like(seen.output.score, dtype=torch.bool)
        is_blank = ends_run(seen.readings.values.isnan(), self.rows, seen.readings.boundaries)
        return is_blank & seen.statistic("reliable")


class Rules(Schema):
    """A model's rules, of which several may trip in one row."""

    missing: MissingRule = MissingRule()
    score: ScoreRule = ScoreRule()
    member: MemberRule = MemberRule()
    lasting: LastingRule = LastingRule()
    limit: LimitRule = LimitRule()
    out_of_range: OutOfRangeRule = OutOfRangeRule()
    stuck: StuckRule = StuckRule()
    constant_moved: ConstantMovedRule = ConstantMovedRule()
    unknown_state: UnknownStateRule = UnknownStateRule()
    input: InputRule = InputRule()

    def enabled(self) -> list[Rule]:
        """Where several trip, the last of these gives the reason."""
        return sorted((rule for _, rule in self if rule.enabled), key=self.rank)

    def rank(self, rule: Rule) -> int:
        """The most specific comes last. Some are the reason only for what the threshold would miss."""
        return (Reason.MISSING, Reason.LASTING, Reason.MEMBER, Reason.SCORE, *OF_VALUES).index(rule.reason)

    def adopting(self, series: Iterable[str], margin: float) -> "Rules":
        """These rules with levels for more series: the median of the others', times the margin."""
        changes = {}
        for rule, key in OF_SERIES.items():
            if levels := getattr(getattr(self, rule), key):
                usual = (margin * np.median(list(levels.values()), 0)).tolist()
                changes[rule] = {key: levels | dict.fromkeys(series, usual)}
        return self.overlaid(changes)

    def overlaid(self, tables: dict[str, dict[str, Any]]) -> "Rules":
        """These rules with some of their fields changed."""
        return Rules.model_validate({name: dict(rule) | tables.get(name, {}) for name, rule in self})


def _scored(ensemble: Ensemble) -> list[str]:
    return [ensemble.preparation.names[each] for each in ensemble.preparation.channels.scored]


def _channels(ensemble: Ensemble, chosen: Any) -> list[str]:
    return [name for name, is_chosen in zip(ensemble.preparation.names, chosen, strict=True) if is_chosen]
