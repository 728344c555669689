"""HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsad.io.damage import check_expansion
from tsad.io.formats.signals import Signals, SignalSource, columns_of


class Hdf5Source(SignalSource):
    format, library = "HDF5", "h5py"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        signals: Signals = {}

        def visit(name: str, item: Any) -> None:
            if "pandas_type" in item.attrs:
                raise self.refusal(
                    "pandas wrote this in a layout of its own; "
                    "load it with pandas.read_hdf, and pass the DataFrame or save it as Parquet"
                )
            if isinstance(item, library.Dataset) and self._is_data(name, item):
                if item.dtype.kind in "SOV":  # one value of text, or one record, may have any size
                    check_expansion(self._path, item.nbytes, "bytes of text or records")
                unit = item.attrs.get("units", item.attrs.get("unit", ""))
                unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
                signals.update(columns_of(name, item, unit))

        with library.File(self._path, "r") as file:
            file.visititems(visit)
            yield signals

    def _is_data(self, name: str, dataset: Any) -> bool:
        return dataset.dtype.kind != "c"
