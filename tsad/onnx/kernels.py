"""The numeric kernels in ONNX's operators, which include no linear solve and no search."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.gaussian import Gaussian
from tsad.kernels.lstm import Head, Layer
from tsad.onnx.graph import Value, cat
from tsad.onnx.moving import places

_GATES = [0, 3, 1, 2]  # ONNX orders them input, output, forget, candidate


def conditioned(values: Value, missing: Value, precision: Tensor) -> tuple[Value, Value]:
    """(rows, columns) with conditional means in the holes, and the diagonal of each row's marginal precision.

    This is Gram-Schmidt under the precision. Each turn takes one more hole of the rows that still have any,
    so that a whole row costs nothing.
    """
    graph, columns = values.graph, np.arange(len(precision))
    matrix = graph.constant(precision)

    def eliminate(_: Value, filled: Value, diagonal: Value, *unfinished: Value) -> list[Value]:
        kept = unfinished[1].any(1).nonzero()
        rows, holes, basis = (each.take(kept) for each in unfinished)
        hole = holes.argmax(1)
        unit = hole.unsqueeze(1).equals(columns)
        direction = unit.to(float) - (basis * (basis @ matrix.take(hole).unsqueeze(2))).sum(1)
        pull = direction @ matrix
        length = (pull * direction).sum(1, keep=True).sqrt()
        direction, pull, before = direction / length, pull / length, filled.take(rows)
        return [
            filled.with_rows(rows, before - (before * pull).sum(1, keep=True) * direction),
            diagonal.with_rows(rows, diagonal.take(rows) - pull.square()),
            rows,
            holes & ~unit,
            cat([basis, direction.unsqueeze(1)], 1),
        ]

    filled = values.unless(missing, 0)
    holes, zeros = missing & (~missing).any(1, keep=True), filled * 0
    state = [filled, zeros + precision.diagonal(), places(values), holes, zeros.unsqueeze(1)]
    filled, diagonal, *_ = graph.loop(holes.sum(1).max(0).to(np.int64), eliminate, state)
    return filled, diagonal


def conditional_means(errors: Value, valid: Value, gaussian: Gaussian) -> Value:
    """The errors, with what its row's others predict in place of each that is not valid."""
    whitening = gaussian.whitening.double()
    filled, _ = conditioned((errors - gaussian.mean) / gaussian.scale, ~valid, whitening.T @ whitening)
    return filled * gaussian.scale + gaussian.mean


def mahalanobis(errors: Value, valid: Value, gaussian: Gaussian, channels: int) -> tuple[Value, Value, Value]:
    """Each row's rooted marginal distance, the channels' shares, and the errors that no other explains."""
    whitening = gaussian.whitening.double()
    scaled = (errors - gaussian.mean) / gaussian.scale
    filled, diagonal = conditioned(scaled, ~valid, whitening.T @ whitening)
    white = filled @ gaussian.whitening.T
    pulls = white @ gaussian.whitening
    parts = (pulls.square() / diagonal).where(valid, 0)
    distance = (white.square().sum(1) * len(whitening) / valid.sum(1)).sqrt()
    unexplained = (pulls * (gaussian.scale / whitening.square().sum(0))).where(valid, np.nan)
    return distance, as_shares(parts.reshape(0, -1, channels).sum(1)), unexplained


def as_shares(parts: Value) -> Value:
    return parts / parts.sum(1, keep=True).clip(1e-20)


def nearest(queries: Value, bank: Tensor) -> Value:
    """(queries, groups, features) to the squared distances (queries, groups), a group at a time."""
    scorers = queries.graph.constant(-2 * bank.mT)
    lengths = (scorers.square() / 4).sum(1)

    def search(group: Value) -> list[Value]:
        return [(queries.take(group, 1) @ scorers.take(group) + lengths.take(group)).min(1)]

    (best,) = queries.graph.loop(queries.graph.constant(len(bank)), search)
    return (best.transpose(1, 0) + queries.square().sum(2)).clip(0)


def lstm(
    x: Value, layers: Sequence[Layer], head: Head, state: Sequence[Value] = ()
) -> tuple[Value, list[Value]]:
    """(windows, steps, inputs) to the head's outputs, and the top layer's last state. `state` starts each."""
    graph, x = x.graph, x.to(np.float32).transpose(1, 0, 2)
    for layer in layers:
        weights = [part.unflatten(0, (4, -1))[_GATES].flatten(0, 1)[None] for part in layer]
        weights[2] = torch.cat([weights[2], torch.zeros_like(weights[2])], 1)
        inputs = [x, *(graph.constant(each, np.float32) for each in weights), None, *state]
        hiddens, *last = graph.node("LSTM", inputs, [np.float32] * 3, hidden_size=weights[1].shape[2])
        x = hiddens.take(0, 1)
    # The head comes first: ONNX Runtime 1.32 crashes as it optimises a transpose, a cast and a product.
    return (x.to(float) @ head.weight.T + head.bias).transpose(1, 0, 2), last
