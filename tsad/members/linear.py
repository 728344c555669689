"""A ridge regression on the inputs, and in stored models on earlier rows too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsad.kernels.gaussian import Gaussian
from tsad.members.member import TooLittleData
from tsad.preprocessing.gaps import filled_from_others
from tsad.preprocessing.moving import lagged
from tsad.preprocessing.span import Span

_RIDGE = 1e-3
_MOST_ROWS = 100_000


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
            residual.addmm_(lagged(table, lag, span.boundaries), self.weights[lag], alpha=-1)
        return residual


def table_of(span: Span) -> Tensor:
    """Each row's values, then its inputs."""
    return torch.cat([span.values, span.context], dim=1) if span.context.shape[1] else span.values


def learn_regression(spans: Sequence[Span]) -> Regression:
    """Of each row's values on its own inputs."""
    channels, table = spans[0].values.shape[1], _sample(spans)
    mean = table.mean(0)
    values, known = table.sub_(mean).tensor_split([channels], 1)
    ridge = max(_RIDGE * len(known), 4 * known.shape[1] ** 3 / len(known) ** 2)  # firmer, where rows are few
    slopes = torch.linalg.solve(known.T @ known + ridge * torch.eye(known.shape[1]), known.T @ values)
    weights = torch.cat([slopes.new_zeros(channels, channels), slopes])[None]
    bias, device = mean[:channels] - mean[channels:] @ slopes, spans[0].values.device
    return Regression(weights.float().to(device), bias.float().to(device))


def unexplained(errors: Tensor, valid: Tensor | None, gaussian: Gaussian) -> Tensor:
    """Each channel's error less what the other channels' errors say that it should be."""
    scaled = (errors - gaussian.mean) / gaussian.scale
    precision = gaussian.whitening.T @ gaussian.whitening
    if valid is not None:
        scaled = filled_from_others(scaled.masked_fill(~valid, torch.nan), precision.double(), wait=False)
    own = scaled @ precision / precision.diagonal() * gaussian.scale
    return own if valid is None else own.masked_fill(~valid, torch.nan)


def _sample(spans: Sequence[Span]) -> Tensor:
    """A bounded sample of values and inputs, on the CPU.

    Rows with nothing missing are preferred, since a filled value would blur the tightest relations.
    """
    table, mask = (torch.cat(each).cpu() for each in ([*map(table_of, spans)], [span.mask for span in spans]))
    some = mask.any(1)
    complete = mask[:, mask.any(0)].all(1) & some
    rows = (complete if 2 * complete.sum() > some.sum() else some).nonzero()[:, 0]
    if len(rows) < 2:
        raise TooLittleData("too few rows have any value; try --resample")
    chosen = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]
    return table[rows[chosen]].double()
