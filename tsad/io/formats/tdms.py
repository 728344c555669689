"""LabVIEW's TDMS, through npTDMS."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tsad.io.formats.signals import Signal, Signals, SignalSource, held, ticks
from tsad.io.text.words import distinct_names, names_time

_UNSET = np.datetime64("1904-01-02")
"""LabVIEW counts from the day before, so an earlier start is none."""


class TdmsSource(SignalSource):
    format, library = "TDMS", "nptdms"
    is_utc = True

    @contextmanager
    def _signals(self, library: Any) -> Iterator[Signals]:
        with library.TdmsFile.open(self._path) as file:
            yield {
                f"{group.name}/{name}": signal
                for group in file.groups()
                for name, signal in _group([each for each in group.channels() if len(each)]).items()
            }


def _group(channels: list[Any]) -> Signals:
    """Waveforms are put on the grid of the fastest, and given its times."""
    signals = {channel.name: _signal(channel) for channel in channels}
    waves = [each for each in channels if each.properties.get("wf_increment", 0) > 0]
    if not waves or any(map(names_time, signals)):
        length = max(map(len, channels), default=0)  # a logger may have stopped between two channels
        short = [each for each in channels if each.dtype.kind in "biuf" and len(each) > 0.9 * length]
        return signals | {each.name: held(signals[each.name], length, 1) for each in short}
    fastest = min(waves, key=_step)
    step, start = _step(fastest), _start(fastest)
    delays = [(_lag(wave, start) - _lag(fastest, start)) / step for wave in waves]
    first = np.floor(min(delays))
    ends = (delay - first + len(wave) * _step(wave) / step for wave, delay in zip(waves, delays, strict=True))
    length = round(max(ends))
    for wave, delay in zip(waves, delays, strict=True):
        signals[wave.name] = held(signals[wave.name], length, _step(wave) / step, delay - first)
    time = ticks(length, step, start, _lag(fastest, start) + first * step)
    return dict(zip(distinct_names(["time", *signals]), [time, *signals.values()], strict=True))


def _signal(channel: Any) -> Signal:
    unit = str(channel.properties.get("unit_string", ""))
    return Signal(len(channel), lambda start, end: channel.read_data(start, end - start), unit)


def _step(wave: Any) -> float:
    return float(wave.properties["wf_increment"])


def _start(wave: Any) -> np.datetime64 | None:
    start = wave.properties.get("wf_start_time")
    return start if start is not None and start > _UNSET else None


def _lag(wave: Any, start: np.datetime64 | None) -> float:
    """The seconds from a start to a waveform's first sample."""
    own = _start(wave)
    later = 0.0 if own is None or start is None else (own - start) / np.timedelta64(1, "s")
    return float(later + wave.properties.get("wf_start_offset", 0.0))
