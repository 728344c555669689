"""A conditional member's evidence in a graph, as `tsad.members.conditional` judges its errors."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from tsad import tuned
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.judgement import Measure
from tsad.members.conditional.bursts import LARGEST_LOG
from tsad.members.conditional.member import ConditionalMember
from tsad.onnx.graph import Value, stack, total
from tsad.onnx.kernels import as_shares, conditional_means, conditioned, mahalanobis
from tsad.onnx.moving import lagged, trailing_sum
from tsad.onnx.preparation import Evidence, Span


class Baseline(NamedTuple):
    level: Value
    scatter: Value


class Errors(NamedTuple):
    error: Value
    spread: Value
    valid: Value
    learnt: Value

    def standardised(self, baseline: Baseline | None = None) -> Value:
        error, spread = self.error, self.spread
        if baseline is not None:
            error, spread = error - baseline.level, (spread.square() + baseline.scatter.square()).sqrt()
        return ((error / spread / tuned.KNEE).asinh() * tuned.KNEE).where(self.valid, 0)


class _Judgement(NamedTuple):
    level: Value
    shares: Value
    unsettled: Value


def values_for(member: ConditionalMember, span: Span) -> Value:
    values = span.values
    if (scale := member.log_scale) is not None:
        values = (
            ((values - scale.rest) / scale.unit.where(scale.unit > 0, 1))
            .asinh()
            .where(scale.unit > 0, values)
        )
    return values.unless(span.lost, 0)


def judge(member: ConditionalMember, errors: Errors, baseline: Baseline | None, span: Span) -> Evidence:
    valid, gaussians = errors.valid, member.gaussians("error")
    has_any = valid.any(1, keep=True)

    def sums(table: Value) -> list[Value]:
        complete = conditional_means(table, valid, gaussians[0]).where(has_any, 0)
        return [trailing_sum(complete, width) for width in member.widths("error")]

    plain, marginal = sums(errors.standardised()), member.settings.view == "others"
    settled = None if baseline is None else sums(errors.standardised(baseline))
    found = _judged(plain, settled, valid, member.measure("error")._replace(marginal=marginal))
    if widths := member.widths("noise"):
        jitter = _jitter(errors, member.tensors["jitter"])
        found += _judged(
            [trailing_sum(jitter, each) for each in widths], None, valid, member.measure("noise")
        )
    level, shares, unsettled = _strongest(found)
    level, unsettled = (each.where(valid.any(1), np.nan) for each in (level, unsettled))
    return Evidence(level, shares.where(has_any, 0), *_opinion(member, errors, span), baseline and unsettled)


def _jitter(errors: Errors, usual: Tensor) -> Value:
    steps = (errors.error - lagged(errors.error)) / (errors.spread * 2**0.5)
    excess = (abs(steps).op("Tanh") - usual) * (errors.learnt / errors.spread.square()).square()
    return excess.where(errors.valid & lagged(errors.valid), 0)


def _judged(
    tables: list[Value], settled: list[Value] | None, valid: Value, measure: Measure
) -> list[_Judgement]:
    found: list[_Judgement] = []
    for number, (table, gaussian) in enumerate(zip(tables, measure.gaussians, strict=True)):
        forgiven: Value | float = 0
        so_far = tables[: number + 1]
        if settled is not None:
            share, forgiven = _nearest(table, table - settled[number], gaussian)
            so_far = [each - (each - settled[at]) * share for at, each in enumerate(so_far)]
        *shorter, table = so_far
        whole, shares, _ = mahalanobis(table, valid, gaussian, len(gaussian.mean))
        if measure.marginal:
            shares = as_shares(((table - gaussian.mean) / gaussian.scale).square() * valid)
        level, pull = whole, (table - gaussian.mean) @ _precision(gaussian)
        length = ((table - gaussian.mean) * pull).sum(1).clip(1e-12)
        for rows, recent in zip(measure.widths, shorter, strict=False):
            times = measure.widths[number] / rows
            along = ((recent * times - gaussian.mean) * pull).sum(1) * (1 + measure.slack * times)
            level = level.clip(high=whole * (along / length).clip(0))
        fading = (level.clip(1) / whole.clip(1)).square()
        found.append(_Judgement(level, shares, (level.square() + fading * forgiven).sqrt()))
    return found


def _strongest(found: list[_Judgement]) -> _Judgement:
    level = stack([each.level for each in found], 0).max(0)
    shares = total(
        [each.shares * (each.level / level).square().square().fillna(0).unsqueeze(1) for each in found]
    )
    return _Judgement(level, as_shares(shares), stack([each.unsettled for each in found], 0).max(0))


def _precision(gaussian: Gaussian) -> Tensor:
    whitening = gaussian.whitening.double() / gaussian.scale
    return whitening.T @ whitening


def _nearest(table: Value, move: Value, gaussian: Gaussian) -> tuple[Value, Value]:
    """The share of the move that brings the sums nearest, and the square saved."""
    pull = move @ _precision(gaussian)
    along, length = ((table - gaussian.mean) * pull).sum(1), (move * pull).sum(1)
    share = (along / length.clip(1e-12)).clip(0, 1)
    return share.unsqueeze(1), (share * (2 * along - share * length)).clip(0)


def _opinion(member: ConditionalMember, errors: Errors, span: Span) -> tuple[Value | None, Value | None]:
    """The expected values and their spreads."""
    if member.settings.view == "past":
        return None, None
    expected, spread = values_for(member, span) - errors.error, errors.spread
    if member.settings.view == "inputs":
        expected, spread = _given_others(member, expected, errors, span)
    if (scale := member.log_scale) is None:
        return expected, spread
    grown, is_log = expected.clip(-LARGEST_LOG, LARGEST_LOG).exp(), scale.unit > 0
    return (
        ((grown - 1 / grown) * (scale.unit / 2) + scale.rest).where(is_log, expected),
        ((grown + 1 / grown) * (scale.unit / 2) * spread).where(is_log, spread),
    )


def _given_others(
    member: ConditionalMember, expected: Value, errors: Errors, span: Span
) -> tuple[Value, Value]:
    gaussian = member.gaussians("error")[0]
    precision, unit = (
        gaussian.whitening.double().T @ gaussian.whitening.double(),
        errors.spread * gaussian.scale,
    )
    usual = conditioned(errors.error / unit, ~span.mask, precision)[0].clip(-1, 1)
    told = usual - usual @ precision / precision.diagonal()
    return expected + told * unit, errors.spread * precision.diagonal().rsqrt()
