"""From raw rows to what members see, as `tsad.preprocessing.preparation` does it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsad.onnx.graph import Graph, Value, cat
from tsad.onnx.kernels import conditioned
from tsad.onnx.moving import lagged, places
from tsad.preprocessing.channels import SCORED, Channels, Role
from tsad.preprocessing.preparation import Preparation
from tsad.preprocessing.rounding import TOLERANCE
from tsad.preprocessing.wall_clock import clock_changes

_A_MONDAY = 4 * 86_400
_WEEK_HOURS = 168


class Span(NamedTuple):
    """Prepared rows in a graph. `context` is None for a model with no inputs."""

    values: Value
    mask: Value
    context: Value | None
    lost: Value
    offset: Value

    @property
    def table(self) -> Value:
        return self.values if self.context is None else cat([self.values, self.context], 1)


class Evidence(NamedTuple):
    """A member's answer for each row of a span. What no output needs is left out of the graph."""

    score: Value
    shares: Value
    expected: Value | None = None


def _without_swamped(values: Value, preparation: Preparation, series: Value) -> Value:
    result, nowhere = values, np.full((3, len(preparation.names)), np.nan)
    of_series = [{step: bounds for step, *bounds in each} for each in preparation.swampings.values()]
    for step in {step for each in of_series for step in each}:
        bounds = values.graph.constant(np.array([each.get(step, nowhere) for each in of_series])).take(series)
        finer = abs(values / step - (values / step).op("Round")) > TOLERANCE
        unlike = (finer | (values.isnan() & (bounds.take(2) > 0))).any(1, keep=True)
        result = result.unless(~unlike & (values >= bounds.take(0)) & (values <= bounds.take(1)), np.nan)
    return result


@dataclass(frozen=True)
class Block:
    """The graph's inputs."""

    preparation: Preparation
    values: Value
    offset: Value
    time: Value | None
    series: Value

    @classmethod
    def declared(cls, graph: Graph, preparation: Preparation) -> "Block":
        values = graph.input("values", float, ["rows", len(preparation.names)])
        offset = graph.input("offset", np.int64, [])
        time = graph.input("time", float, ["rows"]) if preparation.channels.calendar else None
        series = graph.constant(0) if "" in preparation.scalings else graph.input("series", np.int64, [])
        values = _without_swamped(values.where(abs(values) < np.inf, np.nan), preparation, series)
        return cls(preparation, values, offset, time, series)

    @property
    def channels(self) -> Channels:
        return self.preparation.channels

    def statistic(self, name: str, channels: np.ndarray | None = None) -> Value:
        """A field of the series' `Scaling`, for some channels or all."""
        table = self.preparation.get_buffer(name)
        return self.values.graph.constant(table if channels is None else table[:, channels]).take(self.series)

    def widened(self, table: Value) -> Value:
        """(rows, scored channels) to (rows, channels), with 0 for the others."""
        is_scored = np.array([role in SCORED for role in self.channels.roles.values()])
        return table.to(float).take(is_scored.cumsum() - 1, 1).where(is_scored, 0)


def prepared(block: Block) -> Span:
    preparation, channels = block.preparation, block.channels
    (values, mask), inputs = _scaled(block), _inputs(block)
    lost = values.isnan()
    if inputs is None or not len(preparation.input_means):
        filled, _ = conditioned(values, lost, preparation.precision)
        return Span(filled, mask, inputs and inputs.fillna(0), lost, block.offset)
    both = cat([values, _carried(inputs, channels.bridge) - preparation.input_means], 1)
    both, _ = conditioned(both, both.isnan(), preparation.precision)
    scored, given = np.split(np.arange(len(preparation.precision)), [len(channels.scored)])
    return Span(both.take(scored, 1), mask, both.take(given, 1), lost, block.offset)


def deviations(block: Block, span: Span, expected: Value) -> Value:
    """How far the scored channels lie above their expected prepared values, in their own units."""
    channels = block.channels
    centre, spread = (block.statistic(name, channels.scored) for name in ("centre", "spread"))
    raw, stepwise = block.values.take(channels.scored, 1), _has(channels, Role.COUNTER, Role.ANGLE)
    relative = raw + (expected - span.values) * spread
    by_steps = ((spread > 0) & _has(channels, Role.DIFFERENCED)) | stepwise
    return raw - relative.where(by_steps, centre + expected * spread)


def _scaled(block: Block) -> tuple[Value, Value]:
    channels, clip = block.channels, block.channels.clip
    centre, spread = (block.statistic(name, channels.scored) for name in ("centre", "spread"))
    values = block.values.take(channels.scored, 1)
    if channels.named(Role.ANGLE, Role.COUNTER):
        values = _as_steps(values, channels, centre)
    change, constant = values - centre, spread.equals(0)
    moves = (abs(change).log1p() + channels.moved) * change.op("Sign")
    is_still = abs(change) <= (abs(centre) * 2e-7).clip(high=1e-3) + abs(centre) * 1e-14
    values = (change / spread).unless(constant, moves.unless(is_still, 0))
    mask, values = ~values.isnan(), _carried(values.clip(-(clip**2), clip**2), channels.bridge)
    steps = (values - lagged(values)).fillna(values * 0)
    return values.unless(~constant & _has(channels, Role.DIFFERENCED), steps).clip(-clip, clip), mask


def _as_steps(values: Value, channels: Channels, usual: Value) -> Value:
    turns = np.array([channels.turns.get(name, 0.0) for name in channels.named(*SCORED)])
    counters, before = _has(channels, Role.COUNTER), lagged(values)
    steps = values - before
    steps = steps.unless(turns > 0, (steps + turns / 2) % turns.clip(1e-9) - turns / 2)
    steps = steps.unless((values < before / 2) & (steps < 0) & counters, usual)
    steps = steps.unless(places(values).unsqueeze(1).equals(0), steps + usual)
    return steps.where(counters | (turns > 0), values)


def _inputs(block: Block) -> Value | None:
    """Quantities, a column for each state, the clock, and switches."""
    channels, raw, parts = block.channels, block.values, []
    if len(quantities := channels.having(Role.INPUT)):
        centre, spread = (block.statistic(name, quantities) for name in ("centre", "spread"))
        scaled = (raw.take(quantities, 1) - centre) / spread.unless(spread.equals(0), np.inf)
        parts.append(scaled.clip(-channels.clip, channels.clip))
    for name, seen in channels.states.items():
        held = raw.take([block.preparation.names.index(name)], 1)
        parts.append(held.equals(seen).to(float).unless(held.isnan(), np.nan))
    if block.time is not None:
        hours = (_on_the_wall(block.time, channels.zone).unsqueeze(1) - _A_MONDAY) / 3600 % _WEEK_HOURS
        angles = hours * (2 * math.pi / np.array(channels.calendar))
        parts += [(angles + phase).op("Sin") for phase in (0, math.pi / 2)]
    if len(switches := channels.having(Role.CONTEXT)):
        parts.append(raw.take(switches, 1).clip(0, 1))
    return cat(parts, 1) if parts else None


def _on_the_wall(time: Value, zone: str | None) -> Value:
    changes, offsets = clock_changes(zone or "UTC")
    second = np.timedelta64(1, "s")
    passed = (time.unsqueeze(1) >= (changes - np.datetime64(0, "s")) / second).sum(1) if len(changes) else 0
    return time + time.like(offsets / second).take(time.like(passed).to(np.int64))


def _carried(values: Value, longest: int) -> Value:
    for _ in range(longest):
        values = values.fillna(lagged(values))
    return values


def _has(channels: Channels, *roles: Role) -> np.ndarray:
    """For each scored channel."""
    return np.isin(channels.scored, channels.having(*roles))
