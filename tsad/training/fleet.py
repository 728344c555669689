"""What a fleet teaches of an asset that has few rows, or none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from tsad.io.chunk import Chunk, Scored
from tsad.kernels.engine import Engine
from tsad.model.fitted import NEWCOMER, FittedModel
from tsad.preprocessing.channels import Role, Scaling
from tsad.preprocessing.scaling import typical_scaling, with_series
from tsad.training.training_set import Segment, normal_rows

_ENOUGH_ROWS = 1000
_TRIAL_SERIES, _TRIAL_ROWS = 16, 4096
_HIGH, _RARE = 0.9, 0.99


def own_share(rows: int) -> float:
    """How much an asset's own rows count for, against what the fleet says of it."""
    return min(rows / _ENOUGH_ROWS, 1)


def newcomer_margin(model: FittedModel, segments: Sequence[Segment], engine: Engine) -> float | None:
    """By how much the levels would have to rise at worst, if one of these assets were new to the others."""
    scalings, rises = model.ensemble.preparation.scalings, [1.0]
    if len(scalings) < 2:
        return None
    of_series = list(normal_rows(segments).items())
    for series, chunks in of_series[:: -(-len(of_series) // _TRIAL_SERIES)]:
        typical = typical_scaling([each for name, each in scalings.items() if name != series])
        if not np.array_equal(typical.centre, scalings[series].centre, equal_nan=True):
            as_new, own = (
                _high(model, _trial(model, each, chunks, engine), _RARE)
                for each in (typical, scalings[series])
            )
            rises.append(1 + as_new - own)
    return max(rises)


def refined_scaling(model: FittedModel, chunks: Sequence[Chunk], engine: Engine) -> Scaling:
    """For an asset that the model has just adopted: the fleet's scaling, moved by the asset's usual errors.

    A few rows may have met only one load, so their own scaling is used only if it fits them far better.
    """
    preparation, series = model.ensemble.preparation, str(chunks[0].series)
    typical, own = preparation.scalings[series], with_series(preparation, {series: chunks}).scalings[series]
    typical = typical.where(~np.isnan(typical.spread + own.spread), own)
    share = own_share(sum(int(each.mask.any(1).sum()) for each in chunks))
    offset = _offset(_trial(model, typical, chunks, engine), share)
    offset *= np.isin(preparation.names, preparation.channels.named(Role.MEASURED)) & (typical.spread > 0)
    # Channels that explain each other each show the whole of an offset between them, hence the half.
    moved = [
        replace(typical, centre=typical.centre + by, low=typical.low + by, high=typical.high + by)
        for by in (0, offset / 2, offset)
    ]
    *highs, high_of_own = (_high(model, _trial(model, each, chunks, engine), _HIGH) for each in (*moved, own))
    return own if high_of_own < (1 + share) / 2 * min(highs) else moved[int(np.argmin(highs))]


def _offset(results: Sequence[Scored], share: float) -> np.ndarray:
    """Each channel's median error. Its first usual error may be chance, and counts only by the `share`."""
    error = np.concatenate([each.chunk.values - each.expected for each in results])
    spread = np.concatenate([np.asarray(each.spread) for each in results])
    offset, usual = (np.ma.median(np.ma.masked_invalid(each), 0).filled(0) for each in (error, spread))
    return np.asarray(offset - (1 - share) * offset.clip(-usual, usual))


def _trial(model: FittedModel, scaling: Scaling, chunks: Sequence[Chunk], engine: Engine) -> list[Scored]:
    """Some of one asset's rows, scored with this scaling and against training alone."""
    trial, room = model.with_scalings({str(chunks[0].series): scaling}).with_details(), _TRIAL_ROWS
    results = []
    for chunk in sorted(chunks, key=len, reverse=True):
        if room > 0:
            results.append(trial.score(chunk[:room], engine))
            room -= len(chunk)
    return results


def _high(model: FittedModel, results: Sequence[Scored], quantile: float) -> float:
    """A quantile of how near the rows come to an alarm, which is at 1 by the fleet's median levels."""
    rules, counted = model.rules.adopting([NEWCOMER], 1), model.ensemble.counted
    level = rules.score.thresholds[NEWCOMER]
    limits = np.array(rules.member.limits.get(NEWCOMER, [np.inf] * len(model.ensemble.members)))[counted]
    columns = len(model.with_details().columns.details)
    scores = np.concatenate(
        [np.c_[each.score, each.details_of(columns)[:, : len(counted)]] for each in results]
    )
    runs = minimum_filter1d(np.nan_to_num(scores[:, 0]), rules.lasting.rows)
    levels = np.r_[rules.lasting.levels.get(NEWCOMER, np.inf), level, limits].clip(1e-3)
    return float(np.quantile((np.c_[runs, np.nan_to_num(scores)] / levels).max(1), quantile))
