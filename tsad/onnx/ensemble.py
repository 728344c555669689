"""The ensemble in a graph, as `tsad.scoring` normalises, combines and attributes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tsad.onnx.graph import Value, stack, total
from tsad.onnx.kernels import as_shares
from tsad.onnx.members import MEMBERS
from tsad.onnx.moving import centred_mean, lagged, moving_mean, places, sum_between
from tsad.onnx.preparation import Block, Span, prepared
from tsad.scoring.attribution import CELL
from tsad.scoring.combination import HIGHEST, Combination
from tsad.scoring.ensemble import Ensemble
from tsad.scoring.normaliser import HIGHEST_SPIKE, Normaliser

_DAMPINGS: dict[str, Callable[[Value], Value]] = {
    "none": lambda scores: scores,
    "log": Value.log1p,
    "sqrt": Value.sqrt,
    "reciprocal": lambda scores: scores / (scores + 1),
}


class Output(NamedTuple):
    ensemble: Ensemble
    block: Block
    span: Span
    score: Value
    shares: Value
    """(rows, channels)."""
    damped: Value
    """(rows, members that count)."""
    expected: Value
    """(rows, scored channels), as prepared values; NaN where no member has an opinion."""


def scored(ensemble: Ensemble, block: Block) -> Output:
    span, levels, parts = prepared(block), [], []
    opinions = voices = span.values * 0
    for number in ensemble.counted:
        member, normaliser = ensemble.members[number], ensemble.normalisers[number]
        raw, shares, expected = MEMBERS[type(member)](member, span)
        level, power = _normalised(raw, normaliser), member.settings.power
        levels.append(level if power == 1 else level.clip(high=HIGHEST) ** power)
        excess = (raw - normaliser.usual).fillna(0).clip(0)
        loudness = (excess / normaliser.spreads[0] + 0.1).square().unsqueeze(1)
        parts.append(shares * loudness)
        if expected is not None:
            voice = loudness.square() * ~expected.isnan()
            opinions, voices = opinions + voice * expected.fillna(0), voices + voice
    damped = _DAMPINGS[ensemble.combination.damping](stack(levels, 1))
    score = _combined(damped, ensemble.combination, [ensemble.weights[each] for each in ensemble.counted])
    attribution = _spread(total(parts), [ensemble.normalisers[each] for each in ensemble.counted], span)
    score, shares = score.where(span.mask.any(1), np.nan), block.widened(as_shares(attribution))
    return Output(ensemble, block, span, score, shares, damped, opinions / voices)


def _normalised(raw: Value, normaliser: Normaliser) -> Value:
    usual, filled = normaliser.usual, raw.fillna(normaliser.usual)
    if normaliser.trailing > 1:
        logs = filled.log1p() - math.log1p(usual)
        trailing, recent = (
            _mean(logs, each, normaliser) for each in (normaliser.trailing, normaliser.recent)
        )
        filled = (trailing.clip(high=recent * normaliser.gate) + math.log1p(usual)).expm1()
    scales = zip(normaliser.widths, normaliser.centres, normaliser.spreads, strict=True)
    levels = [
        (centred_mean(filled - usual, width) + (usual - centre)).clip(0) / spread
        for width, centre, spread in scales
    ]
    return (total(levels) * (normaliser.gain / len(levels))).unless(raw.isnan(), np.nan)


def _mean(logs: Value, width: int, normaliser: Normaliser) -> Value:
    if not normaliser.despike:
        return moving_mean(logs, width)
    steady = logs.clip(high=lagged(logs).clip(lagged(logs, -1)) + HIGHEST_SPIKE)
    return moving_mean(steady, width) + (logs - steady) / width


def _combined(damped: Value, combination: Combination, weights: Sequence[float]) -> Value:
    speaks = ~damped.isnan()
    if combination.combine in ("max", "min"):
        extreme = damped.fillna(0).max(1) if combination.combine == "max" else damped.fillna(np.inf).min(1)
        return extreme.where(speaks.any(1), np.nan)
    voices = speaks.to(float) * (weights if combination.combine == "weighted" else 1)
    return (damped.fillna(0) * voices).sum(1) / voices.sum(1)


def _spread(attribution: Value, normalisers: Sequence[Normaliser], span: Span) -> Value:
    """As far as smoothing spreads the scores."""
    for doubling in range((max(each.recent for each in normalisers) - 1).bit_length()):
        attribution += lagged(attribution, 1 << doubling)
    if reach := -(-max(each.look_ahead for each in normalisers) // CELL):
        place, width = places(attribution), (2 * reach + 1) * CELL
        first = place - (place + span.offset) % CELL - reach * CELL
        attribution += sum_between(attribution, first, first + width) / width
    return attribution
