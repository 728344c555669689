"""The baseline: each channel's usual error over the time before a row, which follows the plant as it ages.

Time is cut into blocks, of a day by default, and a series keeps three sums of its errors in each. A block's
baseline is the median over the 29 blocks before it. One with no rows counts as no error, so that only what
has lasted for over 14 blocks can move it. The more those blocks differ, the less sure the baseline is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from tsad import tuned
from tsad.io.chunk import Chunk, places
from tsad.io.repairs import ACKNOWLEDGED, REPLACED, ClockKind, Repair, Repairs
from tsad.kernels.engine import Engine
from tsad.kernels.wanted import ranges
from tsad.members.conditional.errors import Baseline, Errors
from tsad.schema import Schema

SETTLING_BLOCKS = 14
WINDOW = 2 * SETTLING_BLOCKS + 1
_ROWS_A_BLOCK = 128  # more add work, and no accuracy that matters
_SERIES_SHIFT = 44  # a key holds a series' number above its block's

Clock = Literal["dates", "numbers", "rows"]
_KINDS: dict[Clock, ClockKind] = {"dates": "dates", "numbers": "number", "rows": None}


class Settling(Schema):
    """How a model's baseline counts time. Data with another kind of clock has no baseline."""

    clock: Clock
    step: float = Field(gt=0)
    """From one row to the next: in seconds, in a numeric clock's own unit, or 1 for rows."""
    block: float = Field(gt=0)

    @classmethod
    def after(cls, rows: float, clock: Clock, step: float) -> Self:
        """An error settles once it has lasted so many rows, or 14 at the least."""
        return cls(clock=clock, step=step, block=max(rows / SETTLING_BLOCKS, 1) * step)

    @property
    def stride(self) -> int:
        """Every so many rows are summed. It is odd, and so meets each phase of most cycles."""
        return int(self.block / self.step / _ROWS_A_BLOCK) | 1

    def warm_up(self, look_back: int) -> float:
        """How long before a row the rows lie that its result reads the baselines of."""
        return (WINDOW + 1) * self.block + look_back * self.step

    def blocks(self, *chunks: Chunk) -> np.ndarray:
        return np.floor(moments(*chunks) / self.block + 1e-9).astype(np.int64)


def clock_of(chunk: Chunk) -> Clock:
    return "rows" if chunk.time is None else "dates" if chunk.time.dtype.kind == "M" else "numbers"


def moments(*chunks: Chunk) -> np.ndarray:
    """Each row's time, in the unit of their clock."""
    own = [
        np.arange(each.offset, each.offset + len(each)) if each.time is None else each.time for each in chunks
    ]
    times = np.concatenate(own)
    return times.view(np.int64) / 1e9 if times.dtype.kind == "M" else times


@dataclass
class History:
    """One series' latest blocks."""

    blocks: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    sums: Tensor | None = None
    """(blocks, 3, columns): of the standardised errors, of their spreads' inverses, and their count."""


class Part(NamedTuple):
    """One stretch of a pass."""

    chunk: Chunk
    history: History
    start: int
    stop: int
    """The rows from `start` to here are new to the history. The others are a halo."""


class _Places(NamedTuple):
    """Where parts lie among the rows of their pass."""

    owner: np.ndarray
    """The number of each one's history."""
    offset: np.ndarray
    first: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Part], numbers: dict[int, int]) -> Self:
        facts = [(numbers[id(history)], chunk.offset, len(chunk), *new) for chunk, history, *new in parts]
        owner, offset, length, start, stop = np.array(facts).T
        first = length.cumsum() - length
        return cls(owner, offset, first, first + start, first + stop, first + length)

    def latest(self) -> "_Places":
        """Each history's last part."""
        _, from_end = np.unique(self.owner[::-1], return_index=True)
        return _Places(*(each[-1 - from_end] for each in self))

    def summed(self, starts: np.ndarray, stops: np.ndarray, stride: int) -> np.ndarray:
        """Those of the rows between these that lie on their stretches' grids."""
        return ranges(starts + (self.first - self.offset - starts) % stride, stops, stride)


class Baselines:
    """Those of one pass. The histories change only at `keep`, so a pass that fails can be made again."""

    def __init__(
        self,
        settling: Settling,
        parts: Sequence[Part],
        look_back: int,
        wait: Callable[[], object],
        repairs: Repairs,
    ) -> None:
        """`wait` returns once the pass before has kept its own."""
        self._settling, self._parts, self._look_back, self._wait = settling, parts, look_back, wait
        self._repairs = repairs
        self._restarts = list(_restarts(parts, repairs, settling)) if repairs.rows else []
        self._kept: list[tuple[History, np.ndarray, Tensor]] = []

    def __call__(
        self, errors: Sequence[Errors], channels: Sequence[str], reads_others: Sequence[bool], engine: Engine
    ) -> Sequence[Baseline | None]:
        """One for each member's errors; or None where no row has a baseline yet.

        In a member that `reads_others`, a new sensor's offset moves the errors of the other channels too.
        """
        self._wait()
        histories = list({id(part.history): part.history for part in self._parts}.values())
        numbers = {id(each): number for number, each in enumerate(histories)}
        bases = (2 * np.arange(len(histories)) + 1) << _SERIES_SHIFT
        parts = _Places.of(self._parts, numbers)
        of_rows = self._settling.blocks(*(part.chunk for part in self._parts))
        of_rows += bases[parts.owner].repeat(parts.end - parts.first)
        is_first = np.diff(of_rows, prepend=-1) != 0
        old = np.concatenate(blocks := [each.blocks for each in histories]) + bases.repeat(
            [*map(len, blocks)]
        )
        keys, latest = np.union1d(old, of_rows[is_first]), parts.latest()
        # The new rows count. So do those after each series' last, which only this pass reads.
        own = parts.summed(parts.start, parts.stop, self._settling.stride)
        ahead = latest.summed(latest.stop, latest.end, self._settling.stride)
        low, high = self._kept_keys(latest, of_rows, keys)
        windows = of_rows[is_first, None] - np.arange(1, WINDOW + 1)
        slots = keys.searchsorted(windows)
        slots[keys[slots] != windows] = len(keys)
        has_baseline = ((slots < len(keys)).sum(1) > SETTLING_BLOCKS).any() or bool(self._restarts)
        summed = np.r_[own, ahead]
        indexes = [
            keys.searchsorted(old),
            kept := ranges(low, high),
            summed,
            keys.searchsorted(of_rows[summed]),
        ]
        indexes += [slots.ravel(), is_first.cumsum() - 1] if has_baseline else []
        sent = torch.from_numpy(np.concatenate(indexes)).to(errors[0].error.device, non_blocking=True)
        of_old, of_kept, rows, of_summed, *reading = sent.split([len(each) for each in indexes])

        terms = _terms(errors, rows, engine)
        sums = terms.new_zeros(len(keys) + 1, *terms.shape[1:])  # the last stands for any absent block
        if len(old):
            sums.index_copy_(0, of_old, torch.cat([each.sums for each in histories if each.sums is not None]))
        sums.index_add_(0, of_summed[: len(own)], terms[: len(own)])
        own_sums = torch.ops.aten.split_with_sizes_copy(sums.index_select(0, of_kept), (high - low).tolist())
        own_blocks = np.split(keys[kept] - bases.repeat(high - low), (high - low).cumsum()[:-1])
        self._kept = list(zip(histories, map(np.copy, own_blocks), own_sums, strict=True))
        if not has_baseline:
            return [None] * len(errors)
        usual = _usual_errors(sums.index_add(0, of_summed[len(own) :], terms[len(own) :]))
        earlier = usual.index_select(0, reading[0]).unflatten(0, slots.shape)
        table = _followed(earlier).mT.contiguous().index_select(2, reading[1]).mT
        for repair, since, ages in self._restarts:
            spreads = [each and repair.action == REPLACED for each in reads_others]
            columns = [
                at
                for at, (leaks, name) in enumerate(product(spreads, channels))
                if leaks or repair.covers(name)
            ]
            met, firsts, owners = np.unique(
                is_first.cumsum()[since] - 1, return_index=True, return_inverse=True
            )
            counts = (np.arange(1, WINDOW + 1) < ages[firsts, None]) & (slots[met] < len(keys))
            own_errors = torch.cat([each.error[since] for each in errors], 1)
            table[:, since, columns] = _anew(repair, earlier[met], counts, owners, own_errors)[..., columns]
        return [Baseline(*each) for each in table.tensor_split(len(errors), 2)]

    def replaced(self, channels: Sequence[str], device: torch.device) -> Tensor | None:
        """(rows, channels): where the last repair was a new sensor. None if there is none."""
        if not any(each.action == REPLACED for each in self._repairs.rows):
            return None
        tables = []
        for chunk, *_ in self._parts:
            tables.append(table := np.zeros((len(chunk), len(channels)), bool))
            for repair, start in _repairs_in(chunk, self._repairs):
                table[start:, [*map(repair.covers, channels)]] = repair.action == REPLACED
        return torch.from_numpy(np.concatenate(tables)).to(device, non_blocking=True)

    def keep(self) -> None:
        for history, blocks, sums in self._kept:
            history.blocks, history.sums = blocks, sums

    def _kept_keys(
        self, latest: _Places, of_rows: np.ndarray, keys: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the keys that each history is to keep begin and end: those that the next halo will read."""
        starts = np.maximum(latest.stop - self._look_back - 1, latest.first)
        read, counts = of_rows[ranges(starts, latest.stop)], latest.stop - starts
        least, most = (each.reduceat(read, counts.cumsum() - counts) for each in (np.minimum, np.maximum))
        return keys.searchsorted(least - WINDOW), keys.searchsorted(most + 1)


def _followed(earlier: Tensor) -> Tensor:
    """From (blocks, 29, columns) usual errors to the level and the scatter, as (2, blocks, columns).

    The scatter rests on the shortest range that holds 15 of them (Rousseeuw and Leroy 1988), so a fault that
    cannot move the median cannot widen it beyond the sound blocks' range.
    """
    ordered = earlier.sort(1).values
    shortest = (ordered[:, SETTLING_BLOCKS:] - ordered[:, : SETTLING_BLOCKS + 1]).amin(1)
    return torch.stack([ordered[:, SETTLING_BLOCKS], tuned.SCATTER * shortest])


def _restarts(
    parts: Sequence[Part], repairs: Repairs, settling: Settling
) -> Iterator[tuple[Repair, slice, np.ndarray]]:
    """Each repair with the rows of the pass that it bears on, and how many blocks later each lies."""
    at = 0
    for chunk, *_ in parts:
        clock, blocks = clock_of(chunk), settling.blocks(chunk)
        for repair, start in _repairs_in(chunk, repairs):
            early = (places(chunk)[start] - repair.time) / (1e9 if clock == "dates" else 1)
            ages = blocks[start:] - int((moments(chunk)[start] - early) / settling.block + 1e-9)
            if len(ages := ages[ages <= WINDOW]):
                yield repair, slice(at + start, at + start + len(ages)), ages
        at += len(chunk)


def _repairs_in(chunk: Chunk, repairs: Repairs) -> Iterator[tuple[Repair, int]]:
    """Those that were made by its last row, each with the first row that it bears on."""
    for repair in repairs.of(chunk.series, _KINDS[clock_of(chunk)], chunk.zone):
        start = int(places(chunk).searchsorted(repair.time))
        if repair.action != ACKNOWLEDGED and start < len(chunk):
            yield repair, start


def _anew(repair: Repair, earlier: Tensor, counts: np.ndarray, owners: np.ndarray, errors: Tensor) -> Tensor:
    """Some rows' baselines from only those `earlier` blocks that `counts` marks, which follow a repair.

    A new sensor's is their median at once. Until there is one, its errors are their own baseline.
    """
    is_after = torch.from_numpy(counts[:, :, None]).to(earlier.device)
    table = _followed(earlier.where(is_after, 0))[:, owners]
    if repair.action == REPLACED:
        offsets = earlier.where(is_after, torch.nan).nanquantile(0.5, 1)[owners]
        table[0] = torch.where(offsets.isnan(), errors, offsets)
    return table


def _terms(errors: Sequence[Errors], rows: Tensor, engine: Engine) -> Tensor:
    """(rows, 3, columns): what those rows add to their blocks, for all members' channels side by side."""
    chosen = errors[0].error.new_ones(3, len(errors), errors[0].error.shape[1], len(rows))
    for each, error, spread, count in zip(errors, *chosen, strict=True):
        torch.index_select(each.error.T, 1, rows, out=error)
        torch.index_select(each.spread.T, 1, rows, out=spread)
        if each.valid is not None:
            count.copy_(each.valid.index_select(0, rows).T)
    error, spread, count = chosen.flatten(1, 2).mT
    sizes = Errors(error, spread, None).standardised(engine).mul_(count)
    return torch.stack([sizes, count / spread, count], 1)


def _usual_errors(sums: Tensor) -> Tensor:
    """The steady error that would give each block its mean, however its spread varied."""
    standardised, precision, count = sums.unbind(1)
    mean = (standardised / count.clamp(min=1) / tuned.KNEE).sinh() * tuned.KNEE
    return mean * count / precision.clamp(min=1e-12)
