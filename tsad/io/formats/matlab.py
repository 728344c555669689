"""MATLAB's .mat files: through SciPy, which loads them whole; and from version 7.3 on, as HDF5."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from tsad.io.damage import check_expansion
from tsad.io.formats.hdf5 import Hdf5Source
from tsad.io.formats.signals import Signals, SignalSource, columns_of
from tsad.io.text.words import names_time

_DATENUM_1970 = 719_529
_COMPRESSED = 15


class MatlabSource(SignalSource):
    format, library = "MATLAB", "scipy.io"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        with self._path.open("rb") as file:
            check_expansion(self._path, sum(_unpacked_sizes(file)))
            yield _with_dates(_arrays(library.loadmat(file, simplify_cells=True)))


class NewMatlabSource(Hdf5Source):
    format = "MATLAB 7.3"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        with super()._signals(library) as signals:
            yield _with_dates(signals)

    def _is_data(self, name: str, dataset: Any) -> bool:
        is_opaque = dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_object_decode" in dataset.attrs
        return dataset.dtype.kind in "biuf" and not name.startswith("#") and not is_opaque


def _unpacked_sizes(file: BinaryIO) -> Iterator[int]:
    """Each variable starts with a tag of its type and size; a compressed one holds such a tag in turn."""
    tag, start = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II"), 128
    while file.seek(start) and len(head := file.read(1024)) > tag.size:
        kind, size = tag.unpack_from(head)
        if kind == _COMPRESSED:
            yield tag.unpack(zlib.decompressobj().decompress(head[tag.size :], tag.size))[1]
        start += tag.size + size


def _arrays(variables: dict[str, Any], group: str = "") -> Signals:
    """The real arrays among some variables and within their structs."""
    signals: Signals = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            signals |= _arrays(value, f"{group}{name}/")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and not name.startswith("__"):
            signals |= columns_of(group + name, value)
    return signals


def _with_dates(signals: Signals) -> Signals:
    """Times of the years 1900 to 2100 as `datenum` gives them, in days since the year 0, become dates."""

    def dates(days: np.ndarray) -> np.ndarray:
        return np.rint((days - _DATENUM_1970) * 86_400_000).astype("datetime64[ms]")

    clocks = {name: each for name, each in signals.items() if names_time(name.rpartition("/")[2])}
    dated = {name: each for name, each in clocks.items() if 693_962 < each.read(0, 1)[0] < 767_011}
    return signals | {name: each.converted(dates) for name, each in dated.items()}
