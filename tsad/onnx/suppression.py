"""Withdrawing the alarms that match an event marked normal, as `tsad.alarms.suppression` does."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from tsad.alarms.rules import Rule
from tsad.alarms.signature import LOUD, Reach, Signature
from tsad.alarms.suppression import Suppression
from tsad.onnx.ensemble import Output
from tsad.onnx.graph import Value
from tsad.onnx.moving import lagged, latest, moving_mean, places, sum_between


class _Traits(NamedTuple):
    error: Value
    deviation: tuple[Value, Value]
    """Above and below, each (rows, channels)."""
    jump: Value
    movement: Value
    shares: Value
    score: Value
    peak: Value
    alarm: Value
    age: Value


def harmless(suppression: Suppression, seen: Output, alarm: Value) -> Value:
    """The rows whose alarm of the scores matches a signature. There must be one."""
    block, reach = seen.block, suppression.reach
    errors = block.widened(seen.error.fillna(0))
    steps, apart = (block.values - lagged(block.values)).fillna(0), errors - lagged(errors)
    beyond = (block.values - block.statistic("high")).clip(block.statistic("low") - block.values).fillna(0)
    traits = _Traits(
        abs(errors),
        (_farthest(errors.clip(0), reach), _farthest((-errors).clip(0), reach)),
        _farthest(abs(steps).clip(high=abs(apart)).where(steps * apart > 0, 0), reach),
        _farthest(abs(steps).clip(beyond).clip(high=abs(errors)), reach),
        seen.shares,
        seen.score.fillna(0),
        _farthest(seen.score.fillna(0), reach),
        alarm,
        _age(alarm, reach),
    )
    found = (
        _matches(each, traits, margin, reach) & _is_of(each.series, seen)
        for each, margin in suppression.signatures
    )
    return reduce(operator.or_, found)


def without_exempt(suppression: Suppression, seen: Output, rule: Rule, trips: Value) -> Value:
    """A rule's trips, (rows, channels), without those that match an exemption."""
    left, reach = trips, suppression.reach
    for each, margin in suppression.exemptions:
        if each.reason != rule.reason:
            continue
        age, values = _age(trips.take(each.channel, 1), reach), seen.block.values.take(each.channel, 1)
        found = (age <= reach.longest_alarm(each.rows, margin)) & _is_of(each.series, seen)
        if not each.from_start:
            found &= places(age).to(float) + 1 - age > rule.look_back
        if each.ranges:
            found &= reduce(operator.or_, ((values >= low) & (values <= high) for low, high in each.ranges))
        left &= ~(found.unsqueeze(1) & (np.arange(len(seen.block.preparation.names)) == each.channel))
    return left


def _is_of(series: str, seen: Output) -> Value:
    applies = [series in ("", name) for name in seen.block.preparation.scalings]
    return seen.score.graph.constant(applies).take(seen.block.series)


def _matches(signature: Signature, traits: _Traits, margin: float, reach: Reach) -> Value:
    channels, is_faint = list(signature.highest), traits.score < margin * signature.fringe
    stops = places(traits.score) + 1
    is_loud = traits.alarm & (traits.score >= LOUD * signature.score)
    starts = stops - traits.age.to(stops.dtype)
    loud_rows = sum_between(is_loud, starts, stops)
    excess = traits.shares.take(channels, 1).sum(1) - signature.share / margin**2
    weighted = sum_between((traits.score.square() * excess).where(traits.alarm, 0), starts, stops)
    tests = [
        loud_rows <= margin * (signature.loud_rows + reach.slack / 2),
        is_faint | (traits.age + reach.after <= 1) | (traits.peak >= signature.least_peak / margin),
        traits.score <= margin * signature.score,
        traits.age <= reach.longest_alarm(signature.rows, margin),
        (excess >= 0) | ((traits.score < traits.peak) & (weighted > 0)),
        *(traits.jump.take(each, 1) <= margin * most for each, most in signature.jumps.items()),
    ]
    if signature.movements:
        tests.append(_within(traits.movement, signature.movements, margin))
    if signature.aftermath:
        is_under_way = traits.error.take(channels[0], 1) > signature.under_way
        tests.append(is_under_way | _within(traits.error, signature.aftermath, margin))
    for side, deviation in enumerate(traits.deviation):
        tests.append(is_faint | (deviation.take(channels[0], 1) >= signature.lowest[side] / margin))
        most = [margin * both[side] for both in signature.highest.values()]
        tests.append(~(deviation.take(channels, 1) > most).any(1))
        if signature.ceilings:
            tests.append(_within(deviation, signature.ceilings, margin))
    return reduce(operator.and_, tests)


def _within(table: Value, limits: dict[int, float], margin: float) -> Value:
    return ~(table.take(list(limits), 1) > [margin * each for each in limits.values()]).any(1)


def _farthest(table: Value, reach: Reach) -> Value:
    """The maximum over the rows within reach of each."""
    for direction, rows in (1, reach.before), (-1, reach.after):
        reached = 0
        while step := min(reached + 1, rows - reached):
            table, reached = table.clip(lagged(table, direction * step)), reached + step
    return table


def _age(flags: Value, reach: Reach) -> Value:
    """For how many rows each flag has been on, through short gaps."""
    lasts = moving_mean(flags, reach.gap + 1) > 0
    return (places(lasts) - latest(~lasts)).to(float)
