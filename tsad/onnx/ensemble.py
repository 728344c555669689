"""The ensemble in a graph, as `tsad.scoring` normalises, combines and attributes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tsad.onnx.baseline import baseline_of
from tsad.onnx.conditional import Errors, errors_of
from tsad.onnx.distance import judge
from tsad.onnx.graph import Value, stack, total
from tsad.onnx.kernels import as_shares
from tsad.onnx.members import MEMBERS
from tsad.onnx.moving import centred_mean, lagged, moving_mean, places, sum_between
from tsad.onnx.preparation import Block, Evidence, Span, deviations, prepared
from tsad.scoring.attribution import CELL, FREEDOM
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
    error: Value
    """(rows, scored channels): each value less what training expects, in its own unit; NaN if nothing is."""
    spread: Value
    """The usual error, or where no member knows it the channel's own spread."""
    unsettled: Value | None
    """The score against training alone. None where there is no baseline to make it differ."""


def scored(ensemble: Ensemble, block: Block) -> Output:
    span, normalisers = prepared(block), [ensemble.normalisers[each] for each in ensemble.counted]
    errors = {number: errors_of(member, span) for number, member in ensemble.conditional.items()}
    evidence = [_evidence(ensemble, number, errors, block, span) for number in ensemble.counted]
    score, damped = _score(ensemble, [said.score for said in evidence], span)
    loudness = [_loudness(said.score, each) for said, each in zip(evidence, normalisers, strict=True)]
    for number, member in ensemble.conditional.items():
        if (credit := member.tensors.get("credit")) is not None:
            loudness[ensemble.counted.index(number)] *= credit
    for own, other in ensemble.checks.items():
        loudness[ensemble.counted.index(own)] *= _corroboration(errors[own], errors[other])
    attribution = total([said.shares * loud for said, loud in zip(evidence, loudness, strict=True)])
    shares = block.widened(as_shares(_spread(attribution, normalisers, span)))
    expected, spread = _expectation(evidence, loudness, span)
    error = deviations(block, span, expected)
    spread, unsettled = spread.fillna(1) * block.statistic("spread", block.channels.scored), None
    if any(said.unsettled is not None for said in evidence):
        unsettled, _ = _score(ensemble, [said.unsettled or said.score for said in evidence], span)
    return Output(ensemble, block, span, score, shares, damped, error, spread, unsettled)


def _evidence(
    ensemble: Ensemble, number: int, errors: dict[int, Errors], block: Block, span: Span
) -> Evidence:
    if (member := ensemble.conditional.get(number)) is None:
        return MEMBERS[type(ensemble.members[number])](ensemble.members[number], span)
    baseline = baseline_of(errors[number], block, ensemble.settling) if ensemble.settling else None
    return judge(member, errors[number], baseline, span)


def _score(ensemble: Ensemble, raw: Sequence[Value], span: Span) -> tuple[Value, Value]:
    """The score, and each member's damped level."""
    levels = []
    for number, each in zip(ensemble.counted, raw, strict=True):
        level = _normalised(each, ensemble.normalisers[number])
        power = ensemble.members[number].settings.power
        levels.append(level if power == 1 else level.clip(high=HIGHEST) ** power)
    damped = _DAMPINGS[ensemble.combination.damping](stack(levels, 1))
    score = _combined(damped, ensemble.combination, [ensemble.weights[each] for each in ensemble.counted])
    return score.where(span.mask.any(1), np.nan), damped


def _loudness(raw: Value, normaliser: Normaliser) -> Value:
    excess = (raw - normaliser.usual).fillna(0).clip(0)
    return (excess / normaliser.spreads[0] + 0.1).square().unsqueeze(1)


def _corroboration(of_others: Errors, of_inputs: Errors) -> Value:
    room, corrected = of_inputs.spread.square() * FREEDOM, of_inputs.error - of_others.error
    odds = (of_inputs.error.square() + room) / (corrected.square() + room)
    return odds.fillna(1).clip(high=1).square()


def _expectation(evidence: Sequence[Evidence], loudness: Sequence[Value], span: Span) -> tuple[Value, Value]:
    """The expected values, and their spreads."""
    opinions = voices = spreads = sure = span.values * 0
    for said, loud in zip(evidence, loudness, strict=True):
        if said.expected is not None:
            voice = (loud if said.spread is None else loud / said.spread).square() * ~said.expected.isnan()
            opinions, voices = opinions + voice * said.expected.fillna(0), voices + voice
            if said.spread is not None:
                spreads, sure = spreads + voice * said.spread, sure + voice
    return opinions / voices, spreads / sure


def _normalised(raw: Value, normaliser: Normaliser) -> Value:
    usual, filled = normaliser.usual, raw.fillna(normaliser.usual)
    if normaliser.trailing > 1:
        logs = filled.log1p() - math.log1p(usual)
        trailing = _mean(logs, normaliser.trailing, normaliser)
        recent = _mean(logs, normaliser.recent, normaliser)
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
