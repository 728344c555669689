"""The alarm rules in a graph, as `tsad.alarms` applies them."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from tsad.alarms import rules
from tsad.alarms.inputs import BESIDE, UNKNOWN
from tsad.alarms.limits import harmless_sides
from tsad.alarms.observation import CLEARLY, FAR, LEANING_ROWS
from tsad.io.chunk import Reason
from tsad.model.fitted import FittedModel
from tsad.onnx.ensemble import Output
from tsad.onnx.graph import Value
from tsad.onnx.kernels import as_shares
from tsad.onnx.moving import ends_run, is_held, moving_mean, places
from tsad.onnx.suppression import harmless, without_exempt
from tsad.preprocessing.channels import Role


def _score(rule: rules.ScoreRule, seen: Output) -> Value:
    thresholds = [rule.thresholds[series] for series in seen.block.preparation.scalings]
    return seen.score > seen.score.like(thresholds).take(seen.block.series)


def _member(rule: rules.MemberRule, seen: Output) -> Value:
    none = (np.inf,) * len(seen.ensemble.members)
    table = np.array([rule.limits.get(series, none) for series in seen.block.preparation.scalings])
    limits = seen.damped.like(table[:, seen.ensemble.counted]).take(seen.block.series)
    return (seen.damped > limits).any(1) & ~seen.score.isnan()


def _lasting(rule: rules.LastingRule, seen: Output) -> Value:
    levels = [rule.levels.get(series, np.inf) for series in seen.block.preparation.scalings]
    is_over = seen.score > seen.score.like(levels).take(seen.block.series)
    return ends_run(is_over.unsqueeze(1), rule.rows).any(1)


def _limit(rule: rules.LimitRule, seen: Output) -> Value:
    scored = seen.block.channels.scored
    expected, is_past = seen.block.values.take(scored, 1) - seen.error, []
    for channel, side, size, is_share in rule.limits(seen.ensemble):
        own, error, spread = (each.take([channel], 1) for each in (expected, seen.error, seen.spread))
        limit = (abs(own) * size).clip(spread) if is_share else size
        is_past.append((error * side > limit) & (np.arange(len(scored)) == channel))
    stays = moving_mean(reduce(operator.or_, is_past), rule.rows) >= rules.MOSTLY
    return seen.block.widened(stays) > 0


def _out_of_range(rule: rules.OutOfRangeRule, seen: Output) -> Value:
    block = seen.block
    return abs(block.values - block.statistic("centre")) > block.statistic("max_deviation") * rule.margin


def _stuck(rule: rules.StuckRule, seen: Output) -> Value:
    return is_held(seen.block.values, rule.rows) & seen.block.statistic("restless")


def _constant_moved(rule: rules.ConstantMovedRule, seen: Output) -> Value:
    moved = (abs(seen.span.values) >= seen.block.channels.moved) & ~seen.span.lost
    return (seen.block.widened(moved) > 0) & seen.block.statistic("spread").equals(0)


def _unknown_state(rule: rules.UnknownStateRule, seen: Output) -> Value:
    preparation, raw = seen.block.preparation, seen.block.values
    unknown = ~raw.equals(0) & ~raw.equals(1) & preparation.is_switch
    for name, values in preparation.channels.states.items():
        column = np.array(preparation.names) == name
        unknown |= ~raw.take(np.flatnonzero(column), 1).equals(values).any(1, keep=True) & column
    return (unknown & ~raw.isnan()) | ends_run(raw.equals(1) & preparation.is_idle, rule.rows)


def _input(rule: rules.InputRule, seen: Output) -> Value:
    names, trips = np.array(seen.block.preparation.names), []
    for name in rule.watched(seen.ensemble, ""):
        raw, bounds = seen.block.values.take(np.flatnonzero(names == name), 1), rule.bounds[name]
        broken = (raw < bounds.possible[0]) | (raw > bounds.possible[1])
        between = (raw > bounds.ends[0]) & (raw < bounds.ends[1])
        for rows, applies in ((bounds.rows, between), (bounds.rows_at_ends, ~between)):
            if rows:
                broken |= is_held(raw, rows) & applies
        trips.append(broken & (names == name))
    return reduce(operator.or_, trips)


def _missing(rule: rules.MissingRule, seen: Output) -> Value:
    return ends_run(seen.block.values.isnan(), rule.rows) & seen.block.statistic("reliable")


_OF_ROWS: dict[type, Callable[[Any, Output], Value]] = {
    rules.ScoreRule: _score,
    rules.MemberRule: _member,
    rules.LastingRule: _lasting,
}
_OF_CHANNELS: dict[type, Callable[[Any, Output], Value]] = {
    rules.LimitRule: _limit,
    rules.OutOfRangeRule: _out_of_range,
    rules.StuckRule: _stuck,
    rules.ConstantMovedRule: _constant_moved,
    rules.UnknownStateRule: _unknown_state,
    rules.InputRule: _input,
    rules.MissingRule: _missing,
}
RULES = _OF_ROWS | _OF_CHANNELS


def watching(model: FittedModel) -> list[rules.Rule]:
    """The rules that can trip in any series. The most specific comes last."""
    able = [rule for series in model.thresholds for rule in model.decider.watching(series)]
    return [rule for rule in model.rules.enabled() if rule in able]


def alarms(model: FittedModel, seen: Output) -> tuple[Value, Value]:
    """Each row's reason and shares. The last rule that trips gives the one, and the other too if it can."""
    reason, shares, suppression = places(seen.score) * 0, seen.shares, model.suppression
    tripped = {type(rule): RULES[type(rule)](rule, seen) for rule in watching(model)}
    of_rows, matters = [kind for kind in tripped if kind in _OF_ROWS], _matters(model.rules.limit, seen)
    tripped |= {kind: tripped[kind] & matters for kind in of_rows}
    if suppression.signatures and of_rows:
        stays = ~harmless(suppression, seen, reduce(operator.or_, (tripped[kind] for kind in of_rows)))
        tripped |= {kind: tripped[kind] & stays for kind in of_rows}
    for rule in watching(model):
        trips, own = tripped[type(rule)], seen.shares
        if type(rule) in _OF_CHANNELS:
            trips = without_exempt(suppression, seen, rule, trips)
            blame = _beside(trips, seen) if rule.reason is Reason.INPUT else trips.to(float)
            trips, own = trips.any(1), as_shares(blame)
        reason, shares = reason.unless(trips, rule.reason), shares.unless(trips.unsqueeze(1), own)
    if seen.unsettled is None:
        return reason, shares
    unsettled = seen._replace(score=seen.unsettled, shares=as_shares(seen.block.widened(_z(seen).square())))
    is_settled = _flags(model, unsettled) & ~_flags(model, seen) & reason.equals(Reason.NONE)
    is_settled &= _matters(model.rules.limit, unsettled)
    return reason.unless(is_settled, Reason.SHIFT), shares.unless(is_settled.unsqueeze(1), unsettled.shares)


def _flags(model: FittedModel, seen: Output) -> Value:
    """The rows that the score alone would flag, on either side."""
    score, lasting = model.rules.score, model.rules.lasting
    return (_score(score, seen) & score.enabled) | (_lasting(lasting, seen) & lasting.enabled)


def _matters(rule: rules.LimitRule, seen: Output) -> Value | bool:
    """False for the rows whose score is owed to channels on their harmless sides, as in `LimitRule`."""
    if not (sides := harmless_sides(rule.limits(seen.ensemble))):
        return True
    z, shares = _z(seen), seen.shares.take(seen.block.channels.scored, 1)
    side = np.array([sides.get(each, 0) for each in range(len(seen.block.channels.scored))])
    is_own = (_is_clearly_off(z) & (z * side <= 0) & seen.ensemble.is_independent).any(1)
    return (shares.where(z.where(abs(z) > FAR, _lately(z)) * side > 0, 0).sum(1) <= 0.5) | is_own


def _beside(broken: Value, seen: Output) -> Value:
    """The blame in rows with a broken input, as in `allowing_for`."""
    assert seen.span.context is not None
    inputs = seen.block.channels.having(Role.INPUT)
    doubt = (abs(seen.span.context.take(np.arange(len(inputs)), 1)) + UNKNOWN).where(
        broken.take(inputs, 1), 0
    )
    z = _z(seen).unless(doubt @ np.array(seen.ensemble.leverage) > 1, 0)
    return broken.to(float) + seen.block.widened(_is_clearly_off(z)) * BESIDE


def _lately(z: Value) -> Value:
    return moving_mean(z.clip(-FAR, FAR), LEANING_ROWS)


def _is_clearly_off(z: Value) -> Value:
    return (abs(z) > 2 * FAR) | ((abs(lately := _lately(z)) > CLEARLY) & (z * lately > 0))


def _z(seen: Output) -> Value:
    """The errors in usual errors, and 0 where there are none."""
    z = seen.error / seen.spread
    return z.where(abs(z) < np.inf, 0)
