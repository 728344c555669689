"""Withdrawing the alarms that match an event marked normal, as `tsad.alarms.suppression` does."""

import operator
from functools import reduce
from typing import NamedTuple

from tsad.alarms.suppression import LOUD, Reach, Signature, Signatures
from tsad.io.chunk import UNDER_THRESHOLD, Reason
from tsad.persistence.onnx.ensemble import Output
from tsad.persistence.onnx.graph import Value, cat
from tsad.persistence.onnx.moving import lagged, moving_mean, places, sum_between
from tsad.persistence.onnx.preparation import deviations


class _Traits(NamedTuple):
    deviation: tuple[Value, Value]
    """Above and below, each (rows, channels)."""
    jump: Value
    shares: Value
    score: Value
    peak: Value
    reason: Value
    age: Value


def withdrawn(signatures: Signatures, seen: Output, reason: Value, shares: Value) -> Value:
    """The reasons, without those of rows that match a harmless event."""
    block, reach = seen.block, signatures.reach
    errors = block.widened(deviations(block, seen.span, seen.expected).fillna(0))
    is_notice = reason.equals(Reason.MISSING)
    own, apart = (block.values - lagged(block.values)).fillna(0), errors - lagged(errors)
    traits = _Traits(
        (_farthest(errors.clip(0), reach), _farthest((-errors).clip(0), reach)),
        _farthest(abs(own).clip(high=abs(apart)).where(own * apart > 0, 0), reach),
        shares,
        seen.score.fillna(0),
        _farthest(seen.score.fillna(0), reach),
        reason.unless(reason.unsqueeze(1).equals(UNDER_THRESHOLD).any(1), Reason.SCORE),
        _age(is_notice, reach).where(is_notice, _age(reason > Reason.MISSING, reach)),
    )
    for each, margin in signatures.harmless:
        applies = block.values.graph.constant(
            [each.series in ("", name) for name in block.preparation.scalings]
        )
        reason = reason.unless(
            _matches(each, traits, margin, reach) & applies.take(block.series), Reason.NONE
        )
    return reason


def _matches(signature: Signature, traits: _Traits, margin: float, reach: Reach) -> Value:
    channels, is_faint = list(signature.highest), traits.score < margin * signature.fringe
    stops = places(traits.score) + 1
    is_loud = (traits.reason > Reason.MISSING) & (traits.score >= LOUD * signature.score)
    starts, is_scored = stops - traits.age.to(stops.dtype), traits.reason.equals(Reason.SCORE)
    loud_rows = sum_between(is_loud, starts, stops)
    excess = traits.shares.take(channels, 1).sum(1) - signature.share / margin**2
    weighted = sum_between((traits.score.square() * excess).where(is_scored, 0), starts, stops)
    tests = [
        loud_rows <= margin * (signature.loud_rows + reach.slack / 2),
        is_faint | (traits.age + reach.after <= 1) | (traits.peak >= signature.least_peak / margin),
        traits.score <= margin * signature.score,
        traits.age <= margin * (signature.rows + reach.slack),
        traits.reason.unsqueeze(1).equals(signature.reasons).any(1),
        (excess >= 0) | (is_scored & (traits.score < traits.peak) & (weighted > 0)),
        *(traits.jump.take(each, 1) <= margin * most for each, most in signature.jumps.items()),
    ]
    for side, deviation in enumerate(traits.deviation):
        tests.append(is_faint | (deviation.take(channels[0], 1) >= signature.lowest[side] / margin))
        most = [margin * both[side] for both in signature.highest.values()]
        tests.append(~(deviation.take(channels, 1) > most).any(1))
        if signature.ceilings:
            most = [margin * ceiling for ceiling in signature.ceilings.values()]
            tests.append(~(deviation.take(list(signature.ceilings), 1) > most).any(1))
    return reduce(operator.and_, tests)


def _farthest(table: Value, reach: Reach) -> Value:
    """The maximum over the rows within reach of each."""
    for direction, rows in (1, reach.before), (-1, reach.after):
        reached = 0
        while step := min(reached + 1, rows - reached):
            table, reached = table.clip(lagged(table, direction * step)), reached + step
    return table


def _age(flags: Value, reach: Reach) -> Value:
    """For how many rows each flag has been on, through short gaps."""
    graph, lasts = flags.graph, moving_mean(flags, reach.gap + 1) > 0
    breaks = cat([graph.constant([-1]), (~lasts).nonzero()], 0)
    so_far = (~lasts).to(breaks.dtype).op("CumSum", graph.constant(0))
    return (places(lasts) - breaks.take(so_far)).to(float).clip(high=reach.longest)
