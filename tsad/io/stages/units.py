"""Bringing data to the units that a model learnt, and refusing data that seems to be in others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.notes import quoted
from tsad.io.options import ReadOptions
from tsad.io.text.units import conversion, linear_map
from tsad.io.text.words import plain

_MISTAKEN = [("°F", "°C"), ("K", "°C"), ("psi", "bar"), ("s", "min"), ("kPa", "bar"), ("W", "kW")]
_MISTAKEN += [("Pa", "bar"), ("W", "MW"), ("bar", "MPa")]
"""Each pair stands for all that have its factor. A fault may well multiply readings by less than ten."""
_MISTAKEN += [pair[::-1] for pair in _MISTAKEN]
_FEWEST_ROWS, _MOST_ROWS = 50, 5000
"""A verdict is sought after each so many rows, up to so many."""
_BLOCK_ROWS = 10
_HOTTEST = 3000
"""Greater readings are no temperatures."""
_SLACK = 0.25
"""Normal readings may pass either end of the training range by this share of it."""
_FAULT_FACTOR = 100
"""A blockage or a stop may change readings by up to this factor, so it takes more to blame such a unit."""
_USUAL_DEVIATIONS = 4.5
"""The converted readings must then lie this near the mean, and not just within a range that spikes widen."""
_FILLED = 0.7
"""Readings that span this share of the training range vary as those of training did."""


def unit_maps(
    name: str,
    channels: Sequence[str],
    units: Mapping[str, str],
    wanted: Mapping[str, str],
    options: ReadOptions,
) -> np.ndarray | None:
    """(2, channels): what to multiply each by, and then to add. None if all stay as they are."""
    given = {plain(channel): pair for channel, *pair in options.convert if pair}
    maps = np.tile([[1.0], [0.0]], len(channels))
    for at, channel in enumerate(channels):
        unit, into = units.get(channel), wanted.get(channel)
        if pair := given.get(plain(channel)):
            maps[:, at] = linear_map(*pair)
        elif unit and into and (factor := conversion(unit, into)) != 1:
            if factor is None:
                given_way = f"pass --convert {f'{channel}={unit}:{into}'!r} unless it is a difference, or "
                raise TsadError(
                    f"{name}: {quoted(channel)} is in {quoted(unit)}, where {quoted(into)} is expected; "
                    f"{given_way if linear_map(unit, into) else ''}export it in {quoted(into)}"
                )
            options.notes.note(name, f"converted {quoted(channel)} from {unit} to {into}")
            maps[0, at] = factor
    return None if (maps.T == (1, 0)).all() else maps


@dataclass
class UnitWatch:
    """Refuses a channel that lies outside its training range from its first row on, as another unit would.

    A fault that begins later, that freezes the readings or that only shifts them, is scored.
    """

    name: str
    channels: Sequence[str]
    ranges: Mapping[str, np.ndarray]
    is_known: Sequence[bool]
    """True of the channels whose unit is not in doubt."""
    seen: dict[str | None, tuple[int, np.ndarray] | None] = field(default_factory=dict)
    """Each series' count of rows and its extremes; None once every channel has been within its range."""

    @classmethod
    def of(cls, name: str, channels: Sequence[str], stated: Mapping[str, str], options: ReadOptions) -> Self:
        hints, given = options.hints, {plain(each[0]) for each in options.convert}
        if ("none",) in options.convert or tuple(channels) != hints.channels:
            return cls(name, channels, {}, [])
        is_known = [plain(each) in given or (each in stated and each in hints.units) for each in channels]
        return cls(name, channels, hints.ranges, is_known)

    def passed(self, chunk: Chunk) -> Chunk:
        if chunk.active:
            self.see(chunk.values, chunk.series)
        return chunk

    def see(self, values: np.ndarray, series: str | None = None) -> None:
        """Take a series' next rows. The verdict does not depend on how they are divided among calls."""
        trained = self.ranges.get("", self.ranges.get(series or ""))
        while trained is not None and len(values):
            if (seen := self.seen.get(series, (0, np.full_like(trained[:2], np.nan)))) is None:
                return
            (rows, extremes), (low, high) = seen, np.where(self.is_known, np.nan, trained[:2])
            part, values = np.split(values, [_FEWEST_ROWS - rows % _FEWEST_ROWS])
            part = np.vstack([np.where(part == 0, np.nan, part), extremes])  # a stop reads 0 in any unit
            least, most = extremes = np.array([np.fmin.reduce(part), np.fmax.reduce(part)])
            rows, is_outside = rows + len(part) - 2, (least > high) | (most < low)
            is_open = is_outside | (np.isnan(least) & (low < high))
            self.seen[series] = (rows, extremes) if is_open.any() and rows < _MOST_ROWS else None
            if rows % _FEWEST_ROWS == 0 and is_outside.any():
                self._check(np.flatnonzero(is_outside).tolist(), extremes, trained)

    def has_strayed(self, values: np.ndarray, series: str | None) -> bool:
        """Whether later rows lie outside the training range, though the series' first were not refused."""
        trained = self.ranges.get("", self.ranges.get(series or ""))
        if trained is None or self.seen.get(series, ()) is not None:
            return False
        return bool(((values < trained[0]) | (values > trained[1])).any())

    def _check(self, outside: list[int], extremes: np.ndarray, trained: np.ndarray) -> None:
        """A fault seldom moves one channel alone, so conversions must account for most that are outside."""
        pairs = [(at, pair) for at in outside if (pair := _mistaken(extremes[:, at], *trained[:, at]))]
        if 2 * len(pairs) > len(outside):
            at, (unit, into) = pairs[0]
            raise TsadError(
                f"{self.name}: {quoted(self.channels[at])} reads {_worded(extremes[:, at])} from the start, "
                f"and {_worded(trained[:, at])} in training, as if in {unit} for {into}; pass --convert "
                f"{f'{self.channels[at]}={unit}:{into}'!r}, or --convert none if it is a fault"
            )


def check_one_unit(name: str, channel: str, readings: np.ndarray) -> None:
    """Refuse a series' readings, in time order, if they go on in another unit from some row on."""
    readings = readings[~np.isnan(readings) & (readings != 0)]
    blocks = readings[: len(readings) // _BLOCK_ROWS * _BLOCK_ROWS].reshape(-1, _BLOCK_ROWS)
    lows, highs, margin = blocks.min(1), blocks.max(1), _FEWEST_ROWS // _BLOCK_ROWS
    if len(blocks) <= 2 * margin or (np.diff(lows) >= 0).all():  # a counter leaves every range behind
        return
    earlier = np.array([np.minimum.accumulate(lows), np.maximum.accumulate(highs)])
    later = np.array([np.minimum.accumulate(lows[::-1]), np.maximum.accumulate(highs[::-1])])[:, ::-1]
    earlier, later = earlier[:, margin - 1 : -margin - 1], later[:, margin + 1 : len(blocks) - margin + 1]
    gaps = np.maximum(later[0] - earlier[1], earlier[0] - later[1])  # one block between them may hold both
    narrower = np.minimum(np.ptp(earlier, axis=0), np.ptp(later, axis=0))
    for at in np.flatnonzero((gaps > narrower / 2) & (narrower > 0)).tolist():
        pair = _mistaken(later[:, at], *earlier[:, at])
        if pair and _has_like_noise(blocks[: at + margin], blocks[at + margin + 1 :], pair):
            raise TsadError(
                f"{name}: {quoted(channel)} reads {_worded(earlier[:, at])} at first and then "
                f"{_worded(later[:, at])}, as if in {pair[0]} for {pair[1]}; export it in one unit, "
                "--exclude the rows of a fault, or pass --convert none if both are normal"
            )


def _mistaken(
    extremes: np.ndarray, low: float, high: float, mean: float = 0, deviation: float = np.inf
) -> tuple[str, str] | None:
    """The usual conversion, if any, under which both the level and the span of readings fit a range."""
    for unit, into in _MISTAKEN:
        factor, offset = linear_map(unit, into) or (1, 0)
        converted = extremes * factor + offset
        if offset and max(-low, high) > _HOTTEST:
            continue
        may_be_fault = not offset and round(max(factor, 1 / factor)) <= _FAULT_FACTOR
        if may_be_fault and np.abs(converted - mean).max() > _USUAL_DEVIATIONS * deviation:
            continue
        least, most = (converted - low) / (high - low)
        more_than_a_shift = 1.2 * min(factor, 1 / factor)  # which is enough where the level says much
        enough = min(_FILLED, more_than_a_shift) if high < 2 * low else _FILLED
        if least > -_SLACK and most < 1 + _SLACK and most - least > enough:
            return unit, into
    return None


def _has_like_noise(earlier: np.ndarray, later: np.ndarray, pair: tuple[str, str]) -> bool:
    """Whether the conversion also makes the steps from row to row alike, as that of a fault seldom does."""
    before, after = (np.abs(np.diff(each)).mean() for each in (earlier, later))
    factor, _ = linear_map(*pair) or (1, 0)
    return bool(_FILLED * before < factor * after < before / _FILLED)


def _worded(extremes: np.ndarray) -> str:
    return f"{extremes[0]:.4g} to {extremes[1]:.4g}"
