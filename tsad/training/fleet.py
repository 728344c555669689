"""What a fleet teaches of an asset that has few rows, or none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsad.io.chunk import Chunk, Scored
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.preprocessing.channels import Role, Scaling
from tsad.preprocessing.scaling import typical_scaling, with_series
from tsad.training.training_set import Piece, normal_rows

_ENOUGH_ROWS = 1000
_TRIAL_SERIES, _TRIAL_ROWS = 16, 4096
_HIGH = 0.9


def own_share(rows: int) -> float:
    """How much an asset's own rows count for, against what the fleet says of it."""
    return min(rows / _ENOUGH_ROWS, 1)


def newcomer_margin(model: FittedModel, pieces: Sequence[Piece], engine: Engine) -> float | None:
    """By how much these assets' scores would rise at worst, if each were new to the others' model."""
    scalings, rises = model.ensemble.preparation.scalings, [1.0]
    if len(scalings) < 2:
        return None
    of_series = list(normal_rows(pieces).items())
    for series, chunks in of_series[:: -(-len(of_series) // _TRIAL_SERIES)]:
        typical = typical_scaling([each for name, each in scalings.items() if name != series])
        if not np.array_equal(typical.centre, scalings[series].centre, equal_nan=True):
            as_new, own = (_high(_trial(model, each, chunks, engine)) for each in (typical, scalings[series]))
            rises.append(as_new / own)
    return float(np.nanmax(rises))


def refined_scaling(model: FittedModel, chunks: Sequence[Chunk], engine: Engine) -> Scaling:
    """For an asset that the model has just adopted: the fleet's scaling, moved by the asset's usual errors.

    A few rows may have met only one load, so their own scaling is used only if the fleet's does not fit them.
    """
    preparation, series = model.ensemble.preparation, str(chunks[0].series)
    typical, own = preparation.scalings[series], with_series(preparation, {series: chunks}).scalings[series]
    typical = replace(typical, spread=np.where(np.isnan(own.spread), np.nan, typical.spread))
    share = own_share(sum(int(each.mask.any(1).sum()) for each in chunks))
    offset = _offset(_trial(model, typical, chunks, engine), share)
    offset *= np.isin(preparation.names, preparation.channels.named(Role.MEASURED)) & (typical.spread > 0)
    # Channels that explain each other each show the whole of an offset between them, hence the half.
    moved = [
        replace(typical, centre=typical.centre + by, low=typical.low + by, high=typical.high + by)
        for by in (0, offset / 2, offset)
    ]
    *highs, high_of_own = (_high(_trial(model, each, chunks, engine)) for each in (*moved, own))
    has_more = (np.isnan(typical.spread) & ~np.isnan(own.spread)).any()
    fits = share < 1 and min(highs) < model.thresholds[series]
    return own if not fits and (has_more or high_of_own < min(highs)) else moved[int(np.argmin(highs))]


def _offset(results: Sequence[Scored], share: float) -> np.ndarray:
    """Each channel's median error. Its first usual error may be chance, and counts only by the `share`."""
    error = np.concatenate([each.chunk.values - each.expected for each in results])
    spread = np.concatenate([np.asarray(each.spread) for each in results])
    offset, usual = (np.ma.median(np.ma.masked_invalid(each), 0).filled(0) for each in (error, spread))
    return np.asarray(offset - (1 - share) * offset.clip(-usual, usual))


def _trial(model: FittedModel, scaling: Scaling, chunks: Sequence[Chunk], engine: Engine) -> list[Scored]:
    """Some of one asset's rows, scored with this scaling and against training alone."""
    trial, room = model.with_scalings({str(chunks[0].series): scaling}), _TRIAL_ROWS
    results = []
    for chunk in sorted(chunks, key=len, reverse=True):
        if room > 0:
            results.append(trial.score(chunk[:room], engine))
            room -= len(chunk)
    return results


def _high(results: Sequence[Scored]) -> float:
    score = np.concatenate([each.score for each in results])
    return max(float(np.quantile(np.nan_to_num(score), _HIGH)), 1e-3)
