"""Mahalanobis distances of error vectors, and each channel's share of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tsad.kernels.cuda import routines
from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian, Moments

# Values in one temporary: what stays in a CPU's cache, and a few hundred MB on a card.
_BUDGET = {"cpu": 2**19, "cuda": 2**25}

Whiten = Callable[[Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]


def mahalanobis(
    errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The rooted distance (N,) of each row of `errors` (N, D), and the channels' shares (N, channels).

    Column d belongs to channel `d % channels`. Entries where `valid` is False may hold anything: they are
    marginalised out, and the squared distance is scaled by D over the number present (NaN if none is).

    A column's blame is what the squared distance would lose if that column were rebuilt from the others,
    `(P·e)² / P_ii` for the precision matrix P. Unlike the whitened error, it is
    largest for the faulty column however closely the columns are correlated. A row's shares sum to 1, or
    to 0 if it has no error.
    """
    width = errors.shape[1]
    shapes = [tuple(part.shape) for part in gaussian]
    if shapes != [(width,), (width,), (width, width)] or width % channels:
        raise ValueError(
            f"errors of {width} columns and {channels} channels do not fit a Gaussian of {shapes}"
        )
    valid = None if valid is None or valid.all() else valid.expand_as(errors)
    distance, shares = MAHALANOBIS(engine, errors.float(), valid, gaussian, channels)
    return distance, shares


def _in_steps(
    whiten: Whiten, errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int
) -> tuple[Tensor, Tensor]:
    rows, width = errors.shape
    budget = _BUDGET.get(errors.device.type, _BUDGET["cuda"])
    usual_weights = 1 / gaussian.whitening.square().sum(0, keepdim=True)
    if valid is not None:
        precision = gaussian.whitening.double().T @ gaussian.whitening.double()
    distance, shares = errors.new_empty(rows), errors.new_empty(rows, channels)
    for start in range(0, rows, step := 1 + budget // width):
        part = slice(start, start + step)
        x, weights = (errors[part] - gaussian.mean).div_(gaussian.scale), usual_weights
        if valid is not None:
            x, weights = x.where(valid[part], 0), usual_weights * valid[part]
            _fill_holes(x, weights, valid[part], precision, budget)
        squared, attribution = whiten(x, weights, gaussian.whitening, channels)
        distance[part] = (squared if valid is None else squared * width / valid[part].sum(1)).sqrt()
        shares[part] = attribution / attribution.sum(1, keepdim=True).clamp(min=1e-30)
    return distance, shares


def _fill_holes(x: Tensor, weights: Tensor, valid: Tensor, precision: Tensor, budget: int) -> None:
    """Put conditional means in the holes of `x`, which makes its distance the marginal one.

    Also put the inverse diagonal of the marginal precision in `weights`. Rows with equally many holes are
    solved together, and a run of rows with the same holes, as from a dead channel, is factored once.
    """
    width, lost = x.shape[1], (~valid).sum(1)
    pulls = x.double() @ precision
    for count in lost[(lost > 0) & (lost < width)].unique().tolist():
        alike = (lost == count).nonzero()[:, 0]
        holes = (~valid[alike]).nonzero()[:, 1].view(-1, count)
        step = len(alike) if (holes == holes[0]).all() else 1 + budget // (count * width)
        for rows, columns in zip(alike.split(step), holes.split(step), strict=True):
            new = torch.nn.functional.pad((columns[1:] != columns[:-1]).any(1), (1, 0), value=True)
            patterns, run = columns[new], new.cumsum(0) - 1
            factor = torch.linalg.cholesky(precision[patterns[:, :, None], patterns[:, None]])
            inverse = torch.linalg.solve_triangular(factor, torch.eye(count).to(factor), upper=False)
            diagonal = precision.diagonal() - (inverse @ precision[patterns]).square_().sum(1)
            weights[rows] = (1 / diagonal).float()[run].where(valid[rows], 0)
            covariance = inverse.mT @ inverse
            means = -pulls[rows[:, None], columns][:, None] @ (
                covariance[run] if len(patterns) > 1 else covariance[0]
            )
            x[rows[:, None], columns] = means[:, 0].float()


def _whiten_in_torch(x: Tensor, weights: Tensor, whitening: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    white = x @ whitening.T
    attribution = (white @ whitening).square_().mul_(weights).unflatten(1, (-1, channels)).sum(1)
    return white.square_().sum(1), attribution


def _whiten_in_cuda(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return (routines.whiten if x.shape[1] <= routines.WHITEN_ROOM else _whiten_in_torch)(x, *rest)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    errors, moments = noise(torch.device("cpu"), rows, 35).cumsum(1), Moments(35, torch.device("cpu"))
    moments.add(errors, None, Engine(errors.device, "torch"))
    gaussian = Gaussian(*(part.to(device) for part in moments.gaussian()))
    return errors.to(device), noise(device, 35, rows).T < 2.5, gaussian, 7


MAHALANOBIS = Kernel(
    "mahalanobis",
    {
        "torch": partial(_in_steps, _whiten_in_torch),
        "numba": late("cpu.mahalanobis", "run"),
        "cuda": partial(_in_steps, _whiten_in_cuda),
    },
    _example,
)
