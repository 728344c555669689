"""A network's linear path: a ridge regression, and the Gaussian of what it leaves unexplained.

A channel whose level kept moving in training will move further. Its drift is a variance of its own, which
the Gaussian carries through the regression, so that only the errors that drift can cause are forgiven.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsad.kernels.gaussian import MIN_SHRINKAGE, Gaussian, gaussian_of
from tsad.members.averaging import averaged
from tsad.members.member import TooLittleData
from tsad.preprocessing.gaps import filled_from_others, standardised_precision
from tsad.preprocessing.moving import lagged
from tsad.preprocessing.span import Span

_RIDGE = 1e-3
_LEAST_DEVIATION = 1e-3  # of a scaled channel: a finer error is the arithmetic's, not the data's
_MOST_ROWS, _MOST_VALUES = 100_000, 1 << 23
_ROWS_A_WEIGHT = 4
BLOCKS = 16
_DRIFT, _TREND = 300, 500


class Regression(NamedTuple):
    weights: Tensor
    """(1 + lags, channels + inputs, channels). The first matrix reads the row's own inputs."""
    bias: Tensor

    @property
    def lags(self) -> int:
        return len(self.weights) - 1

    def residual(self, span: Span, past: Span | None = None) -> Tensor:
        """`past` is the span as later rows read it, if that differs."""
        residual, channels = span.values - self.bias, len(self.bias)
        if span.context.shape[1]:
            residual.addmm_(span.context, self.weights[0, channels:], alpha=-1)
        table = table_of(span if past is None else past) if self.lags else span.values
        for lag in range(1, self.lags + 1):
            residual.addmm_(lagged(table, lag, span.seams), self.weights[lag], alpha=-1)
        return residual


class Drift(NamedTuple):
    variance: Tensor
    """How far each channel's level may move by itself."""
    explained: float
    """The mean share of a channel's variance that the other channels and the inputs explain."""


def table_of(span: Span) -> Tensor:
    """Each row's values, then its inputs."""
    return torch.cat([span.values, span.context], dim=1) if span.context.shape[1] else span.values


def affordable_lags(wanted: int, spans: Sequence[Span]) -> int:
    """As many as leave several rows for each weight, and most of each stretch to forecast."""
    rows, longest = sum(map(len, spans)), max(map(len, spans))
    return min(wanted, rows // (_ROWS_A_WEIGHT * table_of(spans[0][:1]).shape[1]), longest // 4)


def error_floor(resolution: Tensor | None, channels: int) -> Tensor:
    """The variance of rounding to each channel's resolution; 1 for a constant."""
    steps = torch.zeros(channels) if resolution is None else resolution
    return (steps.double().square() / 12).clamp(_LEAST_DEVIATION**2, 1)


def learn_drift(spans: Sequence[Span], floor: Tensor) -> Drift:
    """From the slow part of what the other channels and the inputs leave of each channel.

    The more of it is slow, the fewer independent looks training had at the level, and the less it is known.
    """
    regression = learn_regression(spans, 0, torch.zeros_like(floor))
    errors, valid = sample_rows(spans, [regression.residual(span) for span in spans], 0)
    errors *= valid
    covariance = _covariance(errors, valid, floor)
    variance = covariance.diagonal()
    gaussian = _gaussian(torch.zeros_like(floor), covariance, len(errors), errors.device)
    whitening = gaussian.whitening.double() / gaussian.scale
    precision = whitening.T @ whitening
    own = 1 / precision.diagonal()
    blocks = torch.stack([block.mean(0) for block in (errors @ precision * own).tensor_split(BLOCKS)])
    chance = 2 * BLOCKS / len(errors)  # about what noise alone would leave in the blocks' means
    slow = (blocks.nan_to_num(0).square().mean(0) / own - chance).clamp(0, 1)
    clock = torch.linspace(-(3**0.5), 3**0.5, len(errors), dtype=torch.float64)
    trend = (clock @ errors / len(errors)).square() / variance
    moving = floor < 1
    explained = float((1 - own[moving]).clamp(min=0).mean()) if moving.any() else 0.0
    return Drift(_DRIFT * slow**3 * own + _TREND * trend**3 * slow * variance, explained)


def learn_regression(spans: Sequence[Span], lags: int, drift: Tensor) -> Regression:
    """Weights shrink towards 0, or for a drifting channel towards repeating its last value."""
    channels, width = spans[0].values.shape[1], table_of(spans[0][:1]).shape[1]
    sampled, _ = sample_rows(
        spans, (_with_lags(span, lags) for span in spans), lags, width=(1 + lags) * width
    )
    mean = sampled.mean(0)
    values, known = sampled.sub_(mean).tensor_split([channels], 1)
    weights = torch.zeros(1 + lags, width, channels, dtype=torch.float64)
    if lags:
        weights[1, :channels] = torch.diag(drift / (1 + drift))
    free = weights.flatten(0, 1)[channels:]
    ridge = max(_RIDGE * len(known), 4 * known.shape[1] ** 3 / len(known) ** 2)  # firmer, where rows are few
    gram = known.T @ known + ridge * torch.eye(known.shape[1])
    free += torch.linalg.solve(gram, known.T @ (values - known @ free))
    device = spans[0].values.device
    return Regression(
        weights.float().to(device), (mean[:channels] - mean[channels:] @ free).float().to(device)
    )


def learn_gaussian(
    spans: Sequence[Span],
    errors: Iterable[Tensor],
    regression: Regression,
    floor: Tensor,
    drift: Tensor,
    average: int = 1,
) -> Gaussian:
    """Of the means of each span's errors over `average` rows, with room for those that drift would add."""
    means = (averaged(each, average) for each in errors)
    sampled, valid = sample_rows(spans, means, regression.lags + average - 1)
    mean = sampled.mul_(valid).sum(0) / valid.sum(0).clamp(min=1)
    covariance = _covariance(sampled.sub_(mean).mul_(valid), valid, floor) + _errors_of_drift(
        regression, drift
    )
    return _gaussian(mean, covariance, len(sampled), regression.bias.device)


def cost_of_drift(regression: Regression, gaussian: Gaussian, drift: Tensor) -> float:
    """What drift of those variances adds to the squared distance, on average."""
    whitening = (gaussian.whitening / gaussian.scale).cpu().double()
    return float((whitening @ _errors_of_drift(regression, drift) * whitening).sum())


def leans(spans: Sequence[Span], regression: Regression, gaussian: Gaussian) -> Tensor:
    """(channels, channels), 1 where a guess at the first channel would spoil the forecast of the second."""
    channels = len(regression.bias)
    if not regression.lags:
        return regression.bias.new_zeros(channels, channels)
    values, _ = sample_rows(spans, [span.values for span in spans], 0)
    guess_error = standardised_precision(values).diagonal().rsqrt().to(regression.bias)
    effect = regression.weights[1:, :channels].square().sum(0).sqrt() * guess_error[:, None]
    return (effect > gaussian.scale / gaussian.whitening.square().sum(0).sqrt() / 2).float()


def unexplained(errors: Tensor, valid: Tensor | None, gaussian: Gaussian) -> Tensor:
    """Each channel's error less what the other channels' errors say that it should be."""
    scaled = (errors - gaussian.mean) / gaussian.scale
    precision = gaussian.whitening.T @ gaussian.whitening
    if valid is not None:
        scaled = filled_from_others(scaled.masked_fill(~valid, torch.nan), precision.double(), wait=False)
    own = scaled @ precision / precision.diagonal() * gaussian.scale
    return own if valid is None else own.masked_fill(~valid, torch.nan)


def sample_rows(
    spans: Sequence[Span], tables: Iterable[Tensor], lags: int, *, width: int | None = None
) -> tuple[Tensor, Tensor]:
    """A bounded sample, in order and on the CPU, of a table for each span; and which values were present.

    Rows with nothing missing are preferred, since a filled value would blur the tightest relations.
    """
    present = [_present(span, lags) for span in spans]
    mask = torch.cat(present)
    alive, some = mask.any(0), mask.any(1)
    complete = mask[:, alive].all(1) & some
    rows = (complete if 2 * complete.sum() > some.sum() else some).nonzero()[:, 0]
    if len(rows) < 2:
        raise TooLittleData("no rows follow one another; try --resample or a longer --max-gap")
    most = min(_MOST_ROWS, max(_MOST_VALUES // (width or mask.shape[1]), 8 * (width or mask.shape[1])))
    if len(rows) > most:
        rows = rows[
            torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:most].sort().values
        ]
    chosen = torch.zeros_like(some).index_fill_(0, rows, True).split([len(each) for each in present])
    parts = [table[picks.to(table.device)].cpu() for table, picks in zip(tables, chosen, strict=True)]
    return torch.cat(parts).double(), mask[rows].double()


def _errors_of_drift(regression: Regression, drift: Tensor) -> Tensor:
    """Their covariance. A forecast follows a level, and so passes on only a part of its move."""
    response = torch.eye(len(drift)) - regression.weights[1:, : len(drift)].sum(0).cpu().double()
    return response.T * drift @ response


def _present(span: Span, lags: int) -> Tensor:
    """The values that are there, and whose channel is there in the rows before."""
    mask = span.mask.cpu()
    present = mask.clone()
    for lag in range(1, lags + 1):
        present &= lagged(mask, lag)
    present[:lags] = False
    return present


def _with_lags(span: Span, lags: int) -> Tensor:
    table = table_of(span)
    return torch.cat([lagged(table, lag) for lag in range(1 + lags)], 1)


def _covariance(errors: Tensor, valid: Tensor, floor: Tensor) -> Tensor:
    """Each pair over the rows that have both. A channel seen fewer than twice gets unit variance.

    Pairs measured on different rows need not agree, so each is shrunk by twice the error of its subset.
    """
    counts = (valid.T @ valid).clamp(min=1)
    trust = (1 - 2 * (1 / counts - 1 / len(valid)).clamp(min=0).sqrt()).clamp(min=0).fill_diagonal_(1)
    return errors.T @ errors / counts * trust + torch.diag(floor + (counts.diagonal() < 2))


def _gaussian(mean: Tensor, covariance: Tensor, rows: int, device: torch.device) -> Gaussian:
    """Correlations are hardly shrunk while rows are plenty, since the tightest relations find the most."""
    scale = covariance.diagonal().sqrt()
    shrinkage = min(max(MIN_SHRINKAGE, (len(mean) / rows) ** 3), 0.5)
    return gaussian_of(mean, scale, (covariance / scale.outer(scale)).clamp(-1, 1) * (1 - shrinkage), device)
