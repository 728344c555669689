"""Learning the Gaussian of a member's summed errors, from rows that may hold bursts, faults and drift."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from tsad import tuned
from tsad.kernels.engine import CPU
from tsad.kernels.gaussian import MIN_SHRINKAGE, Gaussian, gaussian_of
from tsad.kernels.mahalanobis import mahalanobis

UNIT = 0.99
"""The quantile of normal rows that is put at a level of 1."""
_FOLDS = 5
_MOST_ROWS = 50_000
_SHORTEST_BLOCK = 40


class Allowance(NamedTuple):
    """What a Gaussian has room for, beyond the errors of training."""

    least: float
    """The least variance of one error."""
    drift: float = 0
    """How much of the variance that wandered may come again, as an offset."""
    rounding: Tensor | float = 0
    """The variance of each channel's rounding, which no mean cancels."""
    offset: Tensor | float = 0
    """That of an offset which is yet to come."""
    has_seen_drift: bool = False
    """Whether training was long enough for that room to be trusted, so that the threshold needs none."""


class FittedGaussian(NamedTuple):
    gaussian: Gaussian
    """Scaled so that its distances are levels."""
    unseen: Tensor
    """Each row's level under the Gaussian of the other four fifths of the rows.

    It has no room for drift, which would lower the threshold as much as the scores. Where that room is
    trusted, it lowers the levels above 1.
    """
    allowance: Allowance
    """For longer sums of the same errors: its drift has become an offset."""


def usual_quantile(values: np.ndarray, quantile: float) -> np.ndarray:
    """The median over blocks of time. Bursts that come all the time move it, and a few faults do not."""
    return np.asarray(np.median([np.quantile(block, quantile, axis=0) for block in _blocks(values)], axis=0))


def learn_gaussian(sums: Tensor, valid: Tensor, width: int, allowance: Allowance) -> FittedGaussian:
    """Of (rows, channels) sums of `width` errors, on the CPU and in time order."""
    rows, sample = _rows_and_sample(valid)
    table, present = (sums[sample] * valid[sample]).double(), valid[sample]
    largest = table.abs().amax(1).numpy()
    is_usual = torch.from_numpy(largest <= tuned.OUTLYING * usual_quantile(largest, UNIT))
    centred = (table - _mean(table[is_usual], present[is_usual])) * present
    tails = usual_quantile(centred.abs().numpy(), tuned.TAIL) / ndtri((1 + tuned.TAIL) / 2)
    floor = torch.from_numpy(tails).square().clamp(min=allowance.least * width)

    mean, covariance = _moments(table[is_usual], present[is_usual], width, floor)
    offset = allowance.offset + allowance.drift * _wandering(centred[is_usual], _gaussian(mean, covariance))
    rounding, drift = (
        (torch.zeros_like(floor) + each * width**2).diag() for each in (allowance.rounding, offset)
    )
    strict, lenient = unseen = torch.full((2, len(sums)), torch.nan)
    for fold in filter(len, rows.tensor_split(_FOLDS)):
        others = is_usual & ((sample < fold[0]) | (sample > fold[-1]))
        their_mean, theirs = _moments(table[others], present[others], width, floor)
        for levels, room in zip(unseen, (rounding, rounding + drift), strict=True):
            gaussian = _gaussian(their_mean, theirs + room)
            levels[fold] = mahalanobis(sums[fold], valid[fold], gaussian, sums.shape[1], CPU)[0]
    gaussians_own = chdtri(sums.shape[1], 1 - UNIT) ** 0.5 * tuned.LEAST_VARIANCE
    unit = max(float(usual_quantile(strict[rows].numpy(), UNIT)), gaussians_own)
    gaussian = _gaussian(mean, covariance + rounding + drift)
    return FittedGaussian(
        gaussian._replace(scale=gaussian.scale * unit),
        (lenient.maximum(strict.clamp(max=unit)) if allowance.has_seen_drift else strict) / unit,
        allowance._replace(drift=0, offset=offset),
    )


def burstiness(errors: Tensor, valid: Tensor) -> float:
    """How many times farther from the median the rows' 99th percentile lies than their 90th, in a usual
    block of time. Of Gaussian errors that is about 2, however many channels there are.
    """
    _, sample = _rows_and_sample(valid)
    table, present = errors[sample] * valid[sample], valid[sample]
    floor = torch.full((table.shape[1],), tuned.LEAST_VARIANCE).double()
    gaussian = _gaussian(*_moments(table.double(), present, 1, floor))
    distances = mahalanobis(table, present, gaussian, table.shape[1], CPU)[0].numpy()
    median, high, top = np.array([np.quantile(each, (0.5, 0.9, UNIT)) for each in _blocks(distances)]).T
    return float(np.median((top - median) / np.maximum(high - median, 1e-6)))


def _rows_and_sample(valid: Tensor) -> tuple[Tensor, Tensor]:
    rows = valid.any(1).nonzero()[:, 0]
    return rows, rows[:: 1 + len(rows) // _MOST_ROWS]


def _blocks(values: np.ndarray) -> list[np.ndarray]:
    return np.array_split(values, max(1, min(tuned.BLOCKS, len(values) // _SHORTEST_BLOCK)))


def _mean(table: Tensor, present: Tensor) -> Tensor:
    return table.sum(0) / present.sum(0).clamp(min=1)


def _moments(table: Tensor, present: Tensor, width: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair over the rows that have both. The fewer those are, the less correlation is believed."""
    mean = _mean(table, present)
    centred, counts = (table - mean) * present, (present.double().T @ present.double()).clamp(min=1)
    covariance = centred.T @ centred / counts
    deviation = covariance.diagonal().sqrt().clamp(min=1e-15)
    belief = 1 - (len(mean) * width / counts).clamp(MIN_SHRINKAGE, 0.9)
    correlation = ((covariance / deviation.outer(deviation)).clamp(-1, 1) * belief).fill_diagonal_(1)
    scale = deviation.maximum(floor.sqrt())
    return mean, correlation * scale.outer(scale)


def _gaussian(mean: Tensor, covariance: Tensor) -> Gaussian:
    scale = covariance.diagonal().sqrt()
    return gaussian_of(mean, scale, covariance / scale.outer(scale), CPU.device)


def _wandering(centred: Tensor, gaussian: Gaussian) -> Tensor:
    """The slow variance of what the other errors leave of each, times its share of the whole.

    The more of an error is slow, the fewer independent looks training had at its level.
    """
    whitening = (gaussian.whitening / gaussian.scale).double()
    precision = whitening.T @ whitening
    own = centred @ precision / precision.diagonal()
    blocks = own.tensor_split(min(2 * tuned.BLOCKS, len(own)))
    slow = torch.stack([block.mean(0) for block in blocks]).var(0, correction=0)
    return slow.square() / own.var(0, correction=0).clamp(min=1e-12)
