"""A conditional member's errors in a graph, as `tsad.members.conditional` finds them."""

import math

import numpy as np
import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.heads import LARGEST_FEATURE, LOG_SPREADS, Curve, Line
from tsad.kernels.running_means import LIFETIME
from tsad.members.conditional.features import START_ROWS, Features
from tsad.members.conditional.member import ConditionalMember
from tsad.members.conditional.recurrent import LARGEST_LOG_FACTOR, block_of
from tsad.members.conditional.scoring import UNKNOWN
from tsad.onnx.distance import Errors, values_for
from tsad.onnx.graph import Value, cat, stack
from tsad.onnx.moving import at, ends_run, lagged, places
from tsad.onnx.networks import NETWORKS, Cut
from tsad.onnx.preparation import Span


def errors_of(member: ConditionalMember, span: Span) -> Errors:
    tensors, features = member.tensors, member.features
    context = span.context and span.known and span.context * span.known
    known = span._replace(values=values_for(member, span), context=context)
    line, curve = member.line_and_curve
    expected, variance, doubt = _heads(_table(features, known, tensors["profiles"]), line, curve)
    if member.network is not None:
        shift, factor = _corrections(member, known)
        expected, variance = (
            expected + shift * variance.sqrt(),
            (variance * factor.square()).clip(line.floor.square()),
        )
    valid = span.mask & (span.age > 0).unsqueeze(1) if features.view == "past" else span.mask
    return Errors(
        known.values - expected, (variance + doubt + _guessed(member, span)).sqrt(), valid, variance
    )


def _table(features: Features, span: Span, profiles: Tensor) -> Value:
    age = span.age.clip(high=START_ROWS).to(float)
    parts = [age.unsqueeze(1) * 0]
    if features.starts:
        parts.append(stack([age / 32 - 1, 2 * (-age).exp(), 2 * (age / -8).exp()], 1))
    if span.slots is not None:
        parts.append(age.like(profiles).take(span.slots).reshape(0, -1))
    if (sources := _sources(features, span)) is not None:
        parts += [sources, *(_running_mean(sources, rows) for rows in tuned.MEMORIES[: features.memories])]
    return cat(parts, 1)


def _sources(features: Features, span: Span) -> Value | None:
    span = span._replace(values=lagged(span.values)) if features.view == "past" else span
    origins = span.context if features.view == "inputs" else span.table
    if origins is None or not features.delays:
        return origins
    late = (lagged(origins.take([origin], 1), rows) for origin, rows in features.lineup if rows)
    return cat([origins, *late], 1)


def _running_mean(rows: Value, memory: int) -> Value:
    for lag in (1 << doubling for doubling in range((LIFETIME * memory).bit_length() - 1)):
        rows += (lagged(rows, lag) - rows) / (1 + math.exp(lag / memory))
    return rows


def _heads(table: Value, line: Line, curve: Curve) -> list[Value]:
    """The expected values, variances and doubts, a channel at a time to spare memory."""
    graph, columns = table.graph, table.transpose(1, 0)

    def of_channel(channel: Value) -> list[Value]:
        def own(part: Tensor) -> Value:
            return graph.constant(part).take(channel)

        features, low, high = columns.take(own(line.columns)), line.low[..., None], line.high[..., None]
        inside = features.clip(own(low), own(high))
        hidden = inside.clip(-LARGEST_FEATURE, LARGEST_FEATURE)
        for weights, bias in (curve.first, curve.first_bias), (curve.second, curve.second_bias):
            hidden = (own(weights) @ hidden + own(bias[..., None])).silu()
        said = own(curve.last) @ hidden + own(curve.last_bias[..., None])
        beyond, mean = features - inside, said.take(0)
        terms = (line.slopes, features), (line.below, beyond.clip(high=0)), (line.above, beyond.clip(0))
        for slopes, values in terms:
            mean += (own(slopes[:, None]) @ values).take(0)
        variance = (2 * said.take(1).clip(*LOG_SPREADS)).exp() + own(line.floor).square()
        return [mean, variance, (own(line.doubt[:, None]).square() @ beyond.square()).take(0)]

    return [each.transpose(1, 0) for each in graph.loop(graph.constant(len(line.columns)), of_channel)]


def _corrections(member: ConditionalMember, known: Span) -> tuple[Value, Value]:
    """What the recurrent part adds to each channel, in spreads, and its factor for the spread."""
    features, window, (lead, steps) = member.features, member.settings.window, block_of(member.settings)
    cut, sources = Cut.on_grid(known, steps, lead), _sources(features, known)
    assert sources is not None
    windows = cut.windows(sources.clip(-LARGEST_FEATURE, LARGEST_FEATURE))

    def run(shown: np.ndarray | bool) -> Value:
        said = NETWORKS[type(member.network)](member.network, windows * shown, lead + steps)
        return cut.rows(said.take(lead + np.arange(steps), 1)).reshape(0, 2, -1)

    if features.view == "others":
        column = np.arange(features.sources)
        is_even, is_input = column % 2 == 0, column >= features.channels
        said = run(is_input | ~is_even).where(is_even[: features.channels], run(is_input | is_even))
    else:
        said = run(True)
    is_whole = ~known.lost.any(1, keep=True)
    counts = ends_run(is_whole, window) | (is_whole & (known.age < window).unsqueeze(1))
    said *= (counts & member.tensors["recurrent"]).unsqueeze(1)
    return said.take(0, 1), said.take(1, 1).clip(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR).exp()


def _guessed(member: ConditionalMember, span: Span) -> Value:
    """The variance that comes of missing values, and of the rows before the first."""
    tensors, features = member.tensors, member.features
    values = ((~span.mask).to(float) * tensors["step"]).unless(span.lost, UNKNOWN)
    unknown_time = torch.zeros_like(tensors["profiles"])
    unknown_time[-1:] = 1
    doubtful = span._replace(values=values, context=span.known and (~span.known).to(float) * UNKNOWN)
    weights = tensors["sensitivity"].new_zeros(features.channels, features.width)
    weights.scatter_add_(1, tensors["line.columns"], tensors["sensitivity"].square())
    at_first = at(values.like(tensors["first_rows"]), places(values))
    return at_first + _table(features, doubtful, unknown_time).square() @ weights.T
