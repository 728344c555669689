"""Setting a model's gauges, weights and thresholds from its members' scores on a sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tsad.alarms.model import FittedModel
from tsad.errors import TsadError, log
from tsad.io.runs import overlapping
from tsad.kernels.engine import Engine
from tsad.members.member import Member
from tsad.preprocessing.preparation import Preparation
from tsad.scoring.normaliser import Normaliser
from tsad.training.material import Piece
from tsad.training.progress import progress_bar
from tsad.training.recipe import ThresholdRecipe
from tsad.training.search import tune
from tsad.training.target import Rows, Target

_BATCH_VALUES = 1 << 19
_QUIETEST = 0.3  # members that never passed this saw no variation at all, and rounding must not alarm
_LEAST_GAIN = 0.05  # of the way from flagging every row to a perfect F-beta
_DRIFT = 0.5  # of the way from the usual score to the threshold

RawScores = list[list[np.ndarray]]
"""For each member, its raw score on each piece."""


@torch.inference_mode()
def raw_scores(
    members: Sequence[Member[Any]],
    preparation: Preparation,
    pieces: Sequence[Piece],
    engine: Engine,
    *,
    normal: bool = True,
) -> RawScores:
    """With `normal`, anomalies are blanked first, so that they do not lift the rows around them."""
    scores: RawScores = [[] for _ in members]
    with progress_bar("calibrating", len(members) * sum(len(piece.chunk) for piece in pieces)) as advance:
        for piece in pieces:
            span = piece.span(preparation, engine, normal=normal)
            for member, own in zip(members, scores, strict=True):
                rows = max(_BATCH_VALUES // span.values.shape[1], 4 * (member.look_back + member.look_ahead))
                parts = []
                for outer, inner in overlapping(len(span), rows, member.look_back, member.look_ahead):
                    parts.append(member.score(span[outer], engine).score[inner].cpu().numpy())
                    advance(len(parts[-1]))
                own.append(np.concatenate(parts))
    return scores


def fit_normalisers(
    members: Sequence[Member[Any]], raw: RawScores, pieces: Sequence[Piece], *, rescale: bool
) -> tuple[Normaliser, ...]:
    normal = _normal_rows(pieces)
    return tuple(
        Normaliser.fit(member.settings.smooth, scores, normal, rescale=rescale)
        for member, scores in zip(members, raw, strict=True)
    )


def calibrated(
    ensemble: FittedModel,
    pieces: Sequence[Piece],
    raw: RawScores,
    recipe: ThresholdRecipe,
    seed: int,
    engine: Engine,
) -> FittedModel:
    """The model with thresholds for the pieces' series, and tuned weights if there are labelled anomalies."""
    levels = _levels(ensemble, raw)
    if any(piece.label.any() for piece in pieces):
        if tuned := _tuned(ensemble, pieces, levels, recipe, seed, engine):
            return tuned
        log.warning("the labelled rows look no different from the rest, so the threshold is set without them")
    elif any(piece.chunk.label is not None for piece in pieces):
        log.warning("the labels mark no anomaly, so the weights and threshold are set as without labels")
    return _label_free(ensemble, pieces, levels, recipe)


def _label_free(
    ensemble: FittedModel, pieces: Sequence[Piece], levels: np.ndarray, recipe: ThresholdRecipe
) -> FittedModel:
    combination, target = ensemble.combination, Target.of(recipe, ensemble.provenance.step)
    score = combination(combination.damp(levels), np.array(ensemble.weights))
    quiet = float(combination.damp(np.array(_QUIETEST)))
    thresholds, limits, counts = {}, {}, []
    for series, rows in _rows_of_series(pieces, score).items():
        normal = score[rows.normal]
        threshold = target.level(score, rows)
        thresholds[series] = recipe.margin * (threshold if normal.max() > quiet else max(threshold, quiet))
        if combination.solo and combination.combine in ("weighted", "mean") and len(levels) > 1:
            own = np.array([target.limit(level, rows) for level in levels])
            limits[series] = tuple((recipe.margin * combination.damp(own)).tolist())
        _warn_of_drift(normal, thresholds[series], series)
        counts.append(len(normal))
    if min(counts) < target.rows_needed:
        log.warning(
            f"{min(counts):,} normal rows are too few to be sure of {target.wording}, so the threshold is "
            f"extrapolated; about {target.rows_needed:,} would do"
        )
    rule = target.wording + (f", times {recipe.margin:g}" if recipe.margin != 1 else "")
    return _with(ensemble, thresholds, limits, rule)


def _tuned(
    ensemble: FittedModel,
    pieces: Sequence[Piece],
    normal_levels: np.ndarray,
    recipe: ThresholdRecipe,
    seed: int,
    engine: Engine,
) -> FittedModel | None:
    """None if no weights do much better than flagging every row.

    One tuned threshold serves a fleet, scaled for each series by how high its own normal rows score.
    """
    combination, weights = ensemble.combination, np.array(ensemble.weights)
    raw = raw_scores(ensemble.members, ensemble.preparation, pieces, engine, normal=False)
    damped = combination.damp(_levels(ensemble, raw))
    scored = ~np.isnan(damped).all(axis=0)
    damped, label = damped[:, scored], np.concatenate([piece.label for piece in pieces])[scored]
    if not label.any():
        return None
    if set(ensemble.thresholds) - {piece.series for piece in pieces}:
        log.info("the weights stay as they are, since the thresholds of the other series rest on them")
        tuning = tune(combination(damped, weights)[None], label, combination, np.ones(1), beta=recipe.beta)
    else:
        tuning = tune(damped, label, combination, weights, beta=recipe.beta, seed=seed)
        weights = tuning.weights
    flag_all = (1 + recipe.beta**2) * label.sum() / (recipe.beta**2 * label.sum() + len(label))
    if tuning.f_beta < flag_all + _LEAST_GAIN * (1 - flag_all):
        return None
    score = combination(combination.damp(normal_levels), weights)
    highs = {
        series: max(float(np.quantile(score[rows.normal], 0.99)), 1e-3)
        for series, rows in _rows_of_series(pieces, score).items()
    }
    scale = tuning.threshold / float(np.mean(list(highs.values())))
    thresholds = {series: scale * high for series, high in highs.items()}
    rule = f"F{recipe.beta:g} of {tuning.f_beta:.2f} on the labelled rows"
    return _with(replace(ensemble, weights=tuple(weights.tolist())), thresholds, {}, rule)


def _rows_of_series(pieces: Sequence[Piece], score: np.ndarray) -> dict[str, Rows]:
    normal = _normal_rows(pieces) & ~np.isnan(score)
    held_out = np.concatenate([piece.held_out for piece in pieces])
    names, owner = np.unique([piece.series for piece in pieces], return_inverse=True)
    owner = np.repeat(owner, [len(piece.chunk) for piece in pieces])
    found = {}
    for number, series in enumerate(names.tolist()):
        if not len(own := np.flatnonzero(normal & (owner == number))):
            raise TsadError(
                f"{series or 'the data'} is too short for the model's windows; give longer stretches"
            )
        found[series] = Rows(own, own[held_out[own]])
    return found


def _warn_of_drift(scores: np.ndarray, threshold: float, series: str) -> None:
    levels = [np.median(part) for part in np.array_split(scores, 5) if len(part)]
    if max(levels) - min(levels) > _DRIFT * (threshold - min(levels)):
        log.warning(
            f"{f'series {series!r}' if series else 'the data'} drifts: some periods of it score far above "
            "others, so expect more false alarms than asked for; train on more, or on steadier, data"
        )


def _levels(ensemble: FittedModel, raw: RawScores) -> np.ndarray:
    """(members, rows of all pieces), on the shared scale."""
    return np.stack(
        [
            np.concatenate(list(map(normaliser, own)))
            for normaliser, own in zip(ensemble.normalisers, raw, strict=True)
        ]
    )


def _normal_rows(pieces: Sequence[Piece]) -> np.ndarray:
    return np.concatenate([~np.isnan(piece.normal).all(axis=1) for piece in pieces])


def _with(
    ensemble: FittedModel, thresholds: dict[str, float], limits: dict[str, tuple[float, ...]], rule: str
) -> FittedModel:
    """The model with these series' alarms replaced, and the other series' kept."""
    kept = {series: own for series, own in ensemble.limits.items() if series not in thresholds}
    provenance = ensemble.provenance.model_copy(update={"threshold_rule": rule})
    return replace(
        ensemble, thresholds=ensemble.thresholds | thresholds, limits=kept | limits, provenance=provenance
    )
