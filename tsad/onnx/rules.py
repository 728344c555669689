"""The alarm rules in a graph, as `tsad.alarms` applies them."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from tsad.alarms import rules
from tsad.alarms.suppression import Suppression
from tsad.io.chunk import Reason
from tsad.onnx.ensemble import Output
from tsad.onnx.graph import Value
from tsad.onnx.kernels import as_shares
from tsad.onnx.moving import ends_run, lagged, places
from tsad.onnx.suppression import harmless, without_exempt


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


def _out_of_range(rule: rules.OutOfRangeRule, seen: Output) -> Value:
    block = seen.block
    return abs(block.values - block.statistic("centre")) > block.statistic("max_deviation") * rule.margin


def _stuck(rule: rules.StuckRule, seen: Output) -> Value:
    raw = seen.block.values
    repeats = raw.equals(lagged(raw)) & (places(raw) > 0).unsqueeze(1)
    return ends_run(repeats, rule.rows - 1) & seen.block.statistic("restless")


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
    raw, names = seen.block.values, np.array(seen.block.preparation.names)
    repeats, trips = raw.equals(lagged(raw)) & (places(raw) > 0).unsqueeze(1), []
    for name, bounds in rule.bounds.items():
        broken = (raw < bounds.possible[0]) | (raw > bounds.possible[1])
        between = (raw > bounds.ends[0]) & (raw < bounds.ends[1])
        for rows, applies in ((bounds.rows, between), (bounds.rows_at_ends, ~between)):
            if rows:
                broken |= ends_run(repeats, rows - 1) & applies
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
    rules.OutOfRangeRule: _out_of_range,
    rules.StuckRule: _stuck,
    rules.ConstantMovedRule: _constant_moved,
    rules.UnknownStateRule: _unknown_state,
    rules.InputRule: _input,
    rules.MissingRule: _missing,
}
RULES = _OF_ROWS | _OF_CHANNELS


def alarms(watching: Sequence[rules.Rule], suppression: Suppression, seen: Output) -> tuple[Value, Value]:
    """Each row's reason and shares. The last rule that trips gives the one, and the other too if it can."""
    reason, shares = places(seen.score) * 0, seen.shares
    tripped = {type(rule): RULES[type(rule)](rule, seen) for rule in watching}
    if suppression.signatures and (of_rows := [kind for kind in tripped if kind in _OF_ROWS]):
        stays = ~harmless(suppression, seen, reduce(operator.or_, (tripped[kind] for kind in of_rows)))
        tripped |= {kind: tripped[kind] & stays for kind in of_rows}
    for rule in watching:
        trips, own = tripped[type(rule)], seen.shares
        if type(rule) in _OF_CHANNELS:
            trips = without_exempt(suppression, seen, rule, trips)
            trips, own = trips.any(1), as_shares(trips.to(float))
        reason, shares = reason.unless(trips, rule.reason), shares.unless(trips.unsqueeze(1), own)
    plain = [rule for rule in watching if rule.reason in (Reason.SCORE, Reason.LASTING)]
    if plain and (unsettled := seen.against_training):
        flags = [
            reduce(operator.or_, (RULES[type(rule)](rule, each) for rule in plain))
            for each in (unsettled, seen)
        ]
        is_settled = flags[0] & ~flags[1] & reason.equals(Reason.NONE)
        return reason.unless(is_settled, Reason.SHIFT), shares.unless(
            is_settled.unsqueeze(1), unsettled.shares
        )
    return reason, shares
