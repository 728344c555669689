"""DASRS as the scoring stage of a stream that has no model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored
from tsad.io.repairs import Repairs
from tsad.methods.dasrs import Dasrs
from tsad.scoring.scorer import unscored

DASRS_SETTINGS = ("low", "high", "theta", "sequence_size", "probation", "rest")


class DasrsScorer:
    """One detector for each series. It holds no row back."""

    waiting = 0
    repairs = Repairs()

    def __init__(self, settings: dict[str, Any]) -> None:
        if unknown := settings.keys() - set(DASRS_SETTINGS):
            raise TsadError(f"DASRS has no setting {min(unknown)!r}; it has {', '.join(DASRS_SETTINGS)}")
        self._settings = {
            key: np.asarray(value).tolist() for key, value in settings.items() if value is not None
        }
        channels = max(np.size(self._settings.get(end, 0)) for end in ("low", "high"))
        Dasrs(channels=channels, **self._settings)  # a mistake shows now, not when the first row comes
        self._detectors: dict[str | None, Dasrs] = {}

    def push(self, chunk: Chunk, halo: bool = False) -> Iterator[Scored]:
        if chunk.series not in self._detectors:
            self._detectors[chunk.series] = Dasrs(channels=chunk.values.shape[1], **self._settings)
        detector = self._detectors[chunk.series]
        if chunk.offset == 0:
            detector.interrupt()
        yield Scored(chunk, *detector.update_many(chunk.values)) if chunk.active else unscored(chunk)

    def release(self, series: str | None = None) -> Iterator[Scored]:
        return iter(())

    flush = end_stretches = finish = release

    def state(self) -> dict[str, Any]:
        detectors = [[series, each.state()] for series, each in self._detectors.items()]
        return {"settings": self._settings, "detectors": detectors}

    def restore(self, state: dict[str, Any]) -> None:
        settings, detectors = state["settings"], state["detectors"]
        for key, value in self._settings.items():
            if value != settings.get(key):
                flag = "--" + key.replace("_", "-")
                raise TsadError(f"it was begun with another {flag}; drop the option, or start a new state")
        self._settings = settings
        self._detectors = {series: Dasrs.from_state(each) for series, each in detectors}
