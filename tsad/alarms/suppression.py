"""Events that an operator marked, and the rule that withdraws the alarm when a harmless one comes again.

A signature says how far an event's channels ran above and below their expected values, how high its score
went and how long it lasted. An alarm is withdrawn while it stays within a margin of a harmless event in all
of these, and no other channel strays or jumps. Events marked as faults narrow that margin.
"""

from functools import cached_property
from typing import NamedTuple, Self

import torch
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor
from torch.nn import functional

from tsad.alarms.events import causes
from tsad.alarms.rules import Observation
from tsad.io.chunk import UNDER_THRESHOLD, Reason

MOST_SIGNATURES = 256
_LEAST_SIDE = 1 / 3  # of a channel's larger deviation, which its other side may reach by chance
LOUD = 2 / 3  # of the highest score; above the half that is measured, so that a plateau near it does no harm
_TOO_ALIKE = 1.02
_CHANCE = 3.5  # normal errors, which any channel may reach during an event
_CHANCE_STEP = 1.75  # usual steps; with the margin, what a channel may take just as an event begins
_RIVAL = 0.4  # of the leading channel's share, with which another could as well have been the cause
_LEAK = 0.5  # of an event's size, by which it may move the expected value of a channel that it explains


class Reach(BaseModel):
    """The rows around an alarm that its signature draws on."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    before: int = Field(64, ge=0, le=4096)
    after: int = Field(0, ge=0, le=4096)
    gap: int = Field(10, ge=0, le=4096)
    """An alarm lasts on through this many quiet rows."""
    slack: int = Field(16, ge=1, le=4096)
    """Added to an event's rows, since the length of a short one is mostly chance."""
    longest: int = Field(2048, ge=1, le=16_384)
    """Longer alarms are not told apart by their length."""


class Usual(NamedTuple):
    """How far a channel usually is from its expected value, from its mean, and from its last value."""

    error: float
    spread: float
    step: float

    def stray(self, size: float) -> float:
        """The deviation that is no fault of its own, beside an event of `size` spreads in another channel."""
        return max(_CHANCE * self.error, _LEAK * size * (self.spread - self.error))


class Traits(NamedTuple):
    """What signatures are compared with, for each row."""

    deviation: Tensor
    """(rows, channels, 2): the farthest nearby that a channel ran above and below its expected value."""
    jump: Tensor
    """(rows, channels): the largest step nearby by which a channel itself left or met its expected value."""
    shares: Tensor
    score: Tensor
    peak: Tensor
    """The highest score nearby."""
    reason: Tensor
    """Those `UNDER_THRESHOLD` count as `SCORE`."""
    age: Tensor
    """How many rows the alarm has lasted. A `MISSING` notice is no alarm, and has an age of its own."""

    @classmethod
    def of(cls, seen: Observation, reason: Tensor, shares: Tensor, reach: Reach) -> Self:
        errors = seen.ensemble.preparation.widened(_errors(seen).nan_to_num(0))
        sides = (_moving_max(side.clamp(min=0), reach.before, reach.after) for side in (errors, -errors))
        is_notice = reason == Reason.MISSING
        age = torch.where(is_notice, _age(is_notice, reach), _age(reason > Reason.MISSING, reach))
        for faint in UNDER_THRESHOLD:
            reason = reason.masked_fill(reason == faint, Reason.SCORE)
        score = seen.output.score.nan_to_num(0)
        peak = _moving_max(score[:, None], reach.before, reach.after)[:, 0]
        own, apart = _steps(seen.readings.values).nan_to_num(0), _steps(errors)
        jump = _moving_max(own.abs().minimum(apart.abs()) * (own * apart > 0), reach.before, reach.after)
        return cls(torch.stack(list(sides), 2), jump, shares, score, peak, reason, age)

    def loud_rows(self, level: float) -> Tensor:
        """How many rows of the alarm so far had a score of at least `level`."""
        return self._so_far((self.reason > Reason.MISSING) & (self.score >= level))

    def has_share(self, channels: list[int], least: float) -> Tensor:
        """Whether the channels have that share of the row's score, or of the alarm's so far.

        An alarm outlasts its event by some rows, whose own shares are mostly chance.
        """
        excess = self.shares[:, channels].sum(1).double() - least
        is_echo = (self.reason == Reason.SCORE) & (self.score < self.peak)
        weights = (self.reason == Reason.SCORE) * self.score.double().square()
        return (excess >= 0) | (is_echo & (self._so_far(weights * excess) > 0))

    def _so_far(self, amounts: Tensor) -> Tensor:
        sums = functional.pad(amounts.cumsum(0), (1, 0))
        return sums[1:] - sums[torch.arange(1, len(sums), device=sums.device) - self.age]


class Signature(BaseModel):
    """Of one marked event. Deviations are in the channels' own units."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    example: str
    """The name of the marked period that it is from."""
    series: str
    """Empty for every series."""
    reasons: tuple[Reason, ...] = Field(min_length=1)
    highest: dict[int, tuple[float, float]] = Field(min_length=1)
    """For each channel responsible, the leading one first: its deviation above and below."""
    ceilings: dict[int, float] = {}
    """For each other scored channel: its deviation to either side, or its `Usual.stray` if that is more."""
    jumps: dict[int, float] = {}
    """If the event came suddenly, how far each channel that could have been its cause may jump.

    Where two channels explain each other, the one's rise and the other's fall differ only in this.
    """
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
        deviation, jump, shares, score, peak, reason, age = (each[rows] for each in traits)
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
        rivals = [c for c in channels if attribution[c] >= _RIVAL * attribution[channels[0]]]
        return cls(
            example=example,
            series=series,
            reasons=reason.unique().tolist(),
            highest={channel: highest[channel].tolist() for channel in channels},
            ceilings={channel: float(highest[channel].max()) for channel in usual if channel not in channels},
            jumps=_jumps(jump.amax(0), deviation.amax((0, 2)), {c: usual[c] for c in rivals if c in usual}),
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
        tests = [traits.score <= margin * self.score, traits.age <= margin * (self.rows + reach.slack)]
        tests.append(traits.loud_rows(LOUD * self.score) <= margin * (self.loud_rows + reach.slack / 2))
        tests.append(torch.stack([traits.reason == each for each in self.reasons]).any(0))
        tests.append(traits.has_share(list(self.highest), self.share / margin**2))
        tests += [traits.jump[:, channel] <= margin * most for channel, most in self.jumps.items()]
        others = traits.deviation[:, list(self.ceilings)].amax(2)
        tests.append((others <= margin * others.new_tensor([*self.ceilings.values()])).all(1))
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
        is_elsewhere = self.series and other.series and self.series != other.series
        if is_elsewhere or other._lead not in self.highest or not {*other.reasons} <= {*self.reasons}:
            return torch.inf
        pairs = [
            (other.score, self.score),
            (self.least_peak, other.score),
            (other.rows, self.rows + reach.slack),
        ]
        pairs.append((other.loud_rows, self.loud_rows + reach.slack / 2))
        for channel in self.highest.keys() & other.highest.keys():
            pairs += zip(other.highest[channel], self.highest[channel], strict=True)
        for channel in self.ceilings.keys() & other.highest.keys():
            pairs.append((max(other.highest[channel]), self.ceilings[channel]))
        pairs += [(other.jumps[each], most) for each, most in self.jumps.items() if each in other.jumps]
        if self._lead in other.highest:
            pairs += zip(self.lowest, other.highest[self._lead], strict=True)
        return max(1.0, *(over / max(under, 1e-300) for over, under in pairs))

    @property
    def _lead(self) -> int:
        return next(iter(self.highest))


class Signatures(BaseModel):
    """Marked events, oldest first. They change no score, and cost nothing unless one is normal."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    normal: tuple[Signature, ...] = Field((), max_length=MOST_SIGNATURES)
    faults: tuple[Signature, ...] = Field((), max_length=MOST_SIGNATURES)
    margin: float = Field(1.5, ge=1, le=10)
    reach: Reach = Reach()

    @cached_property
    def harmless(self) -> list[tuple[Signature, float]]:
        """Each normal event with a margin that ends half way to the nearest fault. A fault wins a tie."""
        found = []
        for each in self.normal:
            nearest = min((each.distance(fault, self.reach) for fault in self.faults), default=torch.inf)
            if nearest > _TOO_ALIKE:
                found.append((each, min(self.margin, nearest**0.5)))
        return found

    @property
    def look_back(self) -> int:
        """Beyond that of the rules whose alarms it withdraws."""
        if not self.harmless:
            return 0
        longest = max(int(margin * (each.rows + self.reach.slack)) for each, margin in self.harmless)
        before = self.reach.before + any(each.jumps for each, _ in self.harmless)
        return max(before, min(longest, self.reach.longest) + self.reach.gap + 1)

    @property
    def look_ahead(self) -> int:
        return self.reach.after if self.harmless else 0

    def withdrawn(self, seen: Observation, reason: Tensor, shares: Tensor) -> Tensor:
        """The reasons, without those of rows that match a harmless event."""
        traits = Traits.of(seen, reason, shares, self.reach)
        for each, margin in self.harmless:
            if each.series in ("", seen.readings.series):
                reason = reason.masked_fill(each.matches(traits, margin, self.reach), Reason.NONE)
        return reason


def usual_of(seen: Observation, reason: Tensor) -> dict[int, Usual]:
    """For each scored channel, from the rows without an alarm.

    One with no such rows takes its spread. A constant has no scale, and is left to its own rule.
    """
    preparation = seen.ensemble.preparation
    spread, resolution = (
        preparation.of_scored(preparation.of_rows(name, seen.readings)) for name in ("spread", "resolution")
    )
    errors = _errors(seen)[reason <= Reason.MISSING].square().nanmean(0).sqrt()
    errors = torch.where(errors.isnan(), spread, errors).fmax(resolution.minimum(spread) / 2)
    steps = _steps(preparation.of_scored(seen.readings.values))[reason <= Reason.MISSING]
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


def _steps(table: Tensor) -> Tensor:
    return table.diff(dim=0, prepend=table[:1])


def _errors(seen: Observation) -> Tensor:
    """(rows, scored channels): each value less its expected one."""
    assert seen.output.expected is not None
    return seen.ensemble.preparation.of_scored(seen.readings.values) - seen.output.expected


def _age(flags: Tensor, reach: Reach) -> Tensor:
    lasts = _moving_max(flags.float()[:, None], reach.gap, 0)[:, 0] > 0
    rows = torch.arange(1, len(flags) + 1, device=flags.device)
    return (rows - (rows * ~lasts).cummax(0).values).clamp(max=reach.longest)


def _moving_max(table: Tensor, before: int, after: int) -> Tensor:
    """Of a table with no negative value, in a number of passes that grows as the window's logarithm."""
    padded, width, reached = functional.pad(table, (0, 0, before, after)), before + 1 + after, 1
    while reached < width:
        step = min(reached, width - reached)
        padded, reached = padded[step:].maximum(padded[:-step]), reached + step
    return padded
