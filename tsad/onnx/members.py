"""Each kind of member that has no baseline in a graph, and which members cannot be written."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsad.members.chart import ChartMember
from tsad.members.conditional.member import ConditionalMember
from tsad.members.forecaster import ForecasterMember
from tsad.members.member import Member
from tsad.members.neighbours import NeighboursMember
from tsad.members.reconstructors import CredMember, EncoderDecoderMember
from tsad.members.seasonal import FEWEST_CYCLES, SeasonalMember
from tsad.members.zscore import ZScoreMember
from tsad.onnx import networks
from tsad.onnx.graph import stack, total
from tsad.onnx.kernels import as_shares
from tsad.onnx.moving import at, centred_mean, lagged, places
from tsad.onnx.neighbours import neighbours
from tsad.onnx.preparation import Evidence, Span


def _seasonal(member: SeasonalMember, span: Span) -> Evidence:
    cycles = member.settings.cycles
    shifts = np.delete(np.arange(-cycles, cycles + 1), cycles) * (member.settings.window or 1)
    rows = places(span.values).unsqueeze(1) + shifts
    present = at(span.mask, rows) & ((rows >= 0) & (rows < span.values.size())).unsqueeze(2)
    others, counts = at(span.values, rows).where(present, np.inf), present.sum(1, keep=True)
    ranked = others.lowest(cycles, 1)
    median = ranked.op("GatherElements", (counts.to(np.int64) - 1).clip(0) // 2, axis=1).take(0, 1)
    counted = span.mask & (counts.take(0, 1) >= FEWEST_CYCLES)
    squares = ((span.values - median) / member.tensors["spread"]).square().where(counted, 0)
    score = (squares.sum(1) / counted.sum(1)).sqrt()
    return Evidence(score, as_shares(squares), median.where(counted, np.nan))


def _chart(member: ChartMember, span: Span) -> Evidence:
    pairs = zip(member.settings.windows, member.tensors["spread"], strict=True)
    means = [centred_mean(span.values * span.mask, window) * span.mask / spread for window, spread in pairs]
    squares = stack(means, 0).square().max(0)
    return Evidence(squares.max(1).sqrt().where(span.mask.any(1), np.nan), as_shares(squares))


def _zscore(member: ZScoreMember, span: Span) -> Evidence:
    tensors, lags = member.tensors, member.look_back
    known = span._replace(context=span.context and lagged(span.context, -1)).table
    forecast = total([lagged(known, lags - lag) @ matrix for lag, matrix in enumerate(tensors["weights"])])
    has_history = (places(known) >= lags).unsqueeze(1)
    expected = forecast.where(has_history, span.values) + tensors["mean"]
    counted = span.mask & lagged(span.mask) & has_history
    z = abs((span.values - expected) / tensors["spread"]) * counted
    scores = {
        "max": z.max(1).where(counted.any(1), np.nan),
        "mean": z.sum(1) / counted.sum(1),
        "squares": z.square().sum(1) * len(tensors["mean"]) / counted.sum(1),
    }
    return Evidence(scores[member.settings.combine], as_shares(z.square()), expected)


MEMBERS: dict[type, Callable[[Any, Span], Evidence]] = {
    ForecasterMember: networks.forecast,
    EncoderDecoderMember: networks.reconstruction,
    CredMember: networks.reconstruction,
    NeighboursMember: neighbours,
    SeasonalMember: _seasonal,
    ChartMember: _chart,
    ZScoreMember: _zscore,
}


def obstacle(member: Member[Any]) -> str | None:
    """The setting that keeps a member out of a graph, if any does."""
    if isinstance(member, ConditionalMember):
        is_known = member.network is None or type(member.network) in networks.NETWORKS
        return None if is_known else f"kind {member.settings.kind}"
    if type(member) not in MEMBERS:
        return f"kind {member.settings.kind}"
    if getattr(member.settings, "aligned", False):
        return "aligned"
    segmentation = getattr(member.settings, "segmentation", "constant")
    return None if segmentation == "constant" else f"segmentation {segmentation}"
