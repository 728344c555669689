"""SyTSBox: seeded synthetic recordings.

`SensorSet` is the set of Rodrigues and Zárate (2020). `Plant` adds what that one lacks: cycles,
channels that move together, and labelled faults. Both draw each block of rows from a random stream of
its own, so any range of rows can be made alone and never depends on how it is cut into chunks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

BLOCK_ROWS = 5_000
PERIOD = 120
"""The rows in one working cycle of the plant."""

# One row a second keeps billions of rows within the dates that pandas and Arrow can hold.
_FIRST_TIME = np.datetime64("2024-01-01T00:00:00", "s")
_DECIMALS = 4
_DESIGN, _NOISE, _LOADS, _FAULTS, _FAULT_SHAPES = range(5)

# A quantity's name, usual level and standard deviation.
_QUANTITIES = (
    ("temperature", 70.0, 3.0),
    ("pressure", 6.0, 0.4),
    ("flow", 120.0, 9.0),
    ("vibration", 2.5, 0.2),
    ("current", 32.0, 2.0),
    ("speed", 1450.0, 25.0),
    ("torque", 210.0, 12.0),
    ("level", 55.0, 4.0),
)
_NOISE_SHARE = 0.08
_LOAD_ROWS = 50
_FAULTS_PER_BLOCK = 3
FAULT_KINDS = ("spike", "offset", "ramp", "stuck sensor", "noise burst", "broken relation")


@dataclass(frozen=True)
class Fault:
    """Something done to one channel in rows `start` to `end`, the end excluded."""

    kind: str
    start: int
    end: int
    channel: str


class Plant:
    """An endless recording of a machine whose channels share a working cycle and a few wandering loads."""

    def __init__(self, channels: int = 8, seed: int = 0) -> None:
        self.seed = seed
        laps, kinds = np.divmod(np.arange(channels), len(_QUANTITIES))
        names, levels, spreads = zip(*(_QUANTITIES[kind] for kind in kinds), strict=True)
        numbered = channels > len(_QUANTITIES)
        self.channels = [
            f"{name}_{lap + 1}" if numbered else name for name, lap in zip(names, laps, strict=True)
        ]

        random = _stream(seed, _DESIGN)
        size = random.uniform(0.8, 1.25, channels)
        self._level, self._spread = size * levels, size * spreads
        angle = 2 * np.pi * np.arange(PERIOD)[:, None] / PERIOD
        phase = random.normal(0, 0.6, channels)
        overtone = random.uniform(0.1, 0.5, channels) * np.sin(2 * angle + random.uniform(0, 7, channels))
        cycle = np.sin(angle + phase) + overtone
        self._cycle = 0.85 * cycle / cycle.std(axis=0)
        # Far fewer loads than channels, so that every channel can be predicted from the others.
        weights = random.normal(size=(1 + channels // 6, channels))
        self._load_weights = 0.6 * weights / np.linalg.norm(weights, axis=0)

    def rows(self, start: int, stop: int, *, faults: bool) -> pd.DataFrame:
        """Rows `start` to `stop`: `time`, the channels and `label`. Faults change the labelled rows only."""
        values = _gather(lambda block: self._block(block, faults), start, stop, len(self.channels))
        frame = _frame(values, self.channels, start)
        label = np.zeros(len(frame), np.int8)
        for fault in self.faults(start, stop) if faults else ():
            label[max(fault.start - start, 0) : fault.end - start] = 1
        frame["label"] = label
        return frame

    def faults(self, start: int, stop: int) -> list[Fault]:
        """The faults that touch rows `start` to `stop`, in time order and not cut to that range."""
        planned = (fault for block in _blocks(start, stop) for fault in self._plan(block))
        return [fault for fault in planned if max(fault.start, start) < min(fault.end, stop)]

    def _plan(self, block: int) -> list[Fault]:
        random = _stream(self.seed, _FAULTS, block)
        kinds = FAULT_KINDS if len(self.channels) > 1 else FAULT_KINDS[:-1]
        slot = BLOCK_ROWS // _FAULTS_PER_BLOCK
        faults = []
        for place in range(_FAULTS_PER_BLOCK):
            kind = kinds[(self.seed + block * _FAULTS_PER_BLOCK + place) % len(kinds)]
            start = block * BLOCK_ROWS + place * slot + int(random.integers(2 * PERIOD, slot - 3 * PERIOD))
            length = 1 if kind == "spike" else int(random.integers(35, 66))
            channel = self.channels[random.integers(len(self.channels))]
            faults.append(Fault(kind, start, start + length, channel))
        return faults

    def _block(self, block: int, faults: bool) -> np.ndarray:
        first = block * BLOCK_ROWS
        values = self._loads(block) @ self._load_weights
        values += self._cycle[np.arange(first, first + BLOCK_ROWS) % PERIOD]
        values += _NOISE_SHARE * _stream(self.seed, _NOISE, block).standard_normal(values.shape, np.float32)
        random = _stream(self.seed, _FAULT_SHAPES, block)
        for fault in self._plan(block) if faults else ():
            part = values[fault.start - first : fault.end - first, self.channels.index(fault.channel)]
            part[:] = _damaged(part, fault.kind, random)
        values *= self._spread
        values += self._level
        return values

    def _loads(self, block: int) -> np.ndarray:
        """Smooth random curves, eased from knot to knot. The last knot is the next block's first."""
        shape = (BLOCK_ROWS // _LOAD_ROWS, len(self._load_weights))
        own, following = (_stream(self.seed, _LOADS, b).uniform(-1.7, 1.7, shape) for b in (block, block + 1))
        knots = np.vstack([own, following[:1]])
        ease = np.sin(np.pi / 2 * np.arange(_LOAD_ROWS) / _LOAD_ROWS)[:, None] ** 2
        return (knots[:-1, None] * (1 - ease) + knots[1:, None] * ease).reshape(BLOCK_ROWS, -1)


def _damaged(healthy: np.ndarray, kind: str, random: np.random.Generator) -> np.ndarray:
    """A piece of one standardised channel under a fault."""
    size = random.choice([-1, 1]) * random.uniform(1, 1.4)
    match kind:
        case "spike":
            return healthy + 4 * size
        case "offset":
            return healthy + 2 * size
        case "ramp":
            return healthy + size * np.linspace(0.3, 3.5, len(healthy))
        case "stuck sensor":
            return np.full_like(healthy, healthy[0])
        case "noise burst":
            return healthy + 0.8 * size * random.standard_normal(len(healthy))
        case _:  # a broken relation: the channel keeps its range, but moves against the others
            return -healthy


class SensorSet:
    """Independent sensors of the paper's four kinds, each a level plus a trend plus noise.

    They are named as in the paper: VT for a trend, VP for peaks, VSA for abrupt shifts of level and VSG
    for gradual ones. The trend sensors are its normal ones, with a deviation of 1 and no extreme value.
    The others have a deviation of 1 to 6, and 5% of their values are extreme.
    """

    KINDS = ("VT", "VP", "VSA", "VSG")
    _SHIFTS = 3

    def __init__(self, channels: int = 40, length: int = 240, seed: int = 0) -> None:
        self.seed, self.length = seed, length
        kinds = np.arange(channels) * len(self.KINDS) // channels
        numbers = np.arange(channels) - np.searchsorted(kinds, kinds) + 1
        self.channels = [f"{self.KINDS[kind]}{number}" for kind, number in zip(kinds, numbers, strict=True)]
        trend, _, abrupt, gradual = (kinds == kind for kind in range(len(self.KINDS)))

        random = _stream(seed, _DESIGN)
        self._level = random.uniform(1, 10, channels)
        self._spread = np.where(trend, 1, random.uniform(1, 6, channels))
        self._rise = trend * random.choice([-1, 1], channels) * random.uniform(4, 10, channels)
        self._extreme_rate = np.where(trend, 0, 0.05)
        shape = (self._SHIFTS, channels)
        self._shift_size = (abrupt | gradual) * random.choice([-1, 1], shape) * random.uniform(3, 5, shape)
        # One shift in each third of the rows, the first after the windows that serve as the reference.
        third = length / self._SHIFTS
        self._shift_start = np.floor(
            third * (np.arange(self._SHIFTS)[:, None] + random.uniform(0.2, 0.5, shape))
        )
        self._shift_rows = np.where(gradual, third / 2, 1)

    def rows(self, start: int, stop: int) -> pd.DataFrame:
        """Rows `start` to `stop`: `time` and the sensors."""
        return _frame(_gather(self._block, start, stop, len(self.channels)), self.channels, start)

    def _block(self, block: int) -> np.ndarray:
        random = _stream(self.seed, _NOISE, block)
        row = np.arange(block * BLOCK_ROWS, (block + 1) * BLOCK_ROWS)[:, None]
        shape = (BLOCK_ROWS, len(self.channels))
        deviations = random.standard_normal(shape)
        deviations += (random.random(shape) < self._extreme_rate) * random.uniform(4, 7, shape)
        for size, begin in zip(self._shift_size, self._shift_start, strict=True):
            deviations += size * np.clip((row - begin) / self._shift_rows, 0, 1)
        return self._level + self._rise * row / self.length + self._spread * deviations


def _stream(seed: int, purpose: int, block: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, purpose, block])


def _blocks(start: int, stop: int) -> range:
    return range(start // BLOCK_ROWS, -(-stop // BLOCK_ROWS))


def _gather(make: Callable[[int], np.ndarray], start: int, stop: int, channels: int) -> np.ndarray:
    values = np.empty((stop - start, channels), order="F")
    for block in _blocks(start, stop):
        first = block * BLOCK_ROWS
        low, high = max(start, first), min(stop, first + BLOCK_ROWS)
        values[low - start : high - start] = make(block)[low - first : high - first]
    return values.round(_DECIMALS, out=values)  # so that a CSV file is short, and holds what Parquet does


def _frame(values: np.ndarray, channels: list[str], start: int) -> pd.DataFrame:
    frame = pd.DataFrame(values, columns=channels, copy=False)
    frame.insert(0, "time", _FIRST_TIME + np.arange(start, start + len(values)))
    return frame
