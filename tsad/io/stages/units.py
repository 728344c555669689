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
_MISTAKEN += [("Pa", "bar"), ("W", "MW")]
"""Each pair stands for all that have its factor. A fault may well multiply readings by ten or less."""
_MISTAKEN += [pair[::-1] for pair in _MISTAKEN]
_FEWEST_ROWS, _MOST_ROWS = 50, 5000
"""A verdict is sought after each so many rows, up to so many."""
_SLACK = 0.25
"""Normal readings may pass either end of the training range by this share of it."""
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

    That takes a usual conversion under which both the level and the span of the readings fit the range. A
    fault that begins later, that freezes the readings or that only shifts them, is scored.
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
            if (seen := self.seen.get(series, (0, np.full_like(trained, np.nan)))) is None:
                return
            (rows, extremes), (low, high) = seen, np.where(self.is_known, np.nan, trained)
            part, values = np.split(values, [_FEWEST_ROWS - rows % _FEWEST_ROWS])
            part = np.vstack([np.where(part == 0, np.nan, part), extremes])  # a stop reads 0 in any unit
            least, most = extremes = np.array([np.fmin.reduce(part), np.fmax.reduce(part)])
            rows, is_outside = rows + len(part) - 2, (least > high) | (most < low)
            is_open = is_outside | (np.isnan(least) & (low < high))
            self.seen[series] = (rows, extremes) if is_open.any() and rows < _MOST_ROWS else None
            for at in np.flatnonzero(is_outside).tolist() if rows % _FEWEST_ROWS == 0 else ():
                self._check(self.channels[at], extremes[:, at], trained[:, at])

    def _check(self, channel: str, extremes: np.ndarray, trained: np.ndarray) -> None:
        low, high = trained
        for unit, into in _MISTAKEN:
            factor, offset = linear_map(unit, into) or (1, 0)
            least, most = (extremes * factor + offset - low) / (high - low)
            more_than_a_shift = 1.2 * min(factor, 1 / factor)  # which is enough where the level says much
            enough = min(_FILLED, more_than_a_shift) if high < 2 * low else _FILLED
            if least > -_SLACK and most < 1 + _SLACK and most - least > enough:
                raise TsadError(
                    f"{self.name}: {quoted(channel)} reads {extremes[0]:.4g} to {extremes[1]:.4g} from the "
                    f"start, and {low:.4g} to {high:.4g} in training, as if in {unit} for {into}; "
                    f"pass --convert {f'{channel}={unit}:{into}'!r}, or --convert none if it is a fault"
                )
