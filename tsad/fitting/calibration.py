"""Setting a model's gauges, weights and thresholds from its members' scores on a sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tsad.data.durations import to_rows
from tsad.data.preparation import Preparation
from tsad.detectors.member import Member
from tsad.ensemble.ensemble import Ensemble
from tsad.ensemble.events import MERGE_GAP
from tsad.ensemble.gauge import Gauge
from tsad.ensemble.search import tune
from tsad.ensemble.thresholds import threshold_for_events, threshold_for_rows
from tsad.errors import TsadError, log
from tsad.fitting.material import Piece
from tsad.fitting.progress import progress_bar
from tsad.fitting.recipe import ThresholdRecipe
from tsad.kernels.engine import Engine

_BATCH_VALUES = 1 << 19
_QUIETEST = 0.3  # members that never passed this saw no variation at all, and rounding must not alarm
_FEWEST_EXPECTED = 3  # false rows that the sample should hold at the rate asked for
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
                for start in range(0, len(span), rows):
                    lead = min(start, member.look_back)
                    score = member.score(span[start - lead : start + rows + member.look_ahead], engine).score
                    parts.append(score[lead : lead + rows].cpu().numpy())
                    advance(len(parts[-1]))
                own.append(np.concatenate(parts))
    return scores


def fit_gauges(
    members: Sequence[Member[Any]], raw: RawScores, pieces: Sequence[Piece], *, rescale: bool
) -> tuple[Gauge, ...]:
    normal = _normal_rows(pieces)
    return tuple(
        Gauge.fit(member.settings.smooth, scores, normal, rescale=rescale)
        for member, scores in zip(members, raw, strict=True)
    )


def calibrated(
    ensemble: Ensemble,
    pieces: Sequence[Piece],
    raw: RawScores,
    recipe: ThresholdRecipe,
    seed: int,
    engine: Engine,
) -> Ensemble:
    """The model with thresholds for the pieces' series, and tuned weights if there are labelled anomalies."""
    damped = _damped(ensemble, raw)
    labelled = any(piece.label.any() for piece in pieces)
    if not labelled and any(piece.chunk.label is not None for piece in pieces):
        log.warning("the labels mark no anomaly, so the weights and threshold are set as without labels")
    if labelled:
        return _tuned(ensemble, pieces, damped, recipe, seed, engine)
    thresholds = _label_free(ensemble, pieces, damped, recipe, advise=True)
    rule = f"a false-alarm rate of {recipe.false_alarm_rate:g}"
    if recipe.false_alarms_per is not None:
        rule = f"one false alarm in {recipe.false_alarms_per}"
    return _with(ensemble, thresholds, rule + (f", times {recipe.margin:g}" if recipe.margin != 1 else ""))


def _tuned(
    ensemble: Ensemble,
    pieces: Sequence[Piece],
    normal_damped: np.ndarray,
    recipe: ThresholdRecipe,
    seed: int,
    engine: Engine,
) -> Ensemble:
    """One tuned threshold serves a fleet, scaled for each series by how high its own normal rows score."""
    damped = _damped(
        ensemble, raw_scores(ensemble.members, ensemble.preparation, pieces, engine, normal=False)
    )
    label = np.concatenate([piece.label for piece in pieces])
    scored = ~np.isnan(damped).all(axis=0)
    if not label[scored].any():
        raise TsadError("no labelled anomaly has values to score; check the labels, or leave them out")
    start = np.array(ensemble.weights)
    if set(ensemble.thresholds) - {piece.series for piece in pieces}:
        log.info("the weights stay as they are, since the thresholds of the other series rest on them")
        damped = ensemble.combination(damped, start)[None]
        start = np.ones(1)
    tuning = tune(damped[:, scored], label[scored], ensemble.combination, start, beta=recipe.beta, seed=seed)
    if len(start) == len(ensemble.weights):
        ensemble = replace(ensemble, weights=tuple(tuning.weights.tolist()))
    usual = _label_free(ensemble, pieces, normal_damped, ThresholdRecipe(false_alarm_rate=0.01), advise=False)
    scale = tuning.threshold / float(np.mean(list(usual.values())))
    rule = f"F{recipe.beta:g} of {tuning.f_beta:.2f} on the labelled rows"
    return _with(ensemble, {series: scale * level for series, level in usual.items()}, rule)


def _label_free(
    ensemble: Ensemble, pieces: Sequence[Piece], damped: np.ndarray, recipe: ThresholdRecipe, *, advise: bool
) -> dict[str, float]:
    score = ensemble.combination(damped, np.array(ensemble.weights))
    normal = _normal_rows(pieces) & ~np.isnan(score)
    held_out = np.concatenate([piece.held_out for piece in pieces])
    names, owner = np.unique([piece.series for piece in pieces], return_inverse=True)
    owner = np.repeat(owner, [len(piece.chunk) for piece in pieces])
    apart = recipe.false_alarms_per
    rows_apart = None if apart is None else to_rows(apart, ensemble.provenance.step, "--false-alarms-per")
    thresholds, fewest = {}, len(score)
    for number, series in enumerate(names.tolist()):
        own = normal & (owner == number)
        if not own.any():
            raise TsadError(f"{series or 'the data'}: every stretch is shorter than the model's windows")
        # Networks do better on the rows they learnt from, but those are many; trust whichever says more.
        samples = [score[rows] for rows in (own, own & held_out) if rows.any()]
        threshold = max(_threshold(sample, recipe.false_alarm_rate, rows_apart) for sample in samples)
        quiet = float(ensemble.combination.damp(np.array(_QUIETEST)))
        thresholds[series] = recipe.margin * (
            threshold if samples[0].max() > quiet else max(threshold, quiet)
        )
        fewest = min(fewest, len(samples[0]))
        if advise:
            _warn_of_drift(samples[0], thresholds[series], series)
    if advise:
        _warn_if_few(fewest, recipe, rows_apart)
    return thresholds


def _threshold(scores: np.ndarray, rate: float, rows_apart: int | None) -> float:
    if rows_apart is None:
        return threshold_for_rows(scores, rate, MERGE_GAP)
    return threshold_for_events(scores, rows_apart, MERGE_GAP)


def _warn_if_few(rows: int, recipe: ThresholdRecipe, rows_apart: int | None) -> None:
    wanted = round(_FEWEST_EXPECTED * (rows_apart or 1 / recipe.false_alarm_rate))
    if rows < wanted:
        asked = f"a false-alarm rate of {recipe.false_alarm_rate:g}"
        asked = asked if rows_apart is None else f"one false alarm in {recipe.false_alarms_per}"
        log.warning(
            f"{rows:,} normal rows are too few to be sure of {asked}, so the threshold is extrapolated; "
            f"about {wanted:,} would do"
        )


def _warn_of_drift(scores: np.ndarray, threshold: float, series: str) -> None:
    levels = [np.median(part) for part in np.array_split(scores, 5) if len(part)]
    if max(levels) - min(levels) > _DRIFT * (threshold - min(levels)):
        log.warning(
            f"{f'series {series!r}' if series else 'the data'} drifts: some periods of it score far above "
            "others, so expect more false alarms than asked for; train on more, or on steadier, data"
        )


def _damped(ensemble: Ensemble, raw: RawScores) -> np.ndarray:
    """(members, rows of all pieces)."""
    levels = [np.concatenate(list(map(gauge, own))) for gauge, own in zip(ensemble.gauges, raw, strict=True)]
    return ensemble.combination.damp(np.stack(levels))


def _normal_rows(pieces: Sequence[Piece]) -> np.ndarray:
    return np.concatenate([~np.isnan(piece.normal).all(axis=1) for piece in pieces])


def _with(ensemble: Ensemble, thresholds: dict[str, float], rule: str) -> Ensemble:
    provenance = ensemble.provenance.model_copy(update={"threshold_rule": rule})
    return replace(ensemble, thresholds=ensemble.thresholds | thresholds, provenance=provenance)
