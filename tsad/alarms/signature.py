"""The signature of a marked event, by which an alarm of the scores is known when it comes again.

It says how far the event's channels ran above and below their expected values, how high its score went and
how long it lasted. An alarm matches while it stays within a margin of all these, and no other channel strays
or moves by itself.
"""

from typing import NamedTuple, Self

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from tsad.alarms.events import causes
from tsad.alarms.observation import Observation
from tsad.schema import Schema

_LONGEST = 16_384  # rows that an alarm may be withdrawn for, and so that a flag looks back
_LEAST_SIDE = 1 / 3  # of a channel's larger deviation, which its other side may reach by chance
LOUD = 2 / 3  # of the highest score; above the half that is measured, so that a plateau near it does no harm
_CHANCE = 3.5  # normal errors, which any channel may reach during an event
_CHANCE_STEP = 1.75  # usual steps; with the margin, what a channel may take just as an event begins
_CLEARLY = 1.5  # times what chance may bring
_RIVAL = 0.4  # of the leading channel's share, with which another could as well have been the cause
_LEAK = 0.5  # of an event's size, by which it may move the expected value of a channel that it explains


class Reach(Schema):
    """The rows around an alarm that its signature draws on."""

    before: int = Field(64, ge=0, le=4096)
    after: int = Field(0, ge=0, le=4096)
    gap: int = Field(10, ge=0, le=4096)
    """An alarm lasts on through this many quiet rows."""
    slack: int = Field(16, ge=1, le=4096)
    """Added to an event's rows, since the length of a short one is mostly chance."""

    def longest_alarm(self, rows: int, margin: float) -> int:
        """That passes for a marked one of so many rows."""
        return min(int(margin * (rows + self.slack)), _LONGEST)


class Usual(NamedTuple):
    """How far a channel usually is from its expected value, from its mean, and from its last value."""

    error: float
    spread: float
    step: float

    def stray(self, size: float) -> float:
        """The deviation that is no fault of its own, beside an event of `size` spreads in another channel."""
        return max(_CHANCE * self.error, _LEAK * size * (self.spread - self.error))

    @property
    def movement(self) -> float:
        """The `Traits.movement` that it may show by chance."""
        return _CHANCE * max(self.error, self.step)


class Traits(NamedTuple):
    """What signatures are compared with, for each row."""

    error: Tensor
    """(rows, channels): how far a channel is from its expected value in this very row."""
    deviation: Tensor
    """(rows, channels, 2): the farthest nearby that a channel ran above and below its expected value."""
    jump: Tensor
    """(rows, channels): the largest step nearby by which a channel itself left or met its expected value."""
    movement: Tensor
    """(rows, channels): the most of its deviation nearby that its own values bear out, by a step or by
    leaving their training range. A wild reading moves what is expected of other channels, but not this."""
    shares: Tensor
    score: Tensor
    peak: Tensor
    """The highest score nearby."""
    alarm: Tensor
    """Whether a rule on the scores trips."""
    age: Tensor
    """How many rows the alarm has lasted."""

    @classmethod
    def of(cls, seen: Observation, alarm: Tensor, reach: Reach) -> Self:
        def nearby(table: Tensor) -> Tensor:
            return _moving_max(table, reach.before, reach.after)

        values, score = seen.readings.values, seen.output.score.nan_to_num(0)
        errors = seen.ensemble.preparation.widened(seen.error.nan_to_num(0))
        steps, apart = _steps(values).nan_to_num(0), _steps(errors)
        beyond = (values - seen.statistic("high")).maximum(seen.statistic("low") - values).nan_to_num(0)
        return cls(
            error=errors.abs(),
            deviation=torch.stack([nearby(side.clamp(min=0)) for side in (errors, -errors)], 2),
            jump=nearby(steps.abs().minimum(apart.abs()) * (steps * apart > 0)),
            movement=nearby(steps.abs().maximum(beyond).minimum(errors.abs())),
            shares=seen.output.shares,
            score=score,
            peak=nearby(score[:, None])[:, 0],
            alarm=alarm,
            age=age_of(alarm, reach),
        )

    def loud_rows(self, level: float) -> Tensor:
        """How many rows of the alarm so far had a score of at least `level`."""
        return self._so_far(self.alarm & (self.score >= level))

    def has_share(self, channels: list[int], least: float) -> Tensor:
        """Whether the channels have that share of the row's score, or of the alarm's so far.

        An alarm outlasts its event by some rows, whose own shares are mostly chance.
        """
        excess = self.shares[:, channels].sum(1).double() - least
        so_far = self._so_far(self.alarm * self.score.double().square() * excess)
        return (excess >= 0) | ((self.score < self.peak) & (so_far > 0))

    def _so_far(self, amounts: Tensor) -> Tensor:
        sums = functional.pad(amounts.cumsum(0), (1, 0))
        return sums[1:] - sums[torch.arange(1, len(sums), device=sums.device) - self.age]


class Signature(Schema):
    """Of one marked event. Deviations are in the channels' own units."""

    example: str
    """The name of the marked period that it is from."""
    series: str
    """Empty for every series."""
    highest: dict[int, tuple[float, float]] = Field(min_length=1)
    """For each channel responsible, the leading one first: its deviation above and below."""
    ceilings: dict[int, float] = {}
    """For each other scored channel: its deviation to either side, or its `Usual.stray` if that is more."""
    jumps: dict[int, float] = {}
    """If the event came suddenly, how far each channel that could have been its cause may jump.

    Where two channels explain each other, the one's rise and the other's fall differ only in this.
    """
    movements: dict[int, float] = {}
    """For each channel that did not move by itself, how far it may."""
    aftermath: dict[int, float] = {}
    """For each channel, its error in the rows in which the leading one had come half way back."""
    lowest: tuple[float, float]
    """The deviation above or below that the leading channel showed near the rows of the event itself."""
    least_peak: float
    """The score that was reached near each of those rows."""
    fringe: float
    """The highest score of the other rows, over which a member's window spread the alarm."""
    share: float
    """The least that these channels had of a row's score."""
    score: float
    rows: int
    loud_rows: int
    """Those with over half of the highest score. Windows blur this less than its whole length."""

    @classmethod
    def of(
        cls, traits: Traits, rows: Tensor, usual: dict[int, Usual], example: str, series: str
    ) -> Self | None:
        """Of an event's flagged rows, on the CPU. None if no channel is responsible."""
        error, deviation, jump, movement, shares, score, peak, _, age = (each[rows] for each in traits)
        attribution = ((score.double().square() + 1e-12) @ shares.double()).numpy()
        channels = [int(each) for each in causes(attribution, list(map(str, range(len(attribution)))))]
        if not channels:
            return None
        highest = deviation.amax(0)
        highest = highest.maximum(_LEAST_SIDE * highest.amax(1, keepdim=True))
        lead = deviation[:, channels[0]]
        size = float(lead.max()) / usual[channels[0]].spread if channels[0] in usual else 0
        for channel in usual.keys() - {channels[0]}:
            highest[channel].clamp_(min=usual[channel].stray(size))
        is_near = lead.amax(1) >= lead.max() / 2
        above, below = lead[is_near].amin(0).tolist()
        rest = (error * (error[:, channels[:1]] < lead.max() / 2)).amax(0)
        rivals = [c for c in channels if attribution[c] >= _RIVAL * attribution[channels[0]]]
        return cls(
            example=example,
            series=series,
            highest={channel: highest[channel].tolist() for channel in channels},
            ceilings={channel: float(highest[channel].max()) for channel in usual if channel not in channels},
            jumps=_jumps(jump.amax(0), deviation.amax((0, 2)), {c: usual[c] for c in rivals if c in usual}),
            movements=_movements(movement.amax(0), usual, channels[0]),
            aftermath={c: max(float(rest[c]), _CHANCE * its.error) for c, its in usual.items()},
            lowest=(above, 0) if above > below else (0, below),
            least_peak=float(peak[is_near].min()),
            fringe=float(score.masked_fill(is_near, 0).max()),
            share=float(shares[:, channels].sum(1).min()),
            score=float(score.max()),
            rows=int(age.max()),
            loud_rows=int(traits.loud_rows(float(score.max()) / 2)[rows].max()),
        )

    def matches(self, traits: Traits, margin: float, reach: Reach) -> Tensor:
        """The rows that are within `margin` of it."""
        tests = [traits.score <= margin * self.score, traits.age <= reach.longest_alarm(self.rows, margin)]
        tests.append(traits.loud_rows(LOUD * self.score) <= margin * (self.loud_rows + reach.slack / 2))
        tests.append(traits.has_share(list(self.highest), self.share / margin**2))
        tests += [traits.jump[:, channel] <= margin * most for channel, most in self.jumps.items()]
        tests.append(_within(traits.deviation.amax(2), self.ceilings, margin))
        tests.append(_within(traits.movement, self.movements, margin))
        is_under_way = traits.error[:, self._lead] > self.under_way
        tests.append(is_under_way | _within(traits.error, self.aftermath, margin))
        is_faint = traits.score < margin * self.fringe
        is_rising = traits.age + reach.after <= 1  # one row does not show how high a score will go
        tests.append(is_faint | is_rising | (traits.peak >= self.least_peak / margin))
        for side in (0, 1):
            tests.append(is_faint | (traits.deviation[:, self._lead, side] >= self.lowest[side] / margin))
            tests += [
                traits.deviation[:, channel, side] <= margin * most[side]
                for channel, most in self.highest.items()
            ]
        return torch.stack(tests).all(0)

    def distance(self, other: "Signature", reach: Reach) -> float:
        """About the least margin at which all of the other event would match."""
        if other._lead not in self.highest:
            return torch.inf
        pairs = [
            (other.score, self.score),
            (self.least_peak, other.score),
            (other.rows, self.rows + reach.slack),
            (other.loud_rows, self.loud_rows + reach.slack / 2),
        ]
        for channel in self.highest.keys() & other.highest.keys():
            pairs += zip(other.highest[channel], self.highest[channel], strict=True)
        for channel in self.ceilings.keys() & other.highest.keys():
            pairs.append((max(other.highest[channel]), self.ceilings[channel]))
        pairs += [(other.jumps[each], most) for each, most in self.jumps.items() if each in other.jumps]
        if self._lead in other.highest:
            pairs += zip(self.lowest, other.highest[self._lead], strict=True)
        return max(1.0, *(over / max(under, 1e-300) for over, under in pairs))

    @property
    def under_way(self) -> float:
        """The error of the leading channel below which the event is over, and only its alarm lingers."""
        return max(self.highest[self._lead]) / 4

    @property
    def _lead(self) -> int:
        return next(iter(self.highest))


def usual_of(seen: Observation, quiet: Tensor) -> dict[int, Usual]:
    """For each scored channel, from the quiet rows.

    One with no such rows takes its spread. A constant has no scale, and is left to its own rule.
    """
    preparation = seen.ensemble.preparation
    spread = preparation.of_scored(seen.statistic("spread"))
    resolution = preparation.of_scored(seen.statistic("resolution"))
    errors = seen.error[quiet].square().nanmean(0).sqrt()
    errors = torch.where(errors.isnan(), spread, errors).fmax(resolution.minimum(spread) / 2)
    steps = _steps(preparation.of_scored(seen.readings.values))[quiet]
    steps = steps.square().nanmean(0).sqrt().fmin(2 * spread)
    rows = zip(preparation.scored.tolist(), errors.tolist(), spread.tolist(), steps.tolist(), strict=True)
    return {channel: Usual(error, own, step) for channel, error, own, step in rows if own > 0}


def _jumps(jump: Tensor, deviation: Tensor, rivals: dict[int, Usual]) -> dict[int, float]:
    """The channel that jumped may do so by its whole deviation, and one that it only left behind may not."""
    slight = {c: max(float(deviation[c]) * _LEAST_SIDE, _CHANCE_STEP * its.step) for c, its in rivals.items()}
    mover = max(rivals, key=lambda c: float(jump[c] / deviation[c]), default=None)
    if mover is None or len(rivals) < 2 or jump[mover] <= slight[mover]:
        return {}
    most = slight | {mover: float(deviation[mover])}
    return {c: max(most[c], float(jump[c])) for c in rivals}


def _movements(movement: Tensor, usual: dict[int, Usual], lead: int) -> dict[int, float]:
    """If no channel clearly moved by itself, the leading one is taken to have."""
    moved = {channel for channel, its in usual.items() if movement[channel] > _CLEARLY * its.movement}
    moved = moved or {lead}
    return {c: max(float(movement[c]), its.movement) for c, its in usual.items() if c not in moved}


def _within(table: Tensor, limits: dict[int, float], margin: float) -> Tensor:
    return (table[:, list(limits)] <= margin * table.new_tensor([*limits.values()])).all(1)


def _steps(table: Tensor) -> Tensor:
    return table.diff(dim=0, prepend=table[:1])


def age_of(flags: Tensor, reach: Reach) -> Tensor:
    """For how many rows a flag has been on, through short gaps."""
    lasts = _moving_max(flags.float()[:, None], reach.gap, 0)[:, 0] > 0
    rows = torch.arange(1, len(flags) + 1, device=flags.device)
    return rows - (rows * ~lasts).cummax(0).values


def _moving_max(table: Tensor, before: int, after: int) -> Tensor:
    """Of a table with no negative value, in a number of passes that grows as the window's logarithm."""
    padded, width, reached = functional.pad(table, (0, 0, before, after)), before + 1 + after, 1
    while reached < width:
        step = min(reached, width - reached)
        padded, reached = padded[step:].maximum(padded[:-step]), reached + step
    return padded
