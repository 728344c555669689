"""The nearest-normal-window member: HOT SAX's distance, against a bounded bank of training windows.

Each channel is searched on its own, at several window lengths. That keeps a fault in one of many channels
visible, names it exactly, and lets a dead channel drop out. Relations between channels are the networks' job.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor
from torch.nn import functional

from tsad import tuned
from tsad.kernels.descriptions import levels, shapes, window_means
from tsad.kernels.engine import Engine
from tsad.kernels.kept import kept
from tsad.kernels.nearest import nearest_distance, nearest_shape
from tsad.kernels.pooling import FAR, OVERLAP, UNUSABLE, Pooling, oddness, pooled, window_starts
from tsad.members.linear import Regression, learn_regression
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, NotNeeded, Settings, Span, TooLittleData
from tsad.preprocessing.spikes import despiked, spike_heights

MAX_BANK = 65_536
POINTS = 16  # a longer window is averaged down to this many, so its cost a row falls with its length
LEAST_DEVIATION = 0.01
_WIDE, _LEAST_KEPT = 128, 0.25  # channels beyond which the bank shrinks, and to what share at most
_LEFT_OUT = 0.1  # training rows are not matched within this share of the sample, to either side
_CALIBRATION_WINDOWS = 4096
_FEWEST_USABLE = 50  # a channel with fewer whole windows in training is not scored at that length


class NeighboursSettings(Settings):
    kind: Literal["neighbours"] = "neighbours"
    view: Literal["shape", "level"] = "shape"
    """Compare windows less their mean, or their mean, deviation, minimum and maximum."""
    shortest: int = Field(8, ge=OVERLAP, le=MAX_WINDOW)
    longest: int | None = Field(None, ge=OVERLAP, le=MAX_WINDOW)
    """Windows double from `shortest` to this. By default it spans two periods, within 128 to 512 rows."""
    bank: int = Field(tuned.BANK, ge=16, le=MAX_BANK)
    """The windows kept of each length. Those of under 64 rows vary less, and keep half as many.

    So that memory stays bounded, a model of over 128 channels keeps fewer in proportion, down to a quarter.
    """
    sharp: float | None = Field(None, gt=0, le=100)
    """A row's score stays under this, unless every window that covers it is odd."""
    steady_only: bool = False
    """Only in stored models: the level view leaves out the level of a channel that drifted in training."""
    causal: bool = False
    """Score a row by the latest windows that ended before it, so that nothing waits for later rows."""

    @field_validator("shortest", "longest")
    @classmethod
    def _power_of_two(cls, rows: int | None) -> int | None:
        if rows is not None and rows & (rows - 1):
            raise ValueError("must be a power of two")
        return rows

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.causal and self.sharp is not None:
            raise ValueError("sharp waits for later rows, and so does not go with causal")
        if self.despike and not self.causal:
            raise ValueError("despike needs causal")
        return self

    @property
    def windows(self) -> list[int]:
        """Longest first."""
        longest = max(self.longest or 0, self.shortest)
        return [longest >> halvings for halvings in range((longest // self.shortest).bit_length())]


class NeighboursMember(Member[NeighboursSettings]):
    settings_type = NeighboursSettings
    is_whole = True
    """False if training left out the channels that the inputs explain. It is not stored."""

    @classmethod
    def fit(cls, settings: NeighboursSettings, normal: Normal, engine: Engine) -> Self:
        if normal.explained is not None and normal.explained.all():
            raise NotNeeded(f"{settings.name}: the inputs and the clock explain every channel")
        spans = normal.whole
        longest = settings.longest or int(
            np.clip(1 << (2 * normal.window - 1).bit_length(), *tuned.LONGEST_WINDOWS)
        )
        while longest > OVERLAP and not _enough(spans, longest):
            longest //= 2
        resolved = {"longest": longest, "shortest": min(settings.shortest, longest)}
        if not _enough(spans, longest):
            raise TooLittleData(f"{settings.name}: the stretches are too short to compare windows")
        member = cls(settings.model_copy(update=resolved), {})
        member.is_whole = normal.explained is None or not normal.explained.any()
        if named := normal.named_inputs:
            given = [replace(span, context=span.context[:, :named]) for span in spans]
            regression = learn_regression(given)
            member.tensors.update({f"inputs.{field}": value for field, value in regression._asdict().items()})
            spans = [member._less_inputs(span) for span in spans]
        if settings.despike:
            member.tensors["spikes"] = spike_heights(spans)
            spans = [despiked(span, member.tensors["spikes"]) for span in spans]
        random = np.random.default_rng(normal.seed)
        for window in member.settings.windows:
            member._fill_bank(spans, window, random, engine)
            if normal.explained is not None:
                member.tensors[f"bank.{window}"][normal.explained] = FAR
            member._learn_usual(spans, window, engine)
        return member

    def refit(self, normal: Normal, engine: Engine) -> Self:
        """Training rows are never matched with their own surroundings."""
        return self

    @property
    def look_back(self) -> int:
        longest = self.settings.windows[0]
        return (
            longest + longest // OVERLAP * (1 if self.settings.sharp is None else 2) + self.settings.despike
        )

    @property
    def look_ahead(self) -> int:
        return 0 if self.settings.causal else self.look_back

    @property
    def allowance(self) -> float:
        """A sharp search may give that to the rows beside a fault. A short recording has few windows."""
        rows = float(self.tensors[f"places.{self.settings.shortest}"][-1])
        return self.settings.sharp or 0.55 + 8 / math.sqrt(1 + rows)

    @property
    def explains(self) -> float:
        """How many times larger a window is than its distance to the nearest, in a typical channel."""
        ratios = []
        for window in self.settings.windows:
            bank = self.tensors[f"bank.{window}"]
            variance = bank.where(bank < FAR, torch.nan).square().nanmean((1, 2))
            ratios.append((variance / self.tensors[f"usual.{window}"]).sqrt().nanmedian())
        return max(float(torch.stack(ratios).nan_to_num(1).max()), 1)

    @property
    def reads_boundaries(self) -> bool:
        return True

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        span, settings, windows = self._less_inputs(span), self.settings, self.settings.windows
        span = despiked(span, self.tensors["spikes"]) if settings.despike else span
        places, near = _places(span), span.wanted and span.wanted.widened(*[windows[0] // OVERLAP + 1] * 2)
        all_starts = dict(zip(windows, window_starts(places, windows, engine, near), strict=True))
        distances = self._distances(span, all_starts, engine)
        usual, gauges = (self._of_windows(name) for name in ("usual", "gauge"))
        points = self.tensors[f"bank.{windows[0]}"].shape[2]
        pooling = Pooling(windows, points, usual, gauges, settings.causal, settings.sharp or 0)
        return Evidence(*pooled(distances, places, pooling, engine))

    def _of_windows(self, name: str) -> Tensor:
        parts = [self.tensors[f"{name}.{window}"] for window in self.settings.windows]
        return kept(parts, name, lambda: torch.stack(parts))

    def _less_inputs(self, span: Span) -> Span:
        """The span without what the user's inputs explain, so that a new set-point is no odd shape."""
        if "inputs.bias" not in self.tensors:
            return span
        regression = Regression(self.tensors["inputs.weights"], self.tensors["inputs.bias"])
        named = regression.weights.shape[1] - len(regression.bias)
        return replace(span, values=regression.residual(replace(span, context=span.context[:, :named])))

    def _distances(self, span: Span, all_starts: dict[int, Tensor], engine: Engine) -> list[Tensor]:
        """For each length, (channels, windows): squared, to the nearest; infinite where one is unusable."""
        is_shape, trouble, found = self.settings.view == "shape", _trouble(span), []
        means = window_means(span.by_column.T, max(all_starts) // POINTS) if is_shape else {}
        for window, starts in all_starts.items():
            bank, exclude = self.tensors[f"bank.{window}"], self._surroundings(span, starts, window)
            if len(span) < window:
                found.append(span.values.new_full((len(bank), len(starts)), torch.inf))
                continue
            if is_shape:
                if bank.shape[2] != min(window, POINTS):
                    raise ValueError(f"the bank {tuple(bank.shape)} does not fit windows of {window} rows")
                step = window // bank.shape[2]
                distance = nearest_shape(means[step], starts, step, bank, engine, exclude=exclude)
            else:
                queries = self._levels(span, starts.clamp(min=0), window, engine)
                distance = nearest_distance(queries, bank, engine, exclude=exclude)
                distance += torch.where(starts < 0, torch.inf, 0)
            if trouble is not None:
                distance = distance.where(_usable(trouble, starts.clamp(min=0), window), torch.inf)
            found.append(distance)
        return found

    def _surroundings(self, span: Span, starts: Tensor, window: int) -> tuple[Tensor, Tensor] | None:
        """For windows of training rows, the part of the bank that they are not to be matched with."""
        if span.origin is None:
            return None
        places = self.tensors[f"places.{window}"]
        reach = (_LEFT_OUT * places[-1]).long().clamp(min=window)
        return (
            torch.searchsorted(places, span.origin + starts - reach + 1),
            torch.searchsorted(places, span.origin + starts + reach),
        )

    def _describe(self, span: Span, starts: Tensor, window: int, engine: Engine) -> Tensor:
        """(channels, windows, features) of the windows that start at those rows."""
        if self.settings.view == "level":
            return self._levels(span, starts, window, engine)
        step = max(window // POINTS, 1)
        return shapes(window_means(span.by_column.T, step)[step], starts, step, min(window, POINTS))

    def _levels(self, span: Span, starts: Tensor, window: int, engine: Engine) -> Tensor:
        described = levels(span.values, starts, window, engine)
        mean, deviation, low, high = described.unbind(2)
        deviation.copy_((deviation + LEAST_DEVIATION).log_().div_(2))  # a stuck sensor is far from a live one
        if self.settings.steady_only:
            drift = mean * self.tensors["drifting"][:, None]
            for feature in mean, low, high:
                feature.sub_(drift)
        return described

    def _fill_bank(
        self, spans: Sequence[Span], window: int, random: np.random.Generator, engine: Engine
    ) -> None:
        """One window from each of `bank` equal parts of the sample, at random to avoid locking to a cycle."""
        share = min(max(_WIDE / spans[0].values.shape[1], _LEAST_KEPT), 1)
        counts, size = _starts_in(spans, window), int(share * self.settings.bank) // (2 if window < 64 else 1)
        edges = np.linspace(0, counts.sum(), min(size, counts.sum()) + 1).astype(int)
        picks = random.integers(edges[:-1], edges[1:])
        features, places = [], []
        for span, count, end in zip(spans, counts, counts.cumsum(), strict=True):
            starts = torch.from_numpy(picks[(picks >= end - count) & (picks < end)] - (end - count))
            if not len(starts):
                continue
            starts, trouble = starts.to(span.values.device), _trouble(span)
            for batch in starts.split(max(1, 65_536 // window)):
                described = self._describe(span, batch, window, engine)
                if trouble is not None:
                    described = described.where(_usable(trouble, batch, window)[..., None], FAR)
                features.append(described)
            places.append(starts + (span.origin or 0))
        self.tensors[f"bank.{window}"] = torch.cat(features, dim=1)
        self.tensors[f"places.{window}"] = torch.cat(places)

    def _learn_usual(self, spans: Sequence[Span], window: int, engine: Engine) -> None:
        """How far normal windows lie from the bank, their own surroundings left out."""
        stride = window // OVERLAP
        every = (1 + sum(map(len, spans)) // stride // _CALIBRATION_WINDOWS) | 1
        placed = [(span, _every(stride * every, -span.offset % stride, span, window)) for span in spans]
        distance = torch.cat([self._distances(span, {window: at}, engine)[0] for span, at in placed], dim=1)
        usable, bank = distance < UNUSABLE, self.tensors[f"bank.{window}"]
        too_few = usable.sum(1) < min(_FEWEST_USABLE, usable.shape[1] / 2)
        self.tensors[f"bank.{window}"] = bank.where(~too_few[:, None, None], FAR)
        usable &= ~too_few[:, None]
        usual = distance.where(usable, 0).sum(1) / usable.sum(1).clamp(min=1) / bank.shape[2]
        usual = usual + tuned.LEAST_DISTANCE * (usual.mean() + tuned.LEAST_DISTANCE)
        self.tensors[f"usual.{window}"] = usual
        odd, _, counts = oddness(distance.where(usable, torch.inf), usual * bank.shape[2])
        median, top = (odd[counts] if counts.any() else odd).quantile(odd.new_tensor([0.5, 0.99]))
        self.tensors[f"gauge.{window}"] = torch.stack([median, (top - median).clamp(min=tuned.LEAST_ODDNESS)])


def _places(span: Span) -> Tensor:
    """As `window_starts` takes them."""
    if boundaries := span.boundaries:
        return torch.stack([boundaries.index, span.age, boundaries.first, boundaries.last])
    row = span.place
    return torch.stack([row, span.age, row[:1].expand_as(row), row[-1:].expand_as(row)])


def _every(rows: int, first: int, span: Span, window: int) -> Tensor:
    return torch.arange(first, max(len(span) - window + 1, first), rows, device=span.values.device)


def _starts_in(spans: Sequence[Span], window: int) -> np.ndarray:
    return np.array([max(0, len(span) - window + 1) for span in spans])


def _enough(spans: Sequence[Span], window: int) -> bool:
    """Whether there are rows enough to tell a rare window this long from a usual one."""
    counts = _starts_in(spans, window)
    return counts.sum() >= 2.5 * window and counts.max() >= window // OVERLAP


def _trouble(span: Span) -> Tensor | None:
    """(1 + rows, channels): how many values were missing so far, where a long gap's count as very many."""
    if span.lost is None:
        return None
    return functional.pad((~span.mask + span.lost * MAX_WINDOW).cumsum(0), (0, 0, 1, 0))


def _usable(trouble: Tensor, starts: Tensor, window: int) -> Tensor:
    """(channels, windows): no long gap, and at most a quarter bridged."""
    return (trouble.index_select(0, starts + window) - trouble.index_select(0, starts) <= window // 4).T
