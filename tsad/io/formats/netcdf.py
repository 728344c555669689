"""NetCDF, through netCDF4, which applies each variable's scale and fill value."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tsad.io.formats.signals import Signal, Signals, SignalSource, columns_of
from tsad.io.text.words import names_time


class NetcdfSource(SignalSource):
    format, library = "NetCDF", "netCDF4"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        with library.Dataset(self._path.absolute()) as file:
            yield _group(file, library)


def _group(group: Any, library: Any) -> Signals:
    """Where there is a time variable, only the variables along its dimension."""
    variables = {name: each for name, each in group.variables.items() if each.dimensions}
    clocks = [
        each for name, each in variables.items() if each.ndim == 1 and (names_time(name) or _is_dated(each))
    ]
    along = max(clocks, key=len).dimensions[0] if clocks else None
    bounds = {getattr(clock, "bounds", None) for clock in clocks}
    signals: Signals = {}
    for name, variable in variables.items():
        if name in bounds or (along is not None and along not in variable.dimensions):
            continue
        axis = None if along is None else variable.dimensions.index(along)
        for key, signal in columns_of(name, variable, str(getattr(variable, "units", "")), axis).items():
            signals[key] = _as_dates(signal, variable, library) if _is_dated(variable) else signal
    for name, inner in group.groups.items():
        signals |= {f"{name}/{key}": signal for key, signal in _group(inner, library).items()}
    return signals


def _is_dated(variable: Any) -> bool:
    return " since " in str(getattr(variable, "units", ""))


def _as_dates(counts: Signal, variable: Any, library: Any) -> Signal:
    """Counts such as "hours since 2024-01-01". In a model's calendar, such as 360 days, they stay numbers."""
    calendar = str(getattr(variable, "calendar", "standard")).lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return counts
    days = [library.num2date(day, "days since 1970-01-01", calendar) for day in (0, 1)]
    zero, one = library.date2num(days, variable.units, calendar)

    def read(start: int, end: int) -> np.ndarray:
        numbers = np.ma.filled(counts.read(start, end).astype(float), np.nan)
        return np.rint((numbers - zero) * (86_400e6 / round(one - zero))).astype("datetime64[us]")

    return Signal(counts.length, read)
