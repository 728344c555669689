"""The nearest-normal-window member in a graph, as `tsad.members.neighbours` scores.

A window starts at every cell of the frame. One that is not wholly in the span is worked out too, and ignored.
"""

import numpy as np

from tsad.kernels.pooling import FAR, OVERLAP
from tsad.members.neighbours import LEAST_DEVIATION, POINTS, NeighboursMember
from tsad.onnx.graph import Value, stack, total
from tsad.onnx.kernels import as_shares, nearest
from tsad.onnx.moving import at, cells_over, despiked, moving_mean, places, sum_between, windows
from tsad.onnx.networks import residual
from tsad.onnx.preparation import Evidence, Span
from tsad.tuned import SHARP_STRIDE, SUPPORT


def neighbours(member: NeighboursMember, span: Span) -> Evidence:
    settings, rows = member.settings, span.values.size()
    if "inputs.bias" in member.tensors:
        span = span._replace(values=residual(span, member.tensors, "inputs"))
    if settings.despike:
        span = span._replace(values=despiked(span.values, member.tensors["spikes"]))
    coarsest = settings.windows[0] // OVERLAP
    lead = span.offset % coarsest
    frame, place = cells_over(lead, rows, coarsest) * coarsest, places(span.values) + lead
    spread, to_rows = (_latest, _stepwise) if settings.causal else (_covering, _interpolated)
    levels, supports, attributions = [], [], []
    short = None
    for window in reversed(settings.windows):
        stride = window // OVERLAP
        starts = (frame // stride).arange() * stride - lead
        inside = (starts >= 0) & (starts + window <= rows)
        level, parts, usable = _excess(member, span, starts, inside, window)
        levels.append(to_rows(spread(level).clip(0), place, stride).square())
        attributions.append(_stepwise(spread(parts * level.clip(0.1).square().unsqueeze(1)), place, stride))
        own = _weakest(level - 1, inside, False)
        if short is None:
            short, covered = _covering(level), to_rows(spread(usable), place, stride) > 0
        elif stride > SHARP_STRIDE:
            cause = short.reshape(-1, window // settings.shortest).max(1)
            own = own / cause.clip(1).square().square()
        if stride > SHARP_STRIDE:
            own = own.clip(_weakest(level - 1, inside, True))
        supports.append(_stepwise(own, place, stride).square())
    score, support = ((total(each) / len(each)).sqrt() for each in (levels, supports))
    if ceiling := settings.sharp:
        score = score.clip(high=score * ceiling / (score + ceiling / 3) + support * SUPPORT)
    return Evidence(score.where(covered, np.nan), as_shares(total(attributions)))


def _excess(
    member: NeighboursMember, span: Span, starts: Value, inside: Value, window: int
) -> tuple[Value, Value, Value]:
    """For each window, its oddness on the usual scale, the channels' parts, and whether it counts."""
    bank, (median, spread) = member.tensors[f"bank.{window}"], member.tensors[f"gauge.{window}"]
    distance = nearest(_described(member, windows(span.values, starts, window), window), bank)
    trouble = sum_between(span.lost.to(float) * window + ~span.mask, starts, starts + window)
    usable = (distance < FAR**2 / 4) & (trouble <= window / 4) & inside.unsqueeze(1)
    parts = (distance / bank.shape[2] / member.tensors[f"usual.{window}"]).where(usable, 0)
    parts, counts = parts.sqrt().log1p().square(), usable.any(1)
    oddness = (parts.sum(1) / usable.sum(1).clip(1)).sqrt().expm1()
    return ((oddness - median) / spread).where(counts, 0), as_shares(parts.square()), counts


def _described(member: NeighboursMember, values: Value, window: int) -> Value:
    """(windows, window, channels) to (windows, channels, features)."""
    mean = values.mean(1)
    centred = values - mean.unsqueeze(1)
    if member.settings.view == "shape":
        return centred.transpose(0, 2, 1).reshape(0, 0, min(window, POINTS), -1).mean(3)
    stillness = (centred.square().mean(1).sqrt() + LEAST_DEVIATION).op("Log") / 2
    level = mean * (member.tensors["drifting"] if member.settings.steady_only else 0)
    return stack([mean - level, stillness, values.min(1) - level, values.max(1) - level], 2)


def _covering(of_windows: Value) -> Value:
    return moving_mean(of_windows, OVERLAP)


def _latest(of_windows: Value) -> Value:
    first = places(of_windows) - OVERLAP
    return sum_between(of_windows, first, first + 1)


def _weakest(level: Value, inside: Value, widely: bool) -> Value:
    starts = places(level) - (OVERLAP - 1 + widely)
    least = windows(level.where(inside, np.inf), starts, OVERLAP + 2 * widely).min(1)
    return least.where(least < np.finfo(np.float32).max, 0).clip(0)


def _stepwise(of_cells: Value, place: Value, stride: int) -> Value:
    return of_cells.take(place // stride)


def _interpolated(of_cells: Value, place: Value, stride: int) -> Value:
    position = ((place.to(float) + 0.5) / stride - 0.5).clip(0)
    cell = position.to(np.int64)
    part = position - cell
    return of_cells.take(cell) * (1 - part) + at(of_cells, cell + 1) * part
