"""Forecast z-scores (Aggarwal 2015, 14.6): how far each channel lies from a linear forecast of it."""

from collections.abc import Iterator, Sequence
from typing import Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from tsad.errors import TsadError
from tsad.kernels.engine import Engine
from tsad.members.member import Evidence, Member, Normal, Settings, Span, TooLittleData

Combine = Literal["max", "mean", "squares"]

_DEFAULT_LAGS = 8
_DEFAULT_INPUTS = 512
_MOST_INPUTS = 4096
_RIDGE = 1e-4
_SMALLEST_SPREAD = 1e-3  # of a scaled channel: a finer error is the forecast's own, not the data's
_BLOCK_VALUES = 1 << 22


class ZScoreSettings(Settings):
    kind: Literal["zscore"] = "zscore"
    window: int | None = Field(None, ge=1, le=_MOST_INPUTS)
    """How many earlier rows a forecast reads; up to 8 by default."""
    combine: Combine = "max"


class ZScoreMember(Member[ZScoreSettings]):
    """A ridge vector autoregression. Quick, and sharp on spikes and jumps; it follows a slow drift."""

    settings_type = ZScoreSettings

    @classmethod
    def fit(cls, settings: ZScoreSettings, normal: Normal, engine: Engine) -> Self:
        lags = checked_lags(settings.window, normal.train)
        weights = regression(normal.train, lags)
        mean, spread = error_moments(normal.train, weights)
        if any(len(span) > lags for span in normal.held_out):
            spread = torch.maximum(spread, error_moments(normal.held_out, weights)[1])
        settings = settings.model_copy(update={"window": lags})
        return cls(settings, {"weights": weights, "mean": mean, "spread": spread})

    @property
    def look_back(self) -> int:
        return len(self.tensors["weights"])

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        errors = forecast_errors(span, self.tensors["weights"]) - self.tensors["mean"]
        counted = forecastable(span, self.look_back)
        counted[1:] &= span.mask[:-1]  # a forecast that starts from a guess says little
        z = (errors / self.tensors["spread"]).abs() * counted
        shares = z.square() / z.square().sum(1, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny)
        forecast = (span.values - errors).float() if expected else None
        return Evidence(combined(z, counted, self.settings.combine).float(), shares.float(), forecast)


def combined(z: Tensor, counted: Tensor, combine: Combine) -> Tensor:
    """One score from absolute z-scores that are 0 where not counted; NaN for a row with none."""
    count = counted.sum(1)
    if combine == "max":
        return z.amax(1).masked_fill(count == 0, torch.nan)
    return z.sum(1) / count if combine == "mean" else z.square().sum(1) * z.shape[1] / count


def checked_lags(wanted: int | None, spans: Sequence[Span]) -> int:
    """By default, few enough that there are ten rows for every weight of a channel."""
    width = spans[0].values.shape[1] + spans[0].context.shape[1]
    rows, longest = sum(map(len, spans)), max(map(len, spans))
    lags = wanted or max(1, min(_DEFAULT_LAGS, min(rows // 10, _DEFAULT_INPUTS) // width, longest // 4))
    remedy = "give a shorter window" if lags > 1 else "give more rows, or fewer channels"
    if lags * width > _MOST_INPUTS:
        raise TsadError(
            f"a forecast reads at most {_MOST_INPUTS:,} values, not {lags:,} rows of {width:,}; {remedy}"
        )
    if sum(int(forecastable(span, lags).any(1).sum()) for span in spans) < lags * width + 3:
        raise TooLittleData(
            f"{rows:,} rows are too few to fit a z-score forecast with a window of {lags:,}; {remedy}"
        )
    return lags


def forecastable(span: Span, lags: int) -> Tensor:
    counted = span.mask.clone()
    counted[:lags] = False
    return counted


def _inputs(span: Span) -> Tensor:
    """Each row's values beside the next row's switches, which are known when that row is forecast."""
    return torch.cat([span.values[:-1], span.context[1:]], 1).double()


def regression(spans: Sequence[Span], lags: int) -> Tensor:
    """(lags, inputs, channels) weights, oldest lag first. The intercept is left to the errors' mean."""
    products = sum(block.T @ block for block in _design(spans, lags))
    assert isinstance(products, Tensor)
    rows, sums, channels = products[0, 0], products[0, 1:], spans[0].values.shape[1]
    centred = products[1:, 1:] - sums.outer(sums) / rows
    gram = centred[:-channels, :-channels]
    gram.diagonal().add_(_RIDGE * rows)
    return torch.linalg.solve(gram, centred[:-channels, -channels:]).reshape(lags, -1, channels).contiguous()


def _design(spans: Sequence[Span], lags: int) -> Iterator[Tensor]:
    """Blocks of rows of (1, the earlier inputs, the values), for the rows that have any value."""
    for span in (span for span in spans if len(span) > lags):
        history = _inputs(span).unfold(0, lags, 1).transpose(1, 2)
        for rows in span.mask[lags:].any(1).nonzero()[:, 0].split(1 + _BLOCK_VALUES // history[0].numel()):
            earlier = history[rows].flatten(1)
            yield torch.cat([earlier.new_ones(len(rows), 1), earlier, span.values[lags + rows].double()], 1)


def forecast_errors(span: Span, weights: Tensor) -> Tensor:
    """Each value less its forecast, and 0 in the first rows, which have none."""
    lags, inputs = len(weights), _inputs(span)
    errors = span.values.to(torch.float64, copy=True)
    errors[:lags] = 0
    for lag, matrix in enumerate(weights if len(span) > lags else ()):
        errors[lags:].addmm_(inputs[lag : lag + len(span) - lags], matrix, alpha=-1)
    return errors


def error_moments(spans: Sequence[Span], weights: Tensor) -> tuple[Tensor, Tensor]:
    totals = weights.new_zeros(3, weights.shape[2])
    for span in spans:
        counted = forecastable(span, len(weights))
        errors = forecast_errors(span, weights) * counted
        totals += torch.stack([counted.sum(0), errors.sum(0), errors.square().sum(0)])
    count = totals[0].clamp(min=1)
    mean = totals[1] / count
    return mean, (totals[2] / count - mean.square()).clamp(min=_SMALLEST_SPREAD**2).sqrt()
