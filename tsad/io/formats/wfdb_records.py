"""PhysioNet's WFDB records: a .hea file that describes the samples in the files beside it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tsad.io.formats.signals import Signal, Signals, SignalSource, ticks
from tsad.io.text.words import distinct_names


class WfdbSource(SignalSource):
    format, library = "WFDB", "wfdb"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        record = str(self._path.absolute().with_suffix(""))
        header = library.rdheader(record)
        first = library.rdrecord(record, sampto=1 if header.sig_len else None)
        length = header.sig_len or first.sig_len

        @lru_cache(maxsize=1)
        def samples(start: int, end: int) -> np.ndarray:
            if not header.sig_len:  # which the library needs in order to seek
                return first.p_signal[start:end]
            return library.rdrecord(record, sampfrom=start, sampto=end).p_signal

        def column(start: int, end: int, index: int) -> np.ndarray:
            return samples(start, end)[:, index]

        names = [name or str(index) for index, name in enumerate(first.sig_name)]
        units = first.units or [""] * len(names)
        signals = [ticks(length, 1 / header.fs, header.base_datetime)]
        signals += [Signal(length, partial(column, index=at), unit or "") for at, unit in enumerate(units)]
        yield dict(zip(distinct_names(["time", *names]), signals, strict=True))
