"""The nearest-normal-window member: HOT SAX's distance, against a bounded bank of training windows.

Each channel is searched on its own, at several window lengths. That keeps a fault in one of many channels
visible, names it exactly, and lets a dead channel drop out. Relations between channels are the networks' job.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor
from torch.nn import functional

from tsad.kernels.descriptions import levels, shapes
from tsad.kernels.engine import Engine
from tsad.kernels.nearest import nearest_distance
from tsad.members.frame import OVERLAP as OVERLAP
from tsad.members.frame import Frame, Placed, halved
from tsad.members.linear import Regression, learn_regression
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, NotNeeded, Settings, Span, TooLittleData
from tsad.preprocessing.spikes import despiked, spike_heights

MAX_BANK = 65_536
POINTS = 16  # a longer window is averaged down to this many, so its cost a row falls with its length
FAR = 1e6  # stands in the bank for a window with missing values
_LEAST_DISTANCE = 0.02**2  # below this, in variances, a difference means nothing however clean the data
LEAST_DEVIATION = 0.01
_LEAST_SPREAD = 0.25
_LEFT_OUT = 0.1  # training rows are not matched within this share of the sample, to either side
_CALIBRATION_WINDOWS = 4096
_FEWEST_USABLE = 50  # a channel with fewer whole windows in training is not scored at that length
SHARP_STRIDE = 8  # a row this near an odd window's cause may be flagged with it
SUPPORT = 3  # what a row gains for each unit by which the least of its windows passes the 99th percentile
CLEAR_CAUSE = 1.0  # the level from which the shortest windows explain the longer ones


class NeighboursSettings(Settings):
    kind: Literal["neighbours"] = "neighbours"
    view: Literal["shape", "level"] = "shape"
    """Compare windows less their mean, or their mean, deviation, minimum and maximum."""
    shortest: int = Field(8, ge=OVERLAP, le=MAX_WINDOW)
    longest: int | None = Field(None, ge=OVERLAP, le=MAX_WINDOW)
    """Windows double from `shortest` to this. By default it spans two periods, within 128 to 512 rows."""
    bank: int = Field(1024, ge=16, le=MAX_BANK)
    """The windows kept of each length. Those of under 64 rows vary less, and keep half as many."""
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


class _Matches(NamedTuple):
    """Windows of one length, each with its nearest in the bank. Both are (channels, windows)."""

    distance: Tensor
    """The mean squared difference, or 0 where the window is not usable."""
    usable: Tensor
    """1 or 0."""


class NeighboursMember(Member[NeighboursSettings]):
    settings_type = NeighboursSettings

    @classmethod
    def fit(cls, settings: NeighboursSettings, normal: Normal, engine: Engine) -> Self:
        if normal.explained is not None and normal.explained.all():
            raise NotNeeded(f"{settings.name}: the inputs and the clock explain every channel")
        spans = normal.whole
        longest = settings.longest or int(np.clip(1 << (2 * normal.window - 1).bit_length(), 128, 512))
        while longest > OVERLAP and not _enough(spans, longest):
            longest //= 2
        resolved = {"longest": longest, "shortest": min(settings.shortest, longest)}
        if not _enough(spans, longest):
            raise TooLittleData(f"{settings.name}: the stretches are too short to compare windows")
        member = cls(settings.model_copy(update=resolved), {})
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
        span, windows, causal = self._less_inputs(span), self.settings.windows, self.settings.causal
        span = despiked(span, self.tensors["spikes"]) if self.settings.despike else span
        frame, trouble = Frame(span, windows[0] // OVERLAP), _trouble(span)
        spread = frame.latest if causal else frame.covering
        smooth = span.values.new_zeros(frame.size)
        # For each cell: every channel's attribution, and last the sum of squares that holds for all its rows.
        of_cells = span.values.new_zeros(span.values.shape[1] + 1, frame.size * OVERLAP // windows[0])
        covered = of_cells[0].clone()
        found = {
            window: (placed, *self._excess(self._match(span, trouble, placed.starts, window, engine), window))
            for window in windows
            if len((placed := frame.place(window)).starts)
        }
        for window in windows:
            of_cells = of_cells if window == windows[0] else halved(of_cells)
            if window not in found:
                continue
            placed, level, parts, has_any = found[window]
            of_cells[:-1].add_(spread(parts, placed))
            local = spread(level, placed).clamp_(min=0)
            if causal:
                of_cells[-1].addcmul_(local, local)
            else:
                local = frame.smoothly(local, placed.stride)
                smooth.addcmul_(local, local)
            if self.settings.sharp is not None:
                weakest = _support(frame, placed, level, *found[windows[-1]][:2])
                of_cells[-1].addcmul_(weakest, weakest)
            if window == windows[-1]:
                covered = spread(has_any, placed)
                covered = covered if causal else frame.smoothly(covered, placed.stride)
        stepwise = frame.of_rows(of_cells[-1].div_(len(windows)).sqrt_())
        score = stepwise if causal else frame.of_rows(smooth.div_(len(windows)).sqrt_())
        if ceiling := self.settings.sharp:
            score = score.minimum(score * ceiling / (score + ceiling / 3) + SUPPORT * stepwise)
        shares = of_cells[:-1].div_(of_cells[:-1].sum(0).clamp_(min=1e-20)).T.contiguous()
        return Evidence(score.masked_fill(frame.of_rows(covered) == 0, torch.nan), frame.of_rows(shares))

    def _less_inputs(self, span: Span) -> Span:
        """The span without what the user's inputs explain, so that a new set-point is no odd shape."""
        if "inputs.bias" not in self.tensors:
            return span
        regression = Regression(self.tensors["inputs.weights"], self.tensors["inputs.bias"])
        named = regression.weights.shape[1] - len(regression.bias)
        return replace(span, values=regression.residual(replace(span, context=span.context[:, :named])))

    def _match(
        self, span: Span, trouble: Tensor | None, starts: Tensor, window: int, engine: Engine
    ) -> _Matches:
        queries, exclude = self._describe(span, starts, window, engine), None
        if span.origin is not None:
            places = self.tensors[f"places.{window}"]
            reach = (_LEFT_OUT * places[-1]).long().clamp(min=window)
            exclude = (
                torch.searchsorted(places, span.origin + starts - reach + 1),
                torch.searchsorted(places, span.origin + starts + reach),
            )
        distance = nearest_distance(queries, self.tensors[f"bank.{window}"], engine, exclude=exclude)
        usable = (FAR**2 / 4 - distance.clamp_(max=FAR**2 / 4)).sign_()  # comparisons are far slower
        if trouble is not None:
            usable *= _usable(trouble, starts, window)
        return _Matches(distance.mul_(usable).div_(queries.shape[2]), usable)

    def _describe(self, span: Span, starts: Tensor, window: int, engine: Engine) -> Tensor:
        """(channels, windows, features) of the windows that start at those rows."""
        if self.settings.view == "shape":
            return shapes(span.values, starts, window, min(window, POINTS), engine)
        described = levels(span.values, starts, window, engine)
        mean, deviation, low, high = described.unbind(2)
        deviation.copy_((deviation + LEAST_DEVIATION).log_().div_(2))  # a stuck sensor is far from a live one
        if self.settings.steady_only:
            drift = mean * self.tensors["drifting"][:, None]
            for feature in mean, low, high:
                feature.sub_(drift)
        return described

    def _oddness(self, matches: _Matches, window: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each window's distance in units of each channel's usual one, pooled over channels; its parts; and
        how many there are.

        Channels are damped before they are pooled, or the spikiest would drown a fault that shows in many.
        """
        parts = (matches.distance / self.tensors[f"usual.{window}"][:, None]).sqrt_().add_(1).log_().square_()
        count = matches.usable.sum(0)
        return parts.sum(0).div_(count.clamp(min=1)).sqrt_().exp_().sub_(1), parts, count

    def _excess(self, matches: _Matches, window: int) -> tuple[Tensor, Tensor, Tensor]:
        """Oddness as 0 for the median normal window and 1 at the 99th percentile; each channel's part, the
        larger the odder the window; and 1 where any channel is usable.
        """
        oddness, parts, count = self._oddness(matches, window)
        median, spread = self.tensors[f"gauge.{window}"]
        has_any = count.sign_()
        level = oddness.sub_(median).div_(spread).mul_(has_any)
        loudness = level.clamp(min=0.1).square_().div_(parts.square_().sum(0).clamp_(min=1e-20))
        return level, parts.mul_(loudness), has_any

    def _fill_bank(
        self, spans: Sequence[Span], window: int, random: np.random.Generator, engine: Engine
    ) -> None:
        """One window from each of `bank` equal parts of the sample, at random to avoid locking to a cycle."""
        counts, size = _starts_in(spans, window), self.settings.bank // (2 if window < 64 else 1)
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
        placed = [(span, Frame(span, stride).place(window, every).starts) for span in spans]
        found = [self._match(span, _trouble(span), at, window, engine) for span, at in placed if len(at)]
        distance = torch.cat([each.distance for each in found], dim=1)
        usable = torch.cat([each.usable for each in found], dim=1) > 0
        too_few = usable.sum(1) < min(_FEWEST_USABLE, usable.shape[1] / 2)
        self.tensors[f"bank.{window}"] = self.tensors[f"bank.{window}"].where(~too_few[:, None, None], FAR)
        usable &= ~too_few[:, None]
        distance = distance * usable
        usual = distance.sum(1) / usable.sum(1).clamp(min=1)
        self.tensors[f"usual.{window}"] = usual + 0.02 * usual.mean() + _LEAST_DISTANCE
        oddness = self._oddness(_Matches(distance, usable.float()), window)[0]
        if usable.any():
            oddness = oddness[usable.any(0)]
        median, top = oddness.quantile(oddness.new_tensor([0.5, 0.99]))
        self.tensors[f"gauge.{window}"] = torch.stack([median, (top - median).clamp(min=_LEAST_SPREAD)])


def _support(frame: Frame, placed: Placed, level: Tensor, shortest: Placed, short_level: Tensor) -> Tensor:
    """For each cell, how far the least of its windows is past the 99th percentile.

    A short, clear cause makes all the long windows over its cell odd, and the rest of that cell is normal.
    So there, long windows count only if those over the neighbouring cells are odd too.
    """
    own = frame.weakest(level - 1, placed, widely=False)
    if placed.stride > SHARP_STRIDE:
        if placed is not shortest:
            cause = frame.covering(short_level, shortest).view(len(own), -1).amax(1)
            own = own / (cause / CLEAR_CAUSE).clamp(min=1) ** 4
        own = own.maximum(frame.weakest(level - 1, placed, widely=True))
    return own.clamp(min=0)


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
