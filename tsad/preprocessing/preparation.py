"""Turning raw rows into what members see, by statistics frozen in training."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from tsad.io.chunk import Chunk
from tsad.kernels.wanted import Wanted
from tsad.preprocessing.boundaries import Boundaries
from tsad.preprocessing.channels import SCORED, Channels, Role, Scaling
from tsad.preprocessing.clock import clock_columns
from tsad.preprocessing.gaps import carried, filled_from_others, interpolated, with_held
from tsad.preprocessing.moving import lagged
from tsad.preprocessing.rounding import coarse_steps, without_rounded_away
from tsad.preprocessing.span import Span
from tsad.preprocessing.wall_clock import wall_time

STATISTICS = tuple(field.name for field in fields(Scaling))

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Readings:
    """Raw rows on a device, with what the host knows of them."""

    values: Tensor
    """(rows, channels) float64, NaN where missing."""
    clock: Tensor | None
    """For a model that reads it: the hours since the week began, then the row's slot in each cycle."""
    whole: bool
    """Whether nothing is missing."""
    series: str
    offset: int
    origin: int | None
    boundaries: Boundaries | None = None
    """Where stretches meet, if the rows are of several. `series` and `offset` are then the first one's."""
    other_series: frozenset[str] = frozenset()
    owners: Tensor | None = None
    """If there are other series, the place of each row's own among the model's."""
    time: np.ndarray | None = None
    """Dates are on the wall clock."""
    wanted: Wanted | None = None
    around: "Readings | None" = None
    """These rows and more of their stretch, if they are too few for the members that have no baseline."""

    @property
    def all_series(self) -> frozenset[str]:
        return self.other_series | {self.series}


class Preparation(nn.Module):
    """Each channel's role, and each series' scaling. Outside a fleet the only series is named ""."""

    scored: Tensor
    """The indexes of the channels that members score."""
    precision: Tensor
    """Of the scored channels and then of the inputs, to fill one that is missing from the others."""
    input_means: Tensor
    """Empty for inputs that are taken as they are, and as 0 where missing."""
    is_switch: Tensor
    is_idle: Tensor
    _inputs: Tensor
    _switches: Tensor
    _state_channels: Tensor
    _state_values: Tensor
    _turns: Tensor
    _counters: Tensor
    _differenced: Tensor
    _frequencies: Tensor

    def __init__(
        self, channels: Channels, scalings: dict[str, Scaling], precision: Tensor, input_means: Tensor
    ) -> None:
        super().__init__()
        self.channels, self.scalings = channels, scalings
        self.names = tuple(channels.roles)
        self.coarse_steps = {series: coarse_steps(channels, each) for series, each in scalings.items()}
        self._places = {series: place for place, series in enumerate(scalings)}
        self._with_dead = {series for series, each in scalings.items() if np.isnan(each.spread).any()}
        self._with_constants = {series for series, each in scalings.items() if (each.spread == 0).any()}
        self._roles = set(channels.roles.values())
        scored = channels.named(*SCORED)
        states = [(self.names.index(name), each) for name, seen in channels.states.items() for each in seen]
        buffers = {
            "scored": channels.scored,
            "is_switch": np.isin(self.names, channels.named(Role.CONTEXT, Role.IDLE)),
            "is_idle": np.isin(self.names, channels.named(Role.IDLE)),
            "precision": precision,
            "input_means": input_means,
            "_inputs": channels.having(Role.INPUT),
            "_switches": channels.having(Role.CONTEXT),
            "_state_channels": np.array([channel for channel, _ in states], np.int64),
            "_state_values": np.array([value for _, value in states], float),
            "_turns": np.array([channels.turns.get(name, 0.0) for name in scored]),
            "_counters": np.array([channels.roles[name] is Role.COUNTER for name in scored]),
            "_differenced": np.array([channels.roles[name] is Role.DIFFERENCED for name in scored]),
            "_frequencies": 2 * math.pi / np.array(channels.calendar, float),
        }
        for name in STATISTICS if scalings else ():
            buffers[name] = np.stack([getattr(each, name) for each in scalings.values()])
        for name, value in buffers.items():
            self.register_buffer(name, torch.as_tensor(value), persistent=name[0] != "_")

    @property
    def look_back(self) -> int:
        return self.channels.bridge + 1 + max(self.channels.held.values(), default=0)

    @property
    def look_ahead(self) -> int:
        return self.channels.bridge * self.channels.interpolate

    @property
    def named_inputs(self) -> int:
        """How many of a span's inputs come from channels that the user named. They come first."""
        return len(self._inputs) + len(self._state_values)

    def with_scalings(self, scalings: dict[str, Scaling]) -> "Preparation":
        """Another on the same device, in which these series are added or scaled anew."""
        changed = Preparation(self.channels, self.scalings | scalings, self.precision, self.input_means)
        return changed.to(self.scored.device)

    def statistic(self, name: str, series: str) -> Tensor:
        """A field of the series' `Scaling`, on the device."""
        return self.get_buffer(name)[self._places[series]]

    def of_rows(self, name: str, readings: Readings) -> Tensor:
        """That field for the readings: (channels,), or (rows, channels) if they are of several series."""
        if readings.owners is None:
            return self.statistic(name, readings.series)
        return self.get_buffer(name).index_select(0, readings.owners)

    def upload(self, chunk: Chunk, series: str) -> Readings:
        """A chunk on this module's device, in one copy."""
        time = wall_time(chunk, self.channels.zone)
        return self._readings(self._table([chunk], series), chunk, series, time)

    def upload_together(self, chunks: Sequence[Chunk], series: Sequence[str], *, timed: bool) -> Readings:
        """Chunks of different stretches, laid end to end on this module's device, in two copies.

        They keep their times only if `timed`.
        """
        runs = groupby(zip(chunks, series, strict=True), key=itemgetter(1))
        tables = [self._table([chunk for chunk, _ in run], name) for name, run in runs]
        time = _wall_times(chunks, self.channels.zone) if timed else None
        readings = self._readings(_end_to_end(tables), chunks[0], series[0], time)
        pairs = zip(chunks, series, strict=True)
        facts = np.array(
            [(len(chunk), chunk.offset, self._places[name]) for chunk, name in pairs], np.int64
        ).T
        sent, others = self._sent(facts), frozenset(series) - {series[0]}
        boundaries = Boundaries(facts[:2], sent[:2])
        whole = readings.whole and self._with_dead.isdisjoint(others)
        owners = boundaries.of_rows(sent[2]) if others else None
        return replace(readings, whole=whole, boundaries=boundaries, other_series=others, owners=owners)

    def _table(self, chunks: Sequence[Chunk], series: str) -> np.ndarray:
        values = _end_to_end([with_held(chunk.values, self.channels) for chunk in chunks])
        values = without_rounded_away(values, self.coarse_steps[series])
        if not self.channels.calendar:
            return values
        return np.column_stack([values, _end_to_end([clock_columns(each, self.channels) for each in chunks])])

    def _readings(self, table: np.ndarray, chunk: Chunk, series: str, time: np.ndarray | None) -> Readings:
        whole = not (series in self._with_dead or np.isnan(table).any())
        sent = self._sent(table.astype(float, copy=False))
        clock = sent[:, len(self.names) :] if self.channels.calendar else None
        return Readings(
            sent[:, : len(self.names)], clock, whole, series, chunk.offset, chunk.origin, time=time
        )

    def _sent(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.require(array, None, ["C_CONTIGUOUS", "WRITEABLE"]))
        return (
            tensor.pin_memory().to(self.scored.device, non_blocking=True) if self.scored.is_cuda else tensor
        )

    def forward(self, readings: Readings) -> Span:
        values, mask = self.scaled(readings)
        inputs, lost, known = self.inputs(readings), None, None
        if len(self.input_means):
            inputs = inputs - self.input_means
        if not readings.whole:
            lost, known = values.isnan(), ~inputs.isnan()
            inputs = self._bridged(inputs, readings) if len(self.input_means) else inputs
            if len(self.input_means):
                both = filled_from_others(torch.cat([values, inputs], 1), self.precision)
                values, inputs = (part.contiguous() for part in both.tensor_split([values.shape[1]], 1))
            else:
                values, inputs = filled_from_others(values, self.precision), inputs.nan_to_num(0)
        slots = readings.clock[:, 1:].long() if readings.clock is not None and self.channels.cycles else None
        place = readings.offset, lost, readings.origin, readings.boundaries, readings.time
        return Span(values, mask, inputs, *place, known, slots, readings.wanted)

    def scaled(self, readings: Readings) -> tuple[Tensor, Tensor]:
        """The scored channels in standard deviations, NaN only in long gaps; and which were present."""
        centre, spread = (self.of_scored(self.of_rows(name, readings)) for name in STATISTICS[:2])
        values, clip = self.of_scored(readings.values), self.channels.clip
        if self._roles & {Role.ANGLE, Role.COUNTER}:
            values = as_steps(values, self._turns, self._counters, centre, readings.boundaries)
        change = values - centre
        if self._with_constants.isdisjoint(readings.all_series):
            values = change.div_(spread)
        else:
            # A constant has no scale, so every move is large, and a larger one only a little more.
            moves = change.sign() * (self.channels.moved + change.abs().log1p())
            digit = self.of_scored(self.of_rows("resolution", readings))
            has_stayed = is_still(change, centre) | (change.abs() < 1.5 * digit)
            values = torch.where(spread == 0, moves.masked_fill(has_stayed, 0), change / spread)
        if readings.whole:
            mask = torch.ones_like(values, dtype=torch.bool)
        else:
            mask, values = ~values.isnan(), self._bridged(values.clamp_(-(clip**2), clip**2), readings)
        if Role.DIFFERENCED in self._roles:
            values = values.clamp_(-(clip**2), clip**2)
            values = torch.where(
                self._differenced & (spread != 0), difference(values, readings.boundaries), values
            )
        return values.float().clamp_(-clip, clip), mask

    def inputs(self, readings: Readings) -> Tensor:
        """Quantities, a column for each state, the clock, and switches. NaN where missing."""
        raw = readings.values
        parts = [raw[:, :0]]
        if len(self._inputs):
            centre, spread = (self.of_rows(name, readings)[..., self._inputs] for name in STATISTICS[:2])
            scaled = (raw[:, self._inputs] - centre) / spread.masked_fill(spread == 0, torch.inf)
            parts.append(scaled.clamp(-self.channels.clip, self.channels.clip))
        if len(self._state_values):
            held = raw[:, self._state_channels]
            parts.append((held == self._state_values).double().masked_fill(held.isnan(), torch.nan))
        if readings.clock is not None:
            parts += [wave(readings.clock[:, :1] * self._frequencies) for wave in (torch.sin, torch.cos)]
        if len(self._switches):
            parts.append(raw[:, self._switches].clamp(0, 1))
        return (torch.cat(parts, 1) if parts[1:] else parts[0]).float()

    def restore(self, expected: Tensor, span: Span, readings: Readings) -> Tensor:
        """Expected prepared values of the scored channels, in their own units."""
        centre, spread = (self.of_scored(self.of_rows(name, readings)) for name in STATISTICS[:2])
        if self._roles.isdisjoint({Role.ANGLE, Role.COUNTER, Role.DIFFERENCED}):
            wide = expected.double()
            return torch.addcmul(centre, wide, spread, out=wide)
        error = (span.values - expected) * spread
        wrapped = (error + self._turns / 2).remainder(self._turns.clamp(min=1e-9)) - self._turns / 2
        relative = self.of_scored(readings.values) - wrapped.where(self._turns > 0, error)
        stepwise = (self._differenced & (spread > 0)) | self._counters | (self._turns > 0)
        return torch.where(stepwise, relative, centre + expected * spread)

    def in_units(self, sizes: Tensor, readings: Readings) -> Tensor:
        """Differences between prepared values of the scored channels, in their own units."""
        return sizes.double().mul_(self.of_scored(self.of_rows("spread", readings)))

    def of_scored(self, table: Tensor) -> Tensor:
        """The scored channels, from all of them along the last dimension."""
        return table if len(self.scored) == len(self.names) else table.index_select(-1, self.scored)

    def widened(self, table: Tensor) -> Tensor:
        """(rows, scored channels) to (rows, channels), with 0 for the others."""
        if len(self.scored) == len(self.names):
            return table
        return table.new_zeros(len(table), len(self.names)).index_copy_(1, self.scored, table)

    def is_unknown_state(self, raw: Tensor) -> Tensor:
        """(rows, channels): where a state holds a value that it never held in training."""
        matches = (raw[:, self._state_channels] == self._state_values).float()
        known = matches.new_zeros(raw.shape).index_add_(1, self._state_channels, matches)
        is_state = matches.new_zeros(raw.shape[1]).index_fill_(0, self._state_channels, 1)
        return (known < is_state) & ~raw.isnan()

    def _bridged(self, values: Tensor, readings: Readings) -> Tensor:
        bridge = interpolated if self.channels.interpolate else carried
        return bridge(values, self.channels.bridge, readings.boundaries)


def as_steps(
    values: Tensor, turns: Tensor, counters: Tensor, usual: Tensor, boundaries: Boundaries | None = None
) -> Tensor:
    """The values, with steps for angles and counters. A first row, and a restart, take the `usual` step."""
    before = lagged(values, 1, boundaries)
    steps = values - before
    steps = torch.where(turns > 0, (steps + turns / 2).remainder(turns.clamp(min=1e-9)) - turns / 2, steps)
    steps = torch.where(counters & (values < before / 2) & (steps < 0), usual, steps)
    if boundaries:
        steps = torch.where(boundaries.place[:, None] == 0, steps + usual, steps)
    else:
        steps[:1] += usual
    return torch.where(counters | (turns > 0), steps, values)


def difference(values: Tensor, boundaries: Boundaries | None = None) -> Tensor:
    """Each value less the one before it; 0 where there is none before it."""
    steps = values - lagged(values, 1, boundaries)
    return torch.where(steps.isnan(), values * 0, steps)


def is_still(change: Array, level: Array) -> Array:
    """Whether a change is no more than the rounding of a value that passed through float32 or text."""
    return abs(change) <= (2e-7 * abs(level)).clip(max=1e-3) + 1e-14 * abs(level)


def _end_to_end(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays) if arrays[1:] else arrays[0]


def _wall_times(chunks: Sequence[Chunk], zone: str | None) -> np.ndarray | None:
    times = [each for chunk in chunks if (each := wall_time(chunk, zone)) is not None]
    return np.concatenate(times) if len(times) == len(chunks) else None
