"""The methods of `tsad detect`: each one's options, and how it is run on one series."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, ValidationError

from tsad.alarms.events import MERGE_GAP
from tsad.errors import TsadError, log
from tsad.evaluation.nab import probation_rows
from tsad.io.chunk import Chunk
from tsad.io.durations import to_rows
from tsad.io.table import Table
from tsad.kernels.engine import Engine
from tsad.members.zscore import Combine
from tsad.methods.camdats import detect_patterns
from tsad.methods.dasrs import THRESHOLD, Dasrs
from tsad.methods.hotsax import detect_discords
from tsad.methods.result import MethodResult, flagged_runs, stretch_starts
from tsad.methods.zscore import detect_deviations
from tsad.preprocessing.missing_values import bridged
from tsad.preprocessing.period import dominant_period
from tsad.training.in_place import score_in_place
from tsad.training.recipe import load_recipe

_DURATIONS = ("window", "probation", "rest")
_FALLBACK_WINDOW = 64


class Method(BaseModel, ABC):
    """A method with its options, which are its fields."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    top: int | None = Field(None, ge=1)

    @classmethod
    def of(cls, options: dict[str, Any], table: Table) -> Self:
        """Check a user's options, turning times into rows, and fill in what depends on the data."""
        rows = {
            name: to_rows(options[name], table.plan.step, _flag(name))
            for name in _DURATIONS
            if name in options
        }
        try:
            return cls(**cls.completed(options | rows, table))
        except ValidationError as error:
            problem = error.errors()[0]
            expected = problem["msg"].removeprefix("Input ")
            raise TsadError(f"{_flag(str(problem['loc'][0]))} {expected}, not {problem['input']!r}") from None

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        """The options, with the defaults that depend on the whole recording."""
        return options

    @abstractmethod
    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        """Score the active stretches of one series."""


class _Cyclic(Method):
    """A method whose window is best one cycle long."""

    window: int = Field(ge=2)

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        if "window" in options:
            return options
        stretches = [chunk.values for chunk in table.chunks if chunk.active]
        if window := dominant_period(stretches):
            log.info(f"Window: {window:,} rows, the recording's cycle")
        else:
            window = max(4, min(_FALLBACK_WINDOW, max(map(len, stretches)) // 20))
            log.info(f"Window: {window:,} rows, as no cycle was found; --window sets another")
        return options | {"window": window}


class HotSax(_Cyclic):
    top: int = Field(3, ge=1)
    neighbours: int = Field(1, ge=1)
    normalize: bool = True

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        return detect_discords(_values(stretches), **self.model_dump())


class Camdats(_Cyclic):
    phi: PositiveFloat = 1.0
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    rare: float = Field(0.1, gt=0, le=1)

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        longest = max(map(len, stretches))
        if longest < self.window or sum(map(len, stretches)) == self.window:
            raise TsadError(
                f"a window of {self.window:,} rows leaves nothing to compare in a stretch of {longest:,}; "
                "give a shorter --window"
            )
        euclidean = self.distance == "euclidean"
        outcome = detect_patterns(
            _values(stretches), engine, window=self.window, phi=self.phi, euclidean=euclidean, rare=self.rare
        )
        if outcome.anomaly.mean() > 0.25:
            log.warning(
                f"{outcome.anomaly.mean():.0%} of the rows lie in rare patterns; "
                "raise --phi, lower --rare, or choose fewer --columns"
            )
        return outcome


class ZScore(Method):
    window: int | None = Field(None, ge=1)
    combine: Combine = "max"
    alarm_level: float = Field(3.0, ge=1)
    channel_levels: dict[str, Annotated[float, Field(ge=1)]] = {}

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        for name in options.get("channel_levels", ()):
            if name not in table.channels:
                known = ", ".join(table.channels[:10]) + (", ..." if len(table.channels) > 10 else "")
                raise TsadError(f"{table.name} has no channel {name!r} to give a level; it has {known}")
        return options

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        return detect_deviations(
            _values(stretches),
            engine,
            window=self.window,
            combine=self.combine,
            alarm_level=self.alarm_level,
            channel_levels=np.array([self.channel_levels.get(name, self.alarm_level) for name in channels]),
        )


class DasrsRest(Method):
    theta: int = Field(7, ge=1)
    sequence_size: int = Field(2, ge=1)
    probation: int | None = None
    rest: int | None = None
    low: float | list[float] | None = None
    high: float | list[float] | None = None

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        values = _values(stretches)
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
        findings = flagged_runs(score, anomaly, top_channel, stretch_starts(values))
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
        findings = flagged_runs(score, anomaly, top_channel, stretch_starts(_values(stretches)), MERGE_GAP)
        return MethodResult(score, anomaly, top_channel, threshold, findings, model=fitted)


METHODS: dict[str | None, type[Method]] = {
    None: InPlace,
    "camdats": Camdats,
    "hotsax": HotSax,
    "dasrs": DasrsRest,
    "zscore": ZScore,
}
"""The entry for None is what runs when no method is named."""


def method_named(name: str | None, options: dict[str, Any]) -> type[Method]:
    """The method of that name, provided that all the options are its own."""
    if name not in METHODS:
        raise TsadError(f"unknown method {name!r}; give --method one of {', '.join(filter(None, METHODS))}")
    for option in options:
        if option not in METHODS[name].model_fields:
            owners = " or ".join(
                key for key, method in METHODS.items() if key and option in method.model_fields
            )
            raise TsadError(
                f"{_flag(option)} does not apply to {name or 'the default method'}; "
                f"drop it, or use --method {owners}"
            )
    return METHODS[name]


def _flag(option: str) -> str:
    """An option as the command line spells it."""
    return {"channel_levels": "--channel-level"}.get(option, "--" + option.replace("_", "-"))


def _values(stretches: Sequence[Chunk]) -> list[np.ndarray]:
    return [stretch.values for stretch in stretches]


def _moves(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The steps into these values, as shares of their channels' ranges. Every DASRS alarm scores 1."""
    filled = bridged(values)
    steps = np.abs(filled[rows, channels] - filled[np.maximum(rows - 1, 0), channels])
    return steps / np.maximum(np.ptp(filled, axis=0)[channels], np.finfo(float).tiny)
