"""How well a recording suits members that model its channels together, with Gaussian errors."""

import numpy as np
import torch

from tsad.members import linear
from tsad.members.member import Normal, TooLittleData

_LAGS = 2
_BLOCKS = 10
_CALM, _BURSTY = 2.75, 3.6  # one and a half times, and twice, the tail ratio of a Gaussian


def suitability(normal: Normal) -> float:
    """From 0 to 1: the share of a channel that the others explain, unless normal rows are full of bursts."""
    floor = linear.error_floor(normal.resolution, normal.whole[0].values.shape[1])
    try:
        distances = _forecast_distances(normal, floor, linear.affordable_lags(_LAGS, normal.whole))
    except TooLittleData:
        distances = _forecast_distances(normal, floor, 0)
    calm = np.interp(_tail_ratio(distances), [_CALM, _BURSTY], [1, 0])
    return float(calm * linear.learn_drift(normal.whole, floor).explained)


def _forecast_distances(normal: Normal, floor: torch.Tensor, lags: int) -> np.ndarray:
    """The Mahalanobis distances of a linear forecast's errors, in time order."""
    spans, no_drift = normal.whole, torch.zeros_like(floor)
    regression = linear.learn_regression(spans, lags, no_drift)
    residuals = [regression.residual(span) for span in spans]
    mean, scale, whitening = (
        part.cpu().double() for part in linear.learn_gaussian(spans, residuals, regression, floor, no_drift)
    )
    errors, valid = linear.sample_rows(spans, residuals, regression.lags)
    return ((errors - mean) * valid / scale @ whitening.T).norm(dim=1).numpy()


def _tail_ratio(distances: np.ndarray) -> float:
    """How many times farther from the median the 99th percentile lies than the 90th, in a typical block.

    A noisy season or one bad day moves few blocks' ratios, and bursts that come all the time move all.
    """
    blocks = np.array_split(distances, min(_BLOCKS, len(distances)))
    median, high, top = np.array([np.quantile(block, [0.5, 0.9, 0.99]) for block in blocks]).T
    return float(np.median((top - median) / np.maximum(high - median, 1e-9)))
