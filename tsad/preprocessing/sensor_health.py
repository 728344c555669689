"""Signs that a sensor, not the machine, was at fault: dropouts to zero, and long flat runs."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from tsad.io.chunk import Chunk
from tsad.io.notes import plural

_FEWEST_READINGS = 50
_MOST_ZEROS = 0.2
"""A channel that is zero for a greater share of its rows is switched off at times."""
_DEVIATIONS_FROM_ZERO = 5
_TURNS = (360, 2 * math.pi)
_DEVIATIONS_FROM_TURN = 2
"""Readings whose highest is this near below a full turn are of an angle, for which 0 is just the next."""
_ROUNDING = 1e-11
"""A variance below this share of the squared mean is none: the channel is a switch."""
_SHORTEST_FLAT_RUN = 30
_RUNS_KEPT = 10
_TIMES_USUAL_RUN = 5
"""A flat run stands out if it is this many times as long as the shortest of those kept."""


def sensor_faults(
    chunks: Iterable[Chunk], channels: Sequence[str], inputs: Collection[str] = ()
) -> dict[str, str]:
    """What looks wrong with each doubtful channel, as words to follow its name. Inputs are passed over."""
    health = SensorHealth(channels, inputs)
    for chunk in chunks:
        health.add(chunk)
    return health.faults()


class SensorHealth:
    """Watches chunks pass, in memory that does not grow with them. Each series is measured by itself."""

    def __init__(self, channels: Sequence[str], inputs: Collection[str] = ()) -> None:
        self._checked = {index: name for index, name in enumerate(channels) if name not in inputs}
        self._series: dict[str | None, _Readings] = {}

    def add(self, chunk: Chunk) -> None:
        if chunk.active and len(chunk):
            if chunk.series not in self._series:
                self._series[chunk.series] = _Readings(chunk.values.shape[1])
            self._series[chunk.series].add(chunk)

    def faults(self) -> dict[str, str]:
        """In a fleet, a channel's faults are those of the first series that has any."""
        faults: dict[str, str] = {}
        for series, readings in self._series.items():
            for index, name in self._checked.items():
                if found := " and ".join(filter(None, (readings.dropouts(index), readings.flat_run(index)))):
                    faults.setdefault(name, found + ("" if series is None else f" in series {series!r}"))
        return faults


class _Readings:
    """Running figures for each channel of one series."""

    def __init__(self, channels: int) -> None:
        self._zeros, self._others, self._changes, self._length = np.zeros((4, channels), np.int64)
        self._sum, self._squares, self._flat_value = np.zeros((3, channels))
        self._last, self._highest = np.full((2, channels), np.nan)
        self._runs = np.zeros((_RUNS_KEPT, channels), np.int64)
        """The lengths of the longest runs that have ended. `_length` is that of the open one."""

    def add(self, chunk: Chunk) -> None:
        values, present = chunk.values, chunk.mask
        zeros = np.count_nonzero(values == 0, axis=0)
        self._zeros += zeros
        self._others += np.count_nonzero(present, axis=0) - zeros
        self._highest = np.fmax(self._highest, np.fmax.reduce(values))
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += values.sum(axis=0, where=present)
            self._squares += np.square(values).sum(axis=0, where=present)
        repeats = np.vstack([(values[:1] == self._last) & (chunk.offset > 0), values[1:] == values[:-1]])
        self._changes += np.count_nonzero(present & ~repeats, axis=0)
        is_moving = ~repeats.any(axis=0) & (self._length <= 1)
        for index in np.flatnonzero(~is_moving).tolist():
            self._add_runs(index, values[:, index], np.flatnonzero(~repeats[:, index]))
        self._length[is_moving] = 1
        self._last = values[-1].copy()

    def _add_runs(self, index: int, values: np.ndarray, starts: np.ndarray) -> None:
        lengths = np.diff(starts, prepend=-self._length[index], append=len(values))
        ended, self._length[index] = lengths[:-1], lengths[-1]
        if ended.max(initial=0) > self._runs[:, index].max():
            end = starts[ended.argmax()]
            self._flat_value[index] = values[end - 1] if end else self._last[index]
        self._runs[:, index] = np.sort(np.append(self._runs[:, index], ended[ended > 1]))[-_RUNS_KEPT:]

    def dropouts(self, index: int) -> str | None:
        """Zeros among readings that vary, and never come near zero, not even by wrapping round."""
        zeros, others = int(self._zeros[index]), int(self._others[index])
        if others < _FEWEST_READINGS or not 0 < zeros <= _MOST_ZEROS * (zeros + others):
            return None
        mean = float(self._sum[index]) / others
        variance = float(self._squares[index]) / others - mean * mean
        if not _DEVIATIONS_FROM_ZERO**2 * variance < mean * mean < variance / _ROUNDING:
            return None
        near = _DEVIATIONS_FROM_TURN * math.sqrt(variance)
        wraps = any(0 <= turn - self._highest[index] <= near for turn in _TURNS)
        return None if wraps else f"drops to 0 in {plural(zeros, 'row')}"

    def flat_run(self, index: int) -> str | None:
        """One value, for far longer than the channel otherwise rests."""
        usual, *_, longest = self._runs[:, index]
        value = self._last[index] if self._length[index] > longest else self._flat_value[index]
        longest = max(longest, self._length[index])
        stands_out = longest >= max(_SHORTEST_FLAT_RUN, _TIMES_USUAL_RUN * usual)
        if stands_out and self._changes[index] >= _FEWEST_READINGS:
            return f"stays at {value:.7g} for {longest:,} rows"
        return None
