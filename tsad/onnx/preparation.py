"""From raw rows to what members see, as `tsad.preprocessing.preparation` does it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from tsad.io.tables.sentinels import OVERLOAD, Sentinels
from tsad.onnx.clock import hours_of_week, on_the_wall, slots_of
from tsad.onnx.graph import Graph, Value, cat
from tsad.onnx.kernels import conditioned
from tsad.onnx.moving import at, lagged, latest, places
from tsad.preprocessing.channels import SCORED, Channels, Role
from tsad.preprocessing.preparation import Preparation
from tsad.preprocessing.rounding import TOLERANCE
from tsad.scoring.ensemble import Ensemble


class Span(NamedTuple):
    """Prepared rows in a graph. `context` is None for a model with no inputs."""

    values: Value
    mask: Value
    context: Value | None
    lost: Value
    offset: Value
    known: Value | None = None
    slots: Value | None = None

    @property
    def age(self) -> Value:
        return places(self.values) + self.offset

    @property
    def table(self) -> Value:
        return self.values if self.context is None else cat([self.values, self.context], 1)


class Evidence(NamedTuple):
    """A member's answer for each row of a span. What no output needs is left out of the graph."""

    score: Value
    shares: Value
    expected: Value | None = None
    spread: Value | None = None
    unsettled: Value | None = None


def _with_held(values: Value, channels: Channels) -> Value:
    names, parts = list(channels.roles), [values]
    order = np.arange(len(names))
    for number, (name, longest) in enumerate(channels.held.items(), len(names)):
        column, order[names.index(name)] = values.take(names.index(name), 1), number
        read = latest(~column.isnan())
        parts.append(at(column, read).where(places(column) - read <= longest, np.nan).unsqueeze(1))
    return cat(parts, 1).take(order, 1) if channels.held else values


def _without_rounded_away(values: Value, preparation: Preparation, series: Value) -> Value:
    result, nowhere = values, np.full((3, len(preparation.names)), np.nan)
    of_series = [{step: bounds for step, *bounds in each} for each in preparation.coarse_steps.values()]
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
    def declared(cls, graph: Graph, ensemble: Ensemble, missing: Sequence[str] = ()) -> "Block":
        preparation, settling = ensemble.preparation, ensemble.conditional and ensemble.settling
        is_timed = preparation.channels.calendar or (settling and settling.clock != "rows")
        values = graph.input("values", float, ["rows", len(preparation.names)])
        offset = graph.input("offset", np.int64, [])
        time = graph.input("time", float, ["rows"]) if is_timed else None
        series = graph.constant(0) if "" in preparation.scalings else graph.input("series", np.int64, [])
        for sentinels in zip_longest(*map(Sentinels(missing).of, preparation.names), fillvalue=np.inf):
            values = values.unless(values.equals(np.array(sentinels)), np.nan)
        values = _with_held(values.where(abs(values) < OVERLOAD, np.nan), preparation.channels)
        return cls(preparation, _without_rounded_away(values, preparation, series), offset, time, series)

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
    wall = on_the_wall(block.time, channels.zone) if block.time and channels.calendar else None
    (values, mask), inputs = _scaled(block), _inputs(block, wall)
    lost, known = values.isnan(), inputs and ~inputs.isnan()
    if inputs is None or not len(preparation.input_means):
        values, inputs = conditioned(values, lost, preparation.precision)[0], inputs and inputs.fillna(0)
    else:
        both = cat([values, _carried(inputs, channels.bridge) - preparation.input_means], 1)
        both, _ = conditioned(both, both.isnan(), preparation.precision)
        scored, given = np.split(np.arange(len(preparation.precision)), [len(channels.scored)])
        values, inputs = both.take(scored, 1), both.take(given, 1)
    slots = slots_of(wall, channels) if wall and channels.cycles else None
    return Span(values, mask, inputs, lost, block.offset, known, slots)


def deviations(block: Block, span: Span, expected: Value) -> Value:
    """How far the scored channels lie above their expected prepared values, in their own units."""
    channels = block.channels
    centre, spread = (block.statistic(name, channels.scored) for name in ("centre", "spread"))
    raw, stepwise = block.values.take(channels.scored, 1), _has(channels, Role.COUNTER, Role.ANGLE)
    relative = raw - _wrapped((span.values - expected) * spread, channels)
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
    has_stayed = is_still | (abs(change) < 1.5 * block.statistic("resolution", channels.scored))
    values = (change / spread).unless(constant, moves.unless(has_stayed, 0))
    mask, values = ~values.isnan(), _carried(values.clip(-(clip**2), clip**2), channels.bridge)
    steps = (values - lagged(values)).fillna(values * 0)
    return values.unless(~constant & _has(channels, Role.DIFFERENCED), steps).clip(-clip, clip), mask


def _wrapped(changes: Value, channels: Channels) -> Value:
    """An angle's change is taken the shorter way round."""
    turns = np.array([channels.turns.get(name, 0.0) for name in channels.named(*SCORED)])
    return changes.unless(turns > 0, (changes + turns / 2) % turns.clip(1e-9) - turns / 2)


def _as_steps(values: Value, channels: Channels, usual: Value) -> Value:
    counters, before = _has(channels, Role.COUNTER), lagged(values)
    steps = _wrapped(values - before, channels)
    steps = steps.unless((values < before / 2) & (steps < 0) & counters, usual)
    steps = steps.unless(places(values).unsqueeze(1).equals(0), steps + usual)
    return steps.where(_has(channels, Role.COUNTER, Role.ANGLE), values)


def _inputs(block: Block, wall: Value | None) -> Value | None:
    """Quantities, a column for each state, the clock, and switches."""
    channels, raw, parts = block.channels, block.values, []
    if len(quantities := channels.having(Role.INPUT)):
        centre, spread = (block.statistic(name, quantities) for name in ("centre", "spread"))
        scaled = (raw.take(quantities, 1) - centre) / spread.unless(spread.equals(0), np.inf)
        parts.append(scaled.clip(-channels.clip, channels.clip))
    for name, seen in channels.states.items():
        held = raw.take([block.preparation.names.index(name)], 1)
        parts.append(held.equals(seen).to(float).unless(held.isnan(), np.nan))
    if wall is not None:
        angles = hours_of_week(wall).unsqueeze(1) * (2 * math.pi / np.array(channels.calendar))
        parts += [(angles + phase).op("Sin") for phase in (0, math.pi / 2)]
    if len(switches := channels.having(Role.CONTEXT)):
        parts.append(raw.take(switches, 1).clip(0, 1))
    return cat(parts, 1) if parts else None


def _carried(values: Value, longest: int) -> Value:
    for _ in range(longest):
        values = values.fillna(lagged(values))
    return values


def _has(channels: Channels, *roles: Role) -> np.ndarray:
    """For each scored channel."""
    return np.isin(channels.scored, channels.having(*roles))
