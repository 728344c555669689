"""Finding unlabelled anomalies among rows that are supposed to be normal.

Left in, they would enter the bank of normal windows and lift the threshold, and the model would be blind
to their kind. Only what stands clear of its channel's own tail is set aside, so a heavy tail is kept.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import binary_dilation

from tsad.errors import log
from tsad.io.runs import true_runs
from tsad.kernels.engine import CPU
from tsad.kernels.nearest import nearest
from tsad.members.linear import learn_regression
from tsad.preprocessing.gaps import standardised_precision
from tsad.preprocessing.preparation import Preparation
from tsad.training.training_set import Segment

_DRAWS, _DRAWN = 9, 24  # a draw this small seldom holds a rare window, and most of nine almost never do
_SPIKE_CLEARANCE, _RELATION_CLEARANCE = 1.4, 1.8
_WINDOW_CLEARANCES = {32: 2.0, 4: 3.0}
_MOST = 0.06  # a channel with more suspects than this share is behaving as it does
_FEWEST_ROWS = 1000


def screened(
    segments: Sequence[Segment], preparation: Preparation, period: int | None, seed: int
) -> list[Segment]:
    """The segments, with their suspect values set aside."""
    scored, scaled = preparation.channels.scored, _less_inputs(segments, preparation)
    precision = standardised_precision(torch.from_numpy(np.concatenate(scaled))).numpy()
    kept, counts = [], np.zeros(len(preparation.names), int)
    for segment, found in zip(segments, suspects(scaled, precision, period, seed), strict=True):
        suspect = np.zeros(segment.chunk.values.shape, bool)
        suspect[:, scored] = found
        counts += suspect.sum(axis=0)
        kept.append(replace(segment, suspect=suspect) if found.any() else segment)
    if counts.any():
        log.warning(
            f"the data looks contaminated: {counts.sum():,} values, "
            f"most in {preparation.names[counts.argmax()]}, "
            "look like anomalies and were set aside; if they are normal, set screen = false in [data]"
        )
    return kept


def _less_inputs(segments: Sequence[Segment], preparation: Preparation) -> list[np.ndarray]:
    """The scaled values without what the user's inputs explain, since a change of mode is no anomaly."""
    if not (named := preparation.named_inputs):
        return [segment.scaled(preparation) for segment in segments]
    spans = [segment.span(preparation) for segment in segments]
    spans = [replace(span, context=span.context[:, :named]) for span in spans]
    regression = learn_regression(spans)
    return [regression.residual(span).where(span.mask, torch.nan).cpu().numpy() for span in spans]


def suspects(
    stretches: Sequence[np.ndarray], precision: np.ndarray, period: int | None, seed: int
) -> list[np.ndarray]:
    """For each standardised (rows, channels) stretch, the values that look like anomalies."""
    ends, values = np.cumsum([len(rows) for rows in stretches]), np.concatenate(stretches)
    found, present = np.zeros(values.shape, bool), ~np.isnan(values)
    channels = np.flatnonzero(present.sum(axis=0) >= _FEWEST_ROWS)
    random = np.random.default_rng(seed)
    for channel in channels:
        found[:, channel] = _if_rare(_in_channel(values[:, channel], ends, random), period)
    # What is left may still be out of step with the other channels.
    whole = (present & ~found)[:, present.mean(axis=0) > 0.5].all(axis=1)
    unexplained = np.abs(np.nan_to_num(values) @ precision.astype(np.float32))
    for channel in channels:
        apart = np.where(whole & present[:, channel], unexplained[:, channel], np.nan)
        found[:, channel] |= _if_rare(binary_dilation(_clear_of_tail(apart, _RELATION_CLEARANCE)), period)
    return np.split(found, ends[:-1])


def _if_rare(found: np.ndarray, period: int | None) -> np.ndarray:
    usual = found.mean() > _MOST or (period and _recurs(found, period))
    return np.zeros_like(found) if usual else found


def _in_channel(column: np.ndarray, ends: np.ndarray, random: np.random.Generator) -> np.ndarray:
    filled = np.nan_to_num(column)
    around = np.sort([np.roll(filled, shift) for shift in (-2, -1, 1, 2)], axis=0)
    spikes = np.abs(filled - (around[1] + around[2]) / 2)
    spikes[_spoilt(column, ends, 5, centred=True)] = np.nan
    found = _clear_of_tail(spikes, _SPIKE_CLEARANCE)
    filled[found] = ((around[1] + around[2]) / 2)[found]
    for window, clearance in _WINDOW_CLEARANCES.items():
        stride = window // 4
        whole = np.flatnonzero(~_spoilt(column, ends, window)[::stride]) * stride
        if len(whole) >= 200:
            rare = whole[
                _clear_of_tail(_rarity(filled[whole[:, None] + np.arange(window)], random), clearance)
            ]
            found[rare[:, None] + np.arange(window)] = True
            column = np.where(found, np.nan, column)
    return found


def _spoilt(column: np.ndarray, ends: np.ndarray, window: int, *, centred: bool = False) -> np.ndarray:
    """Whether the window that starts, or is centred, at each row lacks a value or leaves its stretch."""
    starts = np.arange(len(column)) - (window // 2 if centred else 0)
    holes = np.r_[0, np.isnan(column).cumsum()]
    one_stretch = np.searchsorted(ends, starts, "right") == np.searchsorted(
        ends, starts + window - 1, "right"
    )
    return (starts < 0) | ~one_stretch | (holes.take(starts + window, mode="clip") > holes[starts.clip(0)])


def _rarity(windows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each window's distance to the nearest of a few drawn at random, as the median of several draws."""
    banks = torch.from_numpy(windows[random.integers(len(windows), size=(_DRAWS, _DRAWN))])
    queries = torch.from_numpy(windows)[None]
    distances = torch.cat([nearest(queries, bank[None], CPU)[0] for bank in banks])
    return distances.median(0).values.sqrt().numpy()


def _clear_of_tail(values: np.ndarray, clearance: float) -> np.ndarray:
    """Those well past where the tail, continued from its bulk (Pickands 1975), leaves one in 10,000."""
    found = np.zeros(len(values), bool)
    for _ in range(3):  # the outliers themselves make the tail look heavier than it is
        bulk = values[~found & ~np.isnan(values)]
        if len(bulk) < 200:
            break
        low, middle, high = np.quantile(bulk, [0.6, 0.9, 0.975])
        if not 1e-3 < low < middle < high:  # a channel that mostly rests has no tail to continue
            break
        growth = max((high - middle) / (middle - low), 0.75)
        found = values > clearance * (high + (high - middle) * sum(growth**step for step in (1, 2, 3, 4)))
    return found


def _recurs(found: np.ndarray, period: int) -> bool:
    """Whether the suspects keep time with the cycle, as a nightly job does."""
    starts, _ = true_runs(found)
    near = binary_dilation(found, iterations=max(1, period // 50))
    again = near[(starts + period)[starts + period < len(found)]]
    return len(again) >= 3 and again.mean() > 0.5
