"""What scores a stream's rows: a model, or DASRS where there is none."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored
from tsad.io.rows import BLANK_SERIES
from tsad.kernels.engine import Engine
from tsad.methods.dasrs import Dasrs
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import model_digest
from tsad.scoring.scorer import Scorer, unscored

DASRS_SETTINGS = ("low", "high", "theta", "sequence_size", "probation", "rest")
_STRANGERS_TOLD = 10


def refusal_of(series: str | None, fitted: FittedModel) -> TsadError | None:
    """Why a model cannot score a series, if it cannot."""
    if not fitted.fleet or series in fitted.thresholds:
        return None
    try:
        fitted.series_of(Chunk(np.empty(0), np.empty(0), series=series))
    except TsadError as refusal:
        return refusal
    return None


class ModelScorer:
    """Its scores come late by the model's look-ahead."""

    def __init__(self, fitted: FittedModel, engine: Engine) -> None:
        self.name = model_digest(fitted)
        self._fitted, self._scorer = fitted, Scorer(fitted, engine)
        self._strangers: set[str | None] = set()

    def continues(self, name: str) -> bool:
        """Whether it can go on from a state of that scorer: itself, or a model that it was made from."""
        return name == self.name or name in self._fitted.provenance.ancestors

    @property
    def waiting(self) -> int:
        return self._scorer.waiting

    def score(self, chunks: Iterable[Chunk], *, end: bool) -> Iterator[Scored]:
        for chunk in chunks:
            yield from [unscored(chunk)] if self._is_strange(chunk.series) else self._scorer.push(chunk)
        yield from self._scorer.finish() if end else self._scorer.flush()

    def state(self) -> dict[str, Any]:
        return self._scorer.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._scorer.restore(state)

    def _is_strange(self, series: str | None) -> bool:
        refusal = refusal_of(series, self._fitted)
        if refusal and series not in self._strangers and len(self._strangers) < _STRANGERS_TOLD:
            self._strangers.add(series)
            reason = "their series is blank" if series == BLANK_SERIES else refusal
            log.warning(f"some rows get no score, since {reason}")
        return refusal is not None


class DasrsScorer:
    """One detector for each series. It holds no row back."""

    name = "dasrs"
    waiting = 0

    def __init__(self, settings: dict[str, Any]) -> None:
        if unknown := settings.keys() - set(DASRS_SETTINGS):
            raise TsadError(f"DASRS has no setting {min(unknown)!r}; it has {', '.join(DASRS_SETTINGS)}")
        self._settings = {
            key: np.asarray(value).tolist() for key, value in settings.items() if value is not None
        }
        channels = max(np.size(self._settings.get(end, 0)) for end in ("low", "high"))
        Dasrs(channels=channels, **self._settings)  # a mistake shows now, not when the first row comes
        self._detectors: dict[str | None, Dasrs] = {}

    def continues(self, name: str) -> bool:
        return name == self.name

    def score(self, chunks: Iterable[Chunk], *, end: bool) -> Iterator[Scored]:
        for chunk in chunks:
            if chunk.series not in self._detectors:
                self._detectors[chunk.series] = Dasrs(channels=chunk.values.shape[1], **self._settings)
            detector = self._detectors[chunk.series]
            if chunk.offset == 0:
                detector.interrupt()
            yield Scored(chunk, *detector.update_many(chunk.values)) if chunk.active else unscored(chunk)

    def state(self) -> list[Any]:
        return [self._settings, [[series, each.state()] for series, each in self._detectors.items()]]

    def restore(self, state: list[Any]) -> None:
        settings, detectors = state
        for key, value in self._settings.items():
            if value != settings.get(key):
                flag = "--" + key.replace("_", "-")
                raise TsadError(f"it was begun with another {flag}; drop the option, or start a new state")
        self._settings = settings
        self._detectors = {series: Dasrs.from_state(each) for series, each in detectors}
