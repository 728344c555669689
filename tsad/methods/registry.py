"""The methods of `tsad detect`, by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from tsad.alarms.events import MERGE_GAP
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.methods.camdats import Camdats
from tsad.methods.dasrs import THRESHOLD, Dasrs, probation_rows
from tsad.methods.hotsax import HotSax
from tsad.methods.method import Method, MethodResult, flag_of, flagged_runs, stretch_starts
from tsad.methods.zscore import ZScore
from tsad.preprocessing.missing_values import bridged
from tsad.training.in_place import score_in_place
from tsad.training.recipe import load_recipe


class DasrsRest(Method):
    theta: int = Field(7, ge=1)
    sequence_size: int = Field(2, ge=1)
    probation: int | None = None
    rest: int | None = None
    low: float | list[float] | None = None
    high: float | list[float] | None = None

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        values = [stretch.values for stretch in stretches]
        whole = np.vstack(values)
        probation = probation_rows(len(whole)) if self.probation is None else self.probation
        if len(whole) <= max(probation, self.sequence_size):
            raise TsadError(
                f"its {len(whole):,} rows end before any can be scored; "
                "give more, or a shorter --probation or --sequence-size"
            )
        detector = Dasrs(
            channels=len(channels),
            low=np.nan_to_num(np.fmin.reduce(whole)) if self.low is None else self.low,
            high=np.nan_to_num(np.fmax.reduce(whole)) if self.high is None else self.high,
            theta=self.theta,
            sequence_size=self.sequence_size,
            probation=probation,
            rest=self.rest,
        )
        results = []
        for stretch in values:
            results.append(detector.update_many(stretch))
            detector.interrupt()
        score, anomaly, top_channel = map(np.concatenate, zip(*results, strict=True))
        findings = flagged_runs(score, anomaly, top_channel, stretch_starts(stretches))
        findings["move"] = _moves(whole, findings["start"].to_numpy(), findings["channel"].to_numpy())
        return MethodResult(score, anomaly, top_channel, THRESHOLD, findings)


class InPlace(Method):
    """The default ensemble, fitted on the recording itself."""

    window: int | None = Field(None, ge=4)

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        recipe = load_recipe("default", flags={"data.window": self.window})
        fitted, score, top_channel = score_in_place(stretches, channels, recipe, engine)
        threshold = fitted.thresholds[""]
        anomaly = score > threshold
        findings = flagged_runs(score, anomaly, top_channel, stretch_starts(stretches), MERGE_GAP)
        return MethodResult(score, anomaly, top_channel, threshold, findings, model=fitted)


METHODS: dict[str | None, type[Method]] = {
    None: InPlace,
    "camdats": Camdats,
    "hotsax": HotSax,
    "dasrs": DasrsRest,
    "zscore": ZScore,
}
"""The entry for None is what runs when no method is named."""
OPTIONS = {option for method in METHODS.values() for option in method.model_fields}


def method_named(name: str | None, options: dict[str, Any]) -> type[Method]:
    """The method of that name, provided that all the options are its own."""
    if name not in METHODS:
        raise TsadError(f"unknown method {name!r}; give --method one of {', '.join(filter(None, METHODS))}")
    for option in options:
        if option not in METHODS[name].model_fields:
            owners = [key for key, method in METHODS.items() if key and option in method.model_fields]
            raise TsadError(
                f"{flag_of(option)} does not apply to {name or 'the default method'}; "
                f"drop it, or use --method {' or '.join(owners)}"
            )
    return METHODS[name]


def _moves(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The steps into these values, as shares of their channels' ranges. Every DASRS alarm scores 1."""
    filled = bridged(values)
    steps = np.abs(filled[rows, channels] - filled[np.maximum(rows - 1, 0), channels])
    return steps / np.maximum(np.ptp(filled, axis=0)[channels], np.finfo(float).tiny)
