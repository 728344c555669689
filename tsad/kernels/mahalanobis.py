"""Mahalanobis distances of error vectors, and each channel's share of them."""

from collections.abc import Callable, Iterator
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
Fill = Callable[[Tensor, Tensor, Tensor, Tensor], None]


def mahalanobis(
    errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """The rooted distance (N,) of each row of `errors` (N, D), and the channels' shares (N, channels).

    Column d belongs to channel `d % channels`. Entries where `valid` is False may hold anything: they are
    marginalised out, and the squared distance is scaled by D over the number present (NaN if none is).

    A column's attribution is what the squared distance would lose if that column were rebuilt from the
    others, `(P·e)² / P_ii` for the precision matrix P. Unlike the whitened error, it is largest for the
    faulty column however closely the columns are correlated. A row's shares sum to 1, or to 0 if it has no
    error.

    Pass `valid=None` if nothing is missing. The host then never waits for a card. With a mask it waits only
    in the torch back end.
    """
    width = errors.shape[1]
    shapes = [tuple(part.shape) for part in gaussian]
    if shapes != [(width,), (width,), (width, width)] or width % channels:
        raise ValueError(
            f"errors of {width} columns and {channels} channels do not fit a Gaussian of {shapes}"
        )
    if valid is not None:
        valid = None if valid.is_cpu and valid.all() else valid.expand_as(errors)
    distance, shares = MAHALANOBIS(engine, errors.float(), valid, gaussian, channels)
    return distance, shares


def conditional_means(errors: Tensor, valid: Tensor, gaussian: Gaussian, engine: Engine) -> Tensor:
    """The errors (N, D), with what its row's others predict in place of each that is not `valid`."""
    whitening = gaussian.whitening.double()
    scaled = (errors - gaussian.mean).div_(gaussian.scale)
    (filled,) = CONDITIONAL_MEANS(engine, scaled, valid, whitening.T @ whitening)
    return errors.where(valid, filled.mul_(gaussian.scale).add_(gaussian.mean))


def _filled(fill: Fill, x: Tensor, valid: Tensor, precision: Tensor) -> tuple[Tensor]:
    x = x.where(valid, 0).contiguous()
    fill(x, x.new_ones(x.shape), valid, precision)
    return (x,)


def _in_steps(
    fill: Fill, whiten: Whiten, errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int
) -> tuple[Tensor, Tensor]:
    rows, width = errors.shape
    usual_weights = 1 / gaussian.whitening.square().sum(0, keepdim=True)
    if valid is not None:
        precision = gaussian.whitening.double().T @ gaussian.whitening.double()
    distance, shares = errors.new_empty(rows), errors.new_empty(rows, channels)
    for start in range(0, rows, step := 1 + _budget(errors) // width):
        part = slice(start, start + step)
        x, weights = (errors[part] - gaussian.mean).div_(gaussian.scale), usual_weights
        if valid is not None:
            x, weights = x.where(valid[part], 0).contiguous(), (usual_weights * valid[part]).contiguous()
            fill(x, weights, valid[part], precision)
        squared, attribution = whiten(x, weights, gaussian.whitening, channels)
        distance[part] = (squared if valid is None else squared * width / valid[part].sum(1)).sqrt()
        shares[part] = attribution / attribution.sum(1, keepdim=True).clamp(min=1e-30)
    return distance, shares


def _budget(like: Tensor) -> int:
    return _BUDGET.get(like.device.type, _BUDGET["cuda"])


def _fill_in_torch(x: Tensor, weights: Tensor, valid: Tensor, precision: Tensor) -> None:
    """Put conditional means in the holes of `x`, which makes its distance the marginal one.

    Also put the inverse diagonal of the marginal precision in `weights`. Rows with equally many holes are
    solved together, and factored once if the holes are the same, as from a dead channel.
    """
    width = x.shape[1]
    for count, alike, same_holes in _by_holes(valid):
        step = len(alike) if same_holes else 1 + _budget(x) // (count * width)
        identity = torch.eye(count, dtype=precision.dtype, device=precision.device)
        for rows in alike.split(step):
            patterns = valid[rows[:1] if same_holes else rows]
            holes = patterns.byte().argsort(dim=1, stable=True)[:, :count]
            factor, _ = torch.linalg.cholesky_ex(precision[holes[:, :, None], holes[:, None]])
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
            eliminated = inverse @ precision[holes]
            diagonal = precision.diagonal() - eliminated.square().sum(1)
            weights[rows] = (1 / diagonal).float().where(patterns, 0)
            means = -x[rows].double().view(len(holes), -1, width) @ eliminated.mT @ inverse
            x[rows[:, None], holes] = means.flatten(0, 1).float()


def _by_holes(valid: Tensor) -> Iterator[tuple[int, Tensor, bool]]:
    """Each number of holes short of all, the rows that have so many, and whether in the same columns.

    The sizes of these groups cost one sync. Without them every row would need a whole float64 factorisation,
    which is about as many times the work of whitening it as it has columns.
    """
    width = valid.shape[1]
    lost, order = (width - valid.sum(1)).sort(stable=True)
    ordered = valid[order]
    changed = torch.nn.functional.pad((ordered[1:] != ordered[:-1]).any(1), (1, 0), value=True)
    tally = lost.new_zeros(2, width + 1).index_add_(1, lost, torch.stack([torch.ones_like(lost), changed]))
    sizes, runs = tally.tolist()
    for count, rows in enumerate(order.split(sizes)):
        if 0 < count < width and len(rows):
            yield count, rows, runs[count] == 1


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


def _example_with_holes(rows: int, device: torch.device) -> tuple[Any, ...]:
    errors, valid, gaussian, _ = _example(rows, device)
    return errors / gaussian.scale, valid, gaussian.whitening.double().T @ gaussian.whitening.double()


CONDITIONAL_MEANS = Kernel(
    "conditional_means",
    {"torch": partial(_filled, _fill_in_torch), "cuda": partial(_filled, routines.fill_holes)},
    _example_with_holes,
)
MAHALANOBIS = Kernel(
    "mahalanobis",
    {
        "torch": partial(_in_steps, _fill_in_torch, _whiten_in_torch),
        "numba": late("cpu.mahalanobis", "run"),
        "cuda": partial(_in_steps, routines.fill_holes, _whiten_in_cuda),
    },
    _example,
)
