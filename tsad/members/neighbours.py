"""The nearest-normal-window member: HOT SAX's distance, against a bounded bank of training windows.

Each channel is searched on its own, at several window lengths. That keeps a fault in one of many channels
visible, names it exactly, and lets a dead channel drop out. Relations between channels are the networks' job.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor
from torch.nn import functional

from tsad.kernels.engine import Engine
from tsad.kernels.nearest import nearest
from tsad.members.linear import Regression, error_floor, learn_drift, learn_regression
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, Settings, Span, TooLittleData

POINTS = 16  # a longer window is averaged down to this many, so its cost a row falls with its length
OVERLAP = 4  # windows that cover each row
_LEAST_RUN = 32  # torch reduces a shorter run of values slowly, so such windows are laid side by side
FAR = 1e6  # stands in the bank for a window with missing values
_LEAST_DISTANCE = 0.02**2  # below this, in variances, a difference means nothing however clean the data
LEAST_DEVIATION = 0.01
_LEAST_SPREAD = 0.25
_LEFT_OUT = 0.1  # training rows are not matched within this share of the sample, to either side
_CALIBRATION_WINDOWS = 4096
_FEWEST_USABLE = 50  # a channel with fewer whole windows in training is not scored at that length
SHARP_STRIDE = 8  # a row this near an odd window's cause may be flagged with it
SUPPORT = 1.5
_MOST_DRIFT = 0.25  # in variances


class NeighboursSettings(Settings):
    kind: Literal["neighbours"] = "neighbours"
    view: Literal["shape", "level"] = "shape"
    """Compare windows less their mean, or their mean, deviation, minimum and maximum."""
    shortest: int = Field(8, ge=OVERLAP, le=MAX_WINDOW)
    longest: int | None = Field(None, ge=OVERLAP, le=MAX_WINDOW)
    """Windows double from `shortest` to this. By default it spans two periods, within 128 to 512 rows."""
    bank: int = Field(1024, ge=16, le=65_536)
    """The windows kept of each length. Those of under 64 rows vary less, and keep half as many."""
    sharp: float | None = Field(None, gt=0, le=100)
    """A row's score stays under this, unless every window that covers it is odd."""
    steady_only: bool = False
    """In the level view, leave out the level of a channel that drifted in training."""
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
        return self

    @property
    def windows(self) -> list[int]:
        """Longest first."""
        longest = max(self.longest or 0, self.shortest)
        return [longest >> halvings for halvings in range((longest // self.shortest).bit_length())]


@dataclass(frozen=True)
class _Matches:
    """The span's whole windows of one length on the grid, each with its nearest in the bank."""

    first: int
    """The first window's first row."""
    distance: Tensor
    """(channels, windows): mean squared difference."""
    usable: Tensor


class NeighboursMember(Member[NeighboursSettings]):
    settings_type = NeighboursSettings

    @classmethod
    def fit(cls, settings: NeighboursSettings, normal: Normal, engine: Engine) -> Self:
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
            regression = learn_regression(given, 0, torch.empty(0))
            member.tensors.update({f"inputs.{field}": value for field, value in regression._asdict().items()})
            spans = [member._less_inputs(span) for span in spans]
        if settings.steady_only:
            drift = learn_drift(normal.whole, error_floor(normal.resolution, spans[0].values.shape[1]))
            member.tensors["drifting"] = (drift.variance > _MOST_DRIFT).float().to(engine.device)
        random = np.random.default_rng(normal.seed)
        for window in member.settings.windows:
            member._fill_bank(spans, window, random)
            member._learn_usual(spans, window, engine)
        return member

    def refit(self, normal: Normal, engine: Engine) -> Self:
        """Training rows are never matched with their own surroundings."""
        return self

    @property
    def look_back(self) -> int:
        longest = self.settings.windows[0]
        return longest + longest // OVERLAP * (1 if self.settings.sharp is None else 2)

    @property
    def look_ahead(self) -> int:
        return 0 if self.settings.causal else self.look_back

    @property
    def allowance(self) -> float:
        """A short recording holds few windows, and has not shown how odd a normal one can be."""
        return 0.55 + 8 / math.sqrt(1 + float(self.tensors[f"places.{self.settings.shortest}"][-1]))

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        span, causal = self._less_inputs(span), self.settings.causal
        spread = _latest if causal else _covering
        # Work in a frame that starts on the coarsest grid, so that every finer one nests in it.
        coarsest = self.settings.windows[0] // OVERLAP
        lead = span.offset % coarsest
        frame = -(-(lead + len(span)) // coarsest) * coarsest
        columns = span.values.T.contiguous()
        total, support, covered = columns.new_zeros(3, frame)
        attribution = columns.new_zeros(len(columns), frame // coarsest)
        for window in self.settings.windows:
            stride = window // OVERLAP
            attribution = attribution.repeat_interleave(frame // stride // attribution.shape[1], dim=1)
            if len(span) - -span.offset % stride < window:
                continue
            matches = self._match(span, columns, window, engine)
            level, parts = self._excess(matches, window)
            place = (lead + matches.first) // stride, frame // stride
            total += _to_rows(spread(level[None], *place), stride, causal).square()
            attribution += spread(parts * level.clamp(min=0.1).square(), *place)
            if self.settings.sharp is not None:
                support += _to_rows(
                    _weakest(level[None], *place, stride > SHARP_STRIDE), stride, True
                ).square()
            if window == self.settings.shortest:
                covered = _to_rows(
                    spread(matches.usable.any(0, keepdim=True).float(), *place), stride, causal
                )
        shares = (attribution / attribution.sum(0).clamp(min=1e-20)).T
        score, support = ((each / len(self.settings.windows)).sqrt() for each in (total, support))
        if ceiling := self.settings.sharp:
            score = score.minimum(score * ceiling / (score + ceiling / 3) + SUPPORT * support)
        rows = slice(lead, lead + len(span))
        return Evidence(
            score.where(covered > 0, torch.nan)[rows],
            shares.repeat_interleave(frame // len(shares), dim=0)[rows],
        )

    def _less_inputs(self, span: Span) -> Span:
        """The span without what the user's inputs explain, so that a new set-point is no odd shape."""
        if "inputs.bias" not in self.tensors:
            return span
        regression = Regression(self.tensors["inputs.weights"], self.tensors["inputs.bias"])
        named = regression.weights.shape[1] - len(regression.bias)
        return replace(span, values=regression.residual(replace(span, context=span.context[:, :named])))

    def _match(self, span: Span, columns: Tensor, window: int, engine: Engine, every: int = 1) -> _Matches:
        stride = window // OVERLAP
        first = -span.offset % stride
        queries = self._describe(columns[:, first:], window, stride * every)
        exclude = None
        if span.origin is not None:
            places = self.tensors[f"places.{window}"]
            starts = (
                span.origin + first + stride * every * torch.arange(queries.shape[1], device=places.device)
            )
            reach = max(window, int(_LEFT_OUT * places[-1]))
            exclude = (
                torch.searchsorted(places, starts - reach + 1),
                torch.searchsorted(places, starts + reach),
            )
        distance, _ = nearest(queries, self.tensors[f"bank.{window}"], engine, exclude=exclude)
        usable = distance < FAR**2 / 4
        if not span.whole:
            usable &= _usable(span[first:], window, stride * every)
        return _Matches(first, (distance / queries.shape[2]).where(usable, 0), usable)

    def _describe(self, columns: Tensor, window: int, stride: int) -> Tensor:
        """(channels, windows, features) of the windows that start at every `stride` rows."""
        if self.settings.view == "level":
            windows = columns.unfold(1, window, stride).mT
            if window < _LEAST_RUN:
                windows = windows.contiguous()
            mean = windows.mean(1)
            deviation = (windows - mean[:, None]).square_().mean(1).sqrt()
            stillness = (deviation + LEAST_DEVIATION).log() / 2  # a stuck sensor is far from any live one
            level = mean * self.tensors["drifting"][:, None] if self.settings.steady_only else 0
            return torch.stack(
                [mean - level, stillness, windows.amin(1) - level, windows.amax(1) - level], dim=2
            )
        cell = max(1, window // POINTS)
        cells = columns.unfold(1, cell, cell).mean(2) if cell > 1 else columns
        points = cells.unfold(1, window // cell, stride // cell)
        return (points - points.mean(2, keepdim=True)).contiguous()

    def _oddness(self, matches: _Matches, window: int) -> tuple[Tensor, Tensor]:
        """Each window's distance in units of each channel's usual one, pooled over channels; and its parts.

        Channels are damped before they are pooled, or the spikiest would drown a fault that shows in many.
        """
        parts = (matches.distance / self.tensors[f"usual.{window}"][:, None]).sqrt().log1p().square()
        return (parts.sum(0) / matches.usable.sum(0).clamp(min=1)).sqrt().expm1(), parts

    def _excess(self, matches: _Matches, window: int) -> tuple[Tensor, Tensor]:
        """Oddness as 0 for the median normal window and 1 at the 99th percentile, and each channel's part."""
        oddness, parts = self._oddness(matches, window)
        median, spread = self.tensors[f"gauge.{window}"]
        parts = parts.square()
        level = ((oddness - median) / spread).where(matches.usable.any(0), 0)
        return level, parts / parts.sum(0).clamp(min=1e-20)

    def _fill_bank(self, spans: Sequence[Span], window: int, random: np.random.Generator) -> None:
        """One window from each of `bank` equal parts of the sample, at random to avoid locking to a cycle."""
        counts, size = _starts_in(spans, window), self.settings.bank // (2 if window < 64 else 1)
        edges = np.linspace(0, counts.sum(), min(size, counts.sum()) + 1).astype(int)
        picks = random.integers(edges[:-1], edges[1:])
        features, places = [], []
        for span, count, end in zip(spans, counts, counts.cumsum(), strict=True):
            starts = torch.from_numpy(picks[(picks >= end - count) & (picks < end)] - (end - count))
            if not len(starts):
                continue
            for batch in starts.to(span.values.device).split(max(1, 65_536 // window)):
                rows = (batch[:, None] + torch.arange(window, device=batch.device)).flatten()
                laid = Span(
                    span.values[rows], span.mask[rows], span.context[rows], lost=_take(span.lost, rows)
                )
                described = self._describe(laid.values.T.contiguous(), window, window)
                features.append(described.where(_usable(laid, window, window)[..., None], FAR))
                places.append(batch + (span.origin or 0))
        self.tensors[f"bank.{window}"] = torch.cat(features, dim=1)
        self.tensors[f"places.{window}"] = torch.cat(places)

    def _learn_usual(self, spans: Sequence[Span], window: int, engine: Engine) -> None:
        """How far normal windows lie from the bank, their own surroundings left out."""
        stride = window // OVERLAP
        every = (1 + sum(map(len, spans)) // stride // _CALIBRATION_WINDOWS) | 1
        found = [
            self._match(span, span.values.T.contiguous(), window, engine, every)
            for span in spans
            if len(span) - -span.offset % stride >= window
        ]
        distance = torch.cat([each.distance for each in found], dim=1)
        usable = torch.cat([each.usable for each in found], dim=1)
        too_few = usable.sum(1) < min(_FEWEST_USABLE, usable.shape[1] / 2)
        self.tensors[f"bank.{window}"] = self.tensors[f"bank.{window}"].where(~too_few[:, None, None], FAR)
        usable &= ~too_few[:, None]
        distance = distance * usable
        usual = distance.sum(1) / usable.sum(1).clamp(min=1)
        self.tensors[f"usual.{window}"] = usual + 0.02 * usual.mean() + _LEAST_DISTANCE
        oddness = self._oddness(_Matches(0, distance, usable), window)[0]
        if usable.any():
            oddness = oddness[usable.any(0)]
        median, top = oddness.quantile(oddness.new_tensor([0.5, 0.99]))
        self.tensors[f"gauge.{window}"] = torch.stack([median, (top - median).clamp(min=_LEAST_SPREAD)])


def _starts_in(spans: Sequence[Span], window: int) -> np.ndarray:
    return np.array([max(0, len(span) - window + 1) for span in spans])


def _enough(spans: Sequence[Span], window: int) -> bool:
    """Whether there are rows enough to tell a rare window this long from a usual one."""
    counts = _starts_in(spans, window)
    return counts.sum() >= 2.5 * window and counts.max() >= window // OVERLAP


def _take(table: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if table is None else table[rows]


def _usable(span: Span, window: int, stride: int) -> Tensor:
    """(channels, windows): no long gap, and at most a quarter bridged."""
    trouble = (~span.mask).float() if span.lost is None else (~span.mask) + span.lost * float(window)
    return trouble.T.unfold(1, window, stride).sum(2) <= window / 4


def _covering(of_windows: Tensor, before: int, cells: int) -> Tensor:
    """For each cell of the frame, the mean over the windows that cover it. One that is absent counts as 0."""
    padded = functional.pad(of_windows, (before + OVERLAP - 1, cells - before - of_windows.shape[1]))
    return padded.unfold(1, cells, 1).sum(1).div_(OVERLAP)


def _latest(of_windows: Tensor, before: int, cells: int) -> Tensor:
    """For each cell of the frame, the window that ends where it starts, or 0."""
    return functional.pad(of_windows, (before + OVERLAP, cells))[:, :cells]


def _weakest(of_windows: Tensor, before: int, cells: int, widely: bool) -> Tensor:
    """For each cell, the least of the windows that cover it; or `widely`, that cover it or its neighbours."""
    ends = before + OVERLAP - 1 + widely, cells - before - of_windows.shape[1] + widely
    return functional.pad(of_windows, ends, value=torch.inf).unfold(1, cells, 1).amin(1).nan_to_num(0, 0)


def _to_rows(of_cells: Tensor, stride: int, stepwise: bool) -> Tensor:
    mode = "nearest" if stepwise else "linear"
    return functional.interpolate(of_cells.clamp(min=0)[None], scale_factor=stride, mode=mode)[0, 0]
