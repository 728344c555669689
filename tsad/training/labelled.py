"""Tuning a model's weights and thresholds on labelled faults."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import binary_dilation, minimum_filter1d
from torch import Tensor

from tsad.errors import log
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.training.normal_levels import levels_of, moved_lasting, rows_of_series, score_of, with_levels
from tsad.training.raw_scores import raw_scores
from tsad.training.recipe import Recipe
from tsad.training.search import tune
from tsad.training.training_set import Segment

_LEAST_GAIN = 0.05  # of the way from flagging every row to a perfect F-beta
_MOST_FALSE = 0.1  # normal rows that a lone member may flag, for each labelled one
_ECHO = 64  # rows beside a labelled fault in which a conditional network may still echo it


def tuned_on_labels(
    model: FittedModel, segments: Sequence[Segment], normal_levels: Tensor, recipe: Recipe, engine: Engine
) -> FittedModel | None:
    """None if no weights do much better than flagging every row.

    One tuned threshold serves a fleet, scaled for each series by how high its own normal rows score. Labels
    of one kind of fault must not blind the model to another. A mean is over the threshold that it had without
    labels only if some member is, so that becomes each member's limit, unless the normal rows pass it.
    The level for lasting scores likewise does not rise.
    """
    ensemble, beta = model.ensemble, recipe.threshold.beta
    raw = raw_scores(ensemble.members, ensemble.preparation, [segment.chunk for segment in segments], engine)
    levels = levels_of(ensemble, raw)
    scored = ~levels.isnan().all(0).numpy()
    levels, label = levels[:, scored], np.concatenate([segment.label for segment in segments])[scored]
    if not label.any():
        return None
    if set(model.thresholds) - {segment.series for segment in segments}:
        log.info("the weights stay as they are, since the thresholds of the other series rest on them")
        tuning = tune(score_of(ensemble, levels)[None], label, ensemble.combination, np.ones(1), beta=beta)
    else:
        damped, start = torch.stack(list(ensemble.damped(levels))).numpy(), np.array(ensemble.weights)
        tuning = tune(damped, label, ensemble.combination, start, beta=beta, seed=recipe.seed)
        # A member that counted goes on counting, however little, so that its limit holds.
        ensemble = ensemble.changed(weights=np.maximum(tuning.weights, 1e-6 * (start > 0)).tolist())
    flag_all = (1 + beta**2) * label.sum() / (beta**2 * label.sum() + len(label))
    if tuning.f_beta < flag_all + _LEAST_GAIN * (1 - flag_all):
        return None
    score = score_of(ensemble, normal_levels)
    highs = {
        series: max(float(np.quantile(score[rows], 0.99)), 1e-3)
        for series, rows in rows_of_series(segments, score).items()
    }
    scale = tuning.threshold / float(np.mean(list(highs.values())))
    thresholds = {series: scale * high for series, high in highs.items()}
    rule = f"F{beta:g} of {tuning.f_beta:.2f} on the labelled rows"
    is_far = ~binary_dilation(label, iterations=_ECHO)
    is_normal = is_far if ensemble.conditional and is_far.any() else ~label
    normal = torch.stack(list(ensemble.damped(levels[:, is_normal]))).nan_to_num(0).numpy()
    tolerated = max(1 - _MOST_FALSE * label.sum() / normal.shape[1], 0)
    floors = np.quantile(normal, tolerated, axis=1)
    limits = {
        series: tuple(np.maximum(np.minimum(own, model.thresholds[series]), floors).tolist())
        for series, own in model.rules.member.limits.items()
        if series in thresholds
    }
    runs = minimum_filter1d(np.nan_to_num(score_of(ensemble, levels)), model.rules.lasting.rows)[is_normal]
    lasting = {
        series: min(level, max(model.rules.lasting.levels[series], float(np.quantile(runs, tolerated))))
        for series, level in moved_lasting(model, thresholds).items()
    }
    return with_levels(replace(model, ensemble=ensemble), rule, thresholds, limits, lasting)
