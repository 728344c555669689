"""The model: a preparation, members, their weights and a threshold, and the verdict they give on a span."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored
from tsad.kernels.engine import Engine
from tsad.members.member import Evidence, Member, Span
from tsad.preprocessing.preparation import Preparation, Prepared
from tsad.scoring.attribution import attribution, attribution_reach
from tsad.scoring.combination import Combination
from tsad.scoring.normaliser import Normaliser

_SLOPE_BEFORE, _SLOPE_PAST = 10.0, 0.01  # of a solo alarm's score around its limit, in thresholds


class Provenance(BaseModel):
    """What a model remembers of its training."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    rows: int = 0
    period: int | None = None
    step: float | None = None
    """Seconds from one row to the next."""
    reading: dict[str, str | tuple[str, ...]] = {}
    """The reading options that give the data its meaning, and so hold in scoring unless others are given."""
    threshold_rule: str = ""
    origins: dict[str, int] = {}
    """Digests of a few training rows here and there, and their places in the sample."""


@dataclass(frozen=True)
class Explanation:
    """Why the rows of a chunk scored as they did."""

    members: dict[str, np.ndarray]
    """Each member's damped score, on the scale of the threshold."""
    expected: np.ndarray
    """(rows, channels) in the input's units; NaN where no member has an opinion."""


@dataclass(frozen=True)
class FittedModel:
    preparation: Preparation
    members: tuple[Member[Any], ...]
    normalisers: tuple[Normaliser, ...]
    weights: tuple[float, ...]
    combination: Combination
    thresholds: dict[str, float]
    """For each series. Outside a fleet the only series is named ""."""
    limits: dict[str, tuple[float, ...]]
    """For each series that has them, the damped score at which each member raises the alarm on its own."""
    provenance: Provenance

    @property
    def channels(self) -> tuple[str, ...]:
        return self.preparation.channels

    @property
    def fleet(self) -> bool:
        return "" not in self.thresholds

    @property
    def threshold(self) -> float | dict[str, float]:
        """As users see it: a number, or for a fleet one for each series."""
        return dict(self.thresholds) if self.fleet else self.thresholds[""]

    @cached_property
    def _heard(self) -> list[int]:
        """The members that count. One of weight 0 is kept for labels to call on, and costs nothing."""
        weighted = self.combination.combine == "weighted"
        return [number for number, weight in enumerate(self.weights) if weight > 0 or not weighted]

    @cached_property
    def look_back(self) -> int:
        """A row's verdict depends on this many rows before it, and on no earlier one."""
        members = max(self.members[number].look_back for number in self._heard)
        return self.preparation.look_back + members + attribution_reach(self.normalisers)

    @cached_property
    def look_ahead(self) -> int:
        members = max(self.members[number].look_ahead for number in self._heard)
        return self.preparation.look_ahead + members + attribution_reach(self.normalisers)

    def to(self, device: torch.device) -> Self:
        """The same model with its tensors on `device`."""
        if all(tensor.device == device for member in self.members for tensor in member.tensors.values()):
            return self
        moved = [
            type(member)(member.settings, {key: value.to(device) for key, value in member.tensors.items()})
            for member in self.members
        ]
        return replace(self, members=tuple(moved))

    def series_of(self, chunk: Chunk) -> str:
        """The key of a chunk's scaling and threshold."""
        if not self.fleet:
            return ""
        if chunk.series is None:
            raise TsadError("the model is of a fleet; say which series the rows are from with --series")
        if chunk.series not in self.thresholds:
            raise TsadError(
                f"the model has not seen series {chunk.series!r}; "
                "add it from some of its normal rows with `tsad calibrate MODEL DATA --out MODEL2`"
            )
        return chunk.series

    @torch.inference_mode()
    def score(self, chunk: Chunk, engine: Engine, origin: int | None = None) -> Scored:
        """Score a chunk as if it were its whole stretch. The caller drops rows too near a false end."""
        series = self.series_of(chunk)
        prepared = self.preparation.apply(chunk.values, series)
        span = span_of(prepared, chunk.offset, engine, origin)
        heard = self._heard
        evidence = [self.members[number].score(span, engine) for number in heard]
        normalisers = [self.normalisers[number] for number in heard]
        damped = self._damped(evidence, normalisers)
        score = self.combination(damped, np.array(self.weights)[heard])
        if series in self.limits:
            _apply_limits(score, damped - np.array(self.limits[series])[heard, None], self.thresholds[series])
        if prepared.lost is not None:
            score[prepared.lost.all(axis=1)] = np.nan
        shares = self._of_all_channels(attribution(evidence, normalisers, chunk.offset).cpu().numpy())
        if prepared.breaches is not None:
            _apply_breaches(score, shares, prepared.breaches * self.thresholds[series])
        top = shares.argmax(axis=1)
        top[np.isnan(score)] = -1
        return Scored(chunk, score, score > self.thresholds[series], top, shares)

    @torch.inference_mode()
    def explain(self, chunk: Chunk, engine: Engine, origin: int | None = None) -> Explanation:
        """What each member said of a chunk, taken as its whole stretch, and the values they expected."""
        series = self.series_of(chunk)
        prepared = self.preparation.apply(chunk.values, series)
        span = span_of(prepared, chunk.offset, engine, origin)
        members = [self.members[number] for number in self._heard]
        evidence = [member.score(span, engine, expected=True) for member in members]
        damped = self._damped(evidence, [self.normalisers[number] for number in self._heard])
        expected = _expected(evidence, damped, prepared.values)
        return Explanation(
            {str(member.settings.name): level for member, level in zip(members, damped, strict=True)},
            self.preparation.restore(expected, prepared.values, chunk.values, series),
        )

    def _damped(self, evidence: Sequence[Evidence], normalisers: Sequence[Normaliser]) -> np.ndarray:
        levels = [
            normaliser(said.score.cpu().numpy())
            for said, normaliser in zip(evidence, normalisers, strict=True)
        ]
        return self.combination.damp(np.stack(levels))

    def _of_all_channels(self, shares: np.ndarray) -> np.ndarray:
        if shares.shape[1] == len(self.channels):
            return shares
        widened = np.zeros((len(shares), len(self.channels)), shares.dtype)
        widened[:, self.preparation.judged] = shares
        return widened


def span_of(prepared: Prepared, offset: int, engine: Engine, origin: int | None = None) -> Span:
    """Prepared rows on the engine's device."""

    def sent(array: np.ndarray) -> torch.Tensor:
        tensor = torch.from_numpy(np.ascontiguousarray(array))
        return (
            tensor.pin_memory().to(engine.device, non_blocking=True)
            if engine.device.type == "cuda"
            else tensor
        )

    lost = None if prepared.lost is None else sent(prepared.lost)
    return Span(sent(prepared.values), sent(prepared.mask), sent(prepared.context), offset, lost, origin)


def _expected(evidence: Sequence[Evidence], damped: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The members' expectations, weighted towards those that are usually right and are now surprised."""
    total, weight = np.zeros((2, *values.shape))
    for said, level in zip(evidence, damped, strict=True):
        if said.expected is not None:
            opinion = said.expected.cpu().numpy()
            usual_error = np.median(np.nan_to_num(opinion - values, nan=1) ** 2, axis=0) + 1e-4
            trust = np.nan_to_num(level + 0.5)[:, None] ** 4 / usual_error * ~np.isnan(opinion)
            total += trust * np.nan_to_num(opinion)
            weight += trust
    return total / np.where(weight > 0, weight, np.nan)


def _apply_limits(score: np.ndarray, excess: np.ndarray, threshold: float) -> None:
    """Lift a row just over the threshold where one member is past its limit.

    A mean hides what only one member can see, such as a broken relation. Lifting it no further leaves
    the top of the ranking to the rows that the members agree on, and having no jump keeps rounding harmless.
    """
    most = np.fmax.reduce(excess, axis=0)
    near = np.flatnonzero(most > -1 / _SLOPE_BEFORE)
    lift = 1 + most[near] * np.where(most[near] > 0, _SLOPE_PAST, _SLOPE_BEFORE)
    score[near] = np.maximum(score[near], threshold * lift)


def _apply_breaches(score: np.ndarray, shares: np.ndarray, floors: np.ndarray) -> None:
    """Raise each row to the least score that its channels call for, and blame them where that decides it."""
    floor = floors.max(axis=1)
    raised = floor > np.nan_to_num(score)
    score[raised] = floor[raised]
    shares[raised] = floors[raised] / floors[raised].sum(axis=1, keepdims=True)
