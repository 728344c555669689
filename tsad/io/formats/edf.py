"""The European Data Format of biosignals, through edfio."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsad.io.formats.signals import Signal, Signals, SignalSource, held, ticks
from tsad.io.text.words import distinct_names


class EdfSource(SignalSource):
    """Slower signals are held on the grid of the fastest."""

    format, library = "EDF", "edfio"

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        file = library.read_edf(self._path, lazy_load_data=True, header_encoding="latin-1")
        if file.reserved.startswith("EDF+D") and not file.is_continuous:
            raise self.refusal("the recording has pauses (EDF+D); export each part by itself")
        if not file.signals:
            yield {}
            return
        try:
            start = file.startdatetime
        except ValueError:  # an anonymised file has no date
            start = None
        most = max(each.samples_per_data_record for each in file.signals)
        length = most * file.num_data_records
        signals = [ticks(length, file.data_record_duration / most, start)] + [
            held(_signal(each, file.num_data_records), length, most / each.samples_per_data_record)
            for each in file.signals
        ]
        yield dict(zip(distinct_names(["time", *file.labels]), signals, strict=True))


def _signal(signal: Any, records: int) -> Signal:
    rate = signal.sampling_frequency
    return Signal(
        signal.samples_per_data_record * records,
        lambda start, end: signal.get_data_slice(start / rate, end / rate),
        signal.physical_dimension,
    )
