"""The network members in a graph, as `tsad.members.network` and its subclasses score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tsad.kernels.gaussian import Gaussian
from tsad.members.forecaster import SETTLE, WARM_UP_SHARE, ForecasterMember
from tsad.members.member import Tensors
from tsad.members.network import NetworkMember
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder
from tsad.networks.stacked_lstm import StackedLSTM
from tsad.networks.weights import head_of, layers_of
from tsad.onnx.graph import Value, cat
from tsad.onnx.kernels import conditional_means, lstm, mahalanobis
from tsad.onnx.moving import cells_over, despiked, lagged, moving_mean, places, windows
from tsad.onnx.preparation import Evidence, Span


class Cut(NamedTuple):
    """Windows that between them answer for each row once."""

    starts: Value
    lead: int
    steps: int
    owners: Value
    """Each row's step among all the windows' steps."""

    @classmethod
    def on_grid(cls, span: Span, steps: int, lead: int = 0, *, inside: bool = False) -> "Cut":
        """With `inside`, a window that would overhang the span is moved inside it."""
        before, rows, place = span.offset % steps, span.values.size(), places(span.values)
        starts = cells_over(before, rows, steps).arange() * steps - before
        starts = starts.clip(high=rows - steps).clip(0) if inside else starts
        window = (place + before) // steps
        return cls(starts, lead, steps, window * steps + place - starts.take(window))

    def windows(self, table: Value) -> Value:
        return windows(table, self.starts - self.lead, self.lead + self.steps)

    def rows(self, of_steps: Value) -> Value:
        return of_steps.op("Flatten", axis=2).take(self.owners)


def _stacked_lstm(network: StackedLSTM, x: Value, steps: int) -> Value:
    return lstm(x, layers_of(network.lstm), head_of(network.head))[0]


def _encoder_decoder(network: EncoderDecoder, x: Value, steps: int) -> Value:
    outputs, state = lstm(x, layers_of(network.encoder), head_of(network.head))
    if not (last := steps - 1):
        return outputs
    silence = x.take([0], 2).take([0] * last, 1) * 0
    earlier, _ = lstm(silence, [network.folded()], head_of(network.head), state)
    return cat([earlier.take(np.arange(last)[::-1], 1), outputs.take([last], 1)], 1)


def _cred(network: CRED, x: Value, steps: int) -> Value:
    codes, _ = lstm(x, layers_of(network.encoder), head_of(network.squeeze))
    return lstm(codes.take([steps - 1] * steps, 1), layers_of(network.decoder), head_of(network.head))[0]


NETWORKS: dict[type, Callable[[Any, Value, int], Value]] = {
    StackedLSTM: _stacked_lstm,
    EncoderDecoder: _encoder_decoder,
    CRED: _cred,
}
"""Each takes windows of so many steps, and gives (windows, steps, outputs)."""


def forecast(member: ForecasterMember, span: Span) -> Evidence:
    settings, lead, coarse = member.settings, member.lead, _downsampled(span, member.factor)
    cut, values = Cut.on_grid(coarse, WARM_UP_SHARE * lead, lead), coarse.values
    if settings.despike:
        values = despiked(values, member.tensors["spikes"])
    if settings.centre:
        moves = values - values.take([0])
        values = moves - moving_mean(lagged(moves), member.steps)

    def predicted() -> Value:
        inputs = coarse.context and lagged(coarse.context, -settings.linear)
        table = coarse._replace(values=values, context=inputs).table
        outputs = _stacked_lstm(member.network, cut.windows(table), lead + cut.steps)
        ahead = outputs.reshape(0, 0, settings.horizon, -1)
        steps = np.arange(cut.steps) + lead - 1
        return cut.rows(cat([ahead.take(steps - lag, 1).take(lag, 2) for lag in range(settings.horizon)], 2))

    def spoilt(lost: Value) -> Value:
        return moving_mean(lost, lead + 1) > 0

    counted = coarse.mask & lagged(coarse.mask)
    if settings.linear:
        said = _with_linear_path(member, span, counted, predicted, spoilt, span._replace(values=values))
    else:
        errors = cat([values] * settings.horizon, 1) - predicted()
        valid = cat([counted & ~spoilt(coarse.lost)] * settings.horizon, 1)
        said = _without_linear_path(member, span, errors, valid)
    settling = (member.steps if settings.centre else SETTLE) * member.factor
    return said._replace(score=said.score.unless(places(said.score) + span.offset < settling, np.nan))


def reconstruction(member: NetworkMember[Any], span: Span) -> Evidence:
    coarse = _downsampled(span, member.factor)
    cut, fits = Cut.on_grid(coarse, member.steps, inside=True), coarse.values.size() >= member.steps
    x, own = cut.windows(coarse.table), np.arange(member.channels)

    def rebuilt(x: Value) -> Value:
        return NETWORKS[type(member.network)](member.network, x, member.steps)

    def spoilt(lost: Value) -> Value:
        return cut.windows(lost).any(1).take(cut.owners // member.steps) | ~fits

    if member.settings.linear:
        return _with_linear_path(member, span, span.mask, lambda: cut.rows(rebuilt(x)), spoilt)
    if member.settings.centre:
        x -= x.mean(1, keep=True) * (np.arange(member.channels + member.inputs) < member.channels)
    errors, valid = cut.rows(x.take(own, 2) - rebuilt(x)), coarse.mask & ~spoilt(coarse.lost)
    return _without_linear_path(member, span, errors.where(fits, np.nan), valid)


def residual(span: Span, tensors: Tensors, name: str, past: Span | None = None) -> Value:
    """What the regression of that name leaves. It may read only the first of the inputs."""
    weights, bias = tensors[f"{name}.weights"], tensors[f"{name}.bias"]
    left = span.values - bias
    if span.context is not None:
        left -= span.context.take(np.arange(weights.shape[1] - len(bias)), 1) @ weights[0, len(bias) :]
    for lag in range(1, len(weights)):
        left -= lagged((past or span).table, lag) @ weights[lag]
    return left


def _with_linear_path(
    member: NetworkMember[Any],
    span: Span,
    counted: Value,
    learnt: Callable[[], Value],
    spoilt: Callable[[Value], Value],
    past: Span | None = None,
) -> Evidence:
    """Where the network has read a guess, the linear path speaks alone."""
    tensors, errors = member.tensors, residual(span, member.tensors, "linear", past)
    missing = moving_mean(~span.mask, len(tensors["linear.weights"]))
    valid = counted & ~(missing @ tensors["linear.leans"] > 0)
    if member.network is None:
        score, shares, own = _distance(member, errors, valid)
        return Evidence(score, shares, span.values - own)
    full = _distance(member, errors - learnt() @ tensors["linear.colouring"], valid)
    alone = _distance(member, errors, valid, "linear.gaussian")
    guessed = moving_mean(spoilt((~span.mask).any(1)), member.settings.average) > 0
    shares, own = (full[part].unless(guessed.unsqueeze(1), alone[part]) for part in (1, 2))
    return Evidence(full[0].unless(guessed, alone[0]), shares, span.values - own)


def _without_linear_path(member: NetworkMember[Any], span: Span, errors: Value, valid: Value) -> Evidence:
    """From the errors of the downsampled rows."""
    score, shares, _ = _distance(member, errors, valid)
    expected = _downsampled(span, member.factor).values - errors.take(np.arange(member.channels), 1)
    cells = (places(span.values) + span.offset % member.factor) // member.factor
    return Evidence(score.take(cells), shares.take(cells), expected.take(cells))


def _distance(
    member: NetworkMember[Any], errors: Value, valid: Value, name: str = "gaussian"
) -> tuple[Value, Value, Value]:
    gaussian = Gaussian(*(member.tensors[f"{name}.{field}"] for field in Gaussian._fields))
    of_row, width = mahalanobis(errors, valid, gaussian, member.channels), member.settings.average
    if width == 1:
        return of_row
    means = moving_mean(conditional_means(errors, valid, gaussian), width)
    score, shares, _ = mahalanobis(means, valid, gaussian, member.channels)
    return score, shares, of_row[2]


def _downsampled(span: Span, factor: int) -> Span:
    if factor == 1:
        return span
    cells = Cut.on_grid(span, factor).windows
    low, high = cells(span.values).min(1), cells(span.values).max(1)
    return Span(
        high.where(high >= -low, low),
        cells(span.mask).any(1),
        span.context and cells(span.context).max(1),
        cells(span.lost).any(1),
        span.offset // factor,
    )
