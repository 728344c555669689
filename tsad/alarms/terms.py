"""The user's terms: what must be known of a model and a recording to put results into words and tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tsad.alarms.events import MERGE_GAP, written
from tsad.alarms.limits import Limit, harmless_sides
from tsad.io.chunk import Chunk
from tsad.io.durations import describe_seconds
from tsad.io.notes import plural
from tsad.io.repairs import ClockKind, Repair, Repairs

DAY = 86_400.0
_HOUR = 3600
_UNIT_IN_NAME = re.compile(r"\[([^\[\]]{1,12})\]$|\((°[CF]|%|[a-zA-Z]{1,4}(?:[23²³]?/[a-z]{1,3})?)\)$")
_LONG_UNITS = {"d": "day", "h": "hour"}


@dataclass(frozen=True)
class Terms:
    """Lengths are in seconds for dates, in a numeric clock's own unit, and else in rows."""

    channels: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    step: float = 0
    """0 if it is not known."""
    day: float = DAY
    """The baseline's day, which is a fourteenth of --settle-after."""
    merge_gap: int = MERGE_GAP
    limits: tuple[Limit, ...] = ()
    inputs: tuple[int, ...] = ()
    independent: tuple[int, ...] = ()
    """The channels that cannot look faulty because another is."""
    wander: tuple[float, ...] = ()
    """For each channel, in usual errors: how far from the expected value its weeks lay in training."""
    repairs: Repairs = field(default_factory=Repairs)
    time_type: Any = np.int64
    """The pandas type of the result's `time` or `row` column."""

    def plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        plain = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "time_type"}
        return plain | {"repairs": self.repairs.rows}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        limits = tuple(Limit(*each) for each in plain["limits"])
        return replace(cls(**plain), limits=limits, repairs=Repairs().added(plain["repairs"]))

    def on(self, time_type: Any) -> Self:
        """For a recording with this kind of clock."""
        if time_type not in self._on_clocks:
            self._on_clocks[time_type] = self._on(time_type)
        return self._on_clocks[time_type]

    @cached_property
    def _on_clocks(self) -> dict[Any, Self]:
        return {}

    def _on(self, time_type: Any) -> Self:
        terms = replace(self, time_type=time_type)
        if terms.clock == "dates":
            return terms if self.step else replace(terms, day=DAY)
        step = self.step or 1
        return replace(terms, step=step) if terms.clock else replace(terms, step=1, day=self.day / step)

    @cached_property
    def clock(self) -> ClockKind:
        if pd.api.types.is_datetime64_any_dtype(self.time_type):
            return "dates"
        return "number" if pd.api.types.is_float_dtype(self.time_type) else None

    @property
    def tick(self) -> int:
        """How many of an event's units of time make one of these lengths."""
        return 10**9 if self.clock == "dates" else 1

    @property
    def calendar_day(self) -> float:
        """In an event's units of time. Without dates, the baseline's day stands in for it."""
        return self.tick * (DAY if self.clock == "dates" else self.day)

    @property
    def row_hours(self) -> float:
        """What a row counts for in an excess. Without dates, the clock's unit or a row stands for an hour."""
        return (self.step / _HOUR if self.clock == "dates" else self.step) or 1

    def repairs_of(self, series: str | None) -> list[Repair]:
        return self.repairs.of(series, self.clock, zone_name(getattr(self.time_type, "tz", None)))

    def matters(self, deviations: np.ndarray) -> np.ndarray:
        """Which channels are not on their harmless sides."""
        sides = harmless_sides(self.limits)
        return np.asarray(~(deviations * [sides.get(each, 0) for each in range(len(deviations))] > 0))

    def is_past_limit(self, channel: int, deviation: float, expected: float) -> bool:
        own = (each for each in self.limits if each.channel == channel)
        return any(
            each.side * deviation > each.size * (abs(expected) if each.is_share else 1) for each in own
        )

    def amount(self, channel: str, value: float, scale: float | None = None) -> str:
        return with_unit(channel, self.units, value, scale)

    def length(self, start: Any, end: Any) -> str:
        """From one row to another, both included."""
        length = (end - start) / self.tick + self.step
        if self.clock == "dates":
            return spoken_seconds(length)
        return f"{length:.4g} units of time" if self.clock else plural(round(length), "row")

    def moment(self, time: Any) -> str:
        if self.clock != "dates":
            return str(written([time], self.time_type)[0])
        return pd.Timestamp(time, tz=getattr(self.time_type, "tz", None)).isoformat()


def time_type_of(chunk: Chunk) -> Any:
    if chunk.time is None:
        return np.dtype(np.int64)
    return pd.DatetimeTZDtype("ns", chunk.zone) if chunk.zone else chunk.time.dtype


def zone_name(zone: Any) -> str | None:
    """A name that --zone accepts: "UTC+01:00" is how Python prints a fixed offset."""
    return None if zone is None else str(zone).removeprefix("UTC") or "UTC"


def spoken_seconds(seconds: float) -> str:
    text = describe_seconds(float(f"{seconds:.6g}"))
    number = text.rstrip("dhminsu")
    count, unit = float(f"{round(float(number), 1):.3g}"), text.removeprefix(number)
    return f"{count:g} {_LONG_UNITS[unit] + 's' * (count != 1) if unit in _LONG_UNITS else unit}"


def with_unit(channel: str, units: Mapping[str, str], value: float, scale: float | None) -> str:
    """A value with its channel's unit, as precisely as two digits of `scale` call for."""
    unit = units.get(channel) or "".join(next(iter(_UNIT_IN_NAME.findall(channel)), ()))
    return f"{_digits(value, scale)} {unit}".strip()


def _digits(value: float, scale: float | None) -> str:
    if not scale or not 1e-7 < scale < 1e9 or abs(value) >= 1e12:
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:,.6g}"
    return f"{value:z,.{max(0, 1 - math.floor(math.log10(scale)))}f}"
