"""NetCDF, through netCDF4, which applies each variable's scale and fill value, and cftime."""

import mmap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tsad.io.formats.signals import Signals, SignalSource, columns_of
from tsad.io.text.words import names_time

_MONTHS_IN = {"month": 1, "months": 1, "year": 12, "years": 12}
_EPOCH = "microseconds since 1970-01-01"


class NetcdfSource(SignalSource):
    format, library = "NetCDF", "netCDF4"
    is_utc = True

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        with library.Dataset(self._path.absolute()) as file:
            if file.disk_format == "NETCDF3":
                self._check_whole(file.file_format, library)
            yield _group(file)

    def _check_whole(self, version: str, library: Any) -> None:
        """netCDF4 reads zeros beyond the end of a classic file on disk, but not of one in memory.

        There it fails on sound files that are tiny, so SciPy checks the two versions that it knows.
        """
        from scipy.io import netcdf_file

        with self._path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            if version != "NETCDF3_64BIT_DATA":
                netcdf_file(stream, mmap=True).close()
                return
            memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            with library.Dataset("mapped", memory=memory) as file:
                for variable in file.variables.values():
                    variable[(slice(-1, None),) * variable.ndim]


def _group(group: Any) -> Signals:
    """Where there is a time variable, only the variables along its dimension."""
    variables = {name: each for name, each in group.variables.items() if each.dimensions}
    dates = {name: found for name, each in variables.items() if (found := _dates(each))}
    clocks = [
        each for name, each in variables.items() if each.ndim == 1 and (names_time(name) or name in dates)
    ]
    along = max(clocks, key=len).dimensions[0] if clocks else None
    bounds = {getattr(clock, "bounds", None) for clock in clocks}
    signals: Signals = {}
    for name, variable in variables.items():
        if name in bounds or (along is not None and along not in variable.dimensions):
            continue
        axis = None if along is None else variable.dimensions.index(along)
        for key, signal in columns_of(name, variable, str(getattr(variable, "units", "")), axis).items():
            signals[key] = signal.converted(dates[name]) if name in dates else signal
    for name, inner in group.groups.items():
        signals |= {f"{name}/{key}": signal for key, signal in _group(inner).items()}
    return signals


def _dates(variable: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """How counts such as "hours since 2024-01-01" become dates. In a calendar of 360 days they do not."""
    import cftime

    unit, _, reference = str(getattr(variable, "units", "")).strip().partition(" since ")
    unit, calendar = unit.lower(), str(getattr(variable, "calendar", "standard")).lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    is_nano = unit in ("ns", "nanosecond", "nanoseconds")
    known = "microseconds" if is_nano or unit in _MONTHS_IN else unit  # cftime has neither
    try:
        first_two = cftime.num2date([0, 1], f"{known} since {reference}", calendar)
    except (ValueError, TypeError):  # such as "mm since midnight"
        return None
    zero, one = (int(micros) for micros in cftime.date2num(first_two, _EPOCH, calendar))
    origin = np.datetime64(zero, "us")

    def dates(counts: np.ndarray) -> np.ndarray:
        numbers = np.ma.filled(counts.astype(np.longdouble), np.nan)  # a double cannot hold nanoseconds
        if unit in _MONTHS_IN:
            return _months_after(origin, numbers.astype(float) * _MONTHS_IN[unit])
        return origin + np.rint(numbers * (one - zero)).astype("m8[ns]" if is_nano else "m8[us]")

    return dates


def _months_after(origin: np.datetime64, months: np.ndarray) -> np.ndarray:
    """Months of the calendar, so that monthly rows stay on their day."""
    month, whole = origin.astype("M8[M]"), np.floor(months)
    start, end = ((month + (whole + more).astype("m8[M]")).astype("M8[us]") for more in (0, 1))
    return start + (origin - month) + (end - start) * (months - whole)
