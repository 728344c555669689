"""PhysioNet's WFDB records: a .hea file that describes the samples in the files beside it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tsad.io.formats.signals import Signal, Signals, SignalSource, held, ticks
from tsad.io.text.words import distinct_names


class WfdbSource(SignalSource):
    """Signals with fewer samples in a frame are held on the grid of the fastest."""

    format, library = "WFDB", "wfdb"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        record = str(self._path.absolute().with_suffix(""))
        header = library.rdheader(record)
        first = library.rdrecord(record, sampto=1 if header.sig_len else None, smooth_frames=False)
        frames, counts = header.sig_len or first.sig_len, first.samps_per_frame
        can_seek = header.sig_len and "8" not in first.fmt  # format 8 stores each sample as a difference

        @lru_cache(maxsize=1)
        def samples(start: int, end: int | None) -> list[np.ndarray]:
            return library.rdrecord(record, start, end, smooth_frames=False).e_p_signal

        def column(start: int, end: int, index: int) -> np.ndarray:
            count = counts[index]
            begin, stop = (start // count, -(-end // count)) if can_seek else (0, None)
            return samples(begin, stop)[index][start - begin * count : end - begin * count]

        names = [name or str(index) for index, name in enumerate(first.sig_name)]
        units, most = first.units or [""] * len(names), max(counts)
        signals = [ticks(frames * most, 1 / (header.fs * most), header.base_datetime)]
        for index, (count, unit) in enumerate(zip(counts, units, strict=True)):
            signal = Signal(frames * count, partial(column, index=index), unit or "")
            signals.append(held(signal, frames * most, most / count))
        yield dict(zip(distinct_names(["time", *names]), signals, strict=True))

    def _check_size(self, values: int) -> None:
        """The samples are in other files than the header, and are never compressed far."""
