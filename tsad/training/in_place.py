"""Fitting the ensemble on the very recording that it is to score, anomalies and all."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsad.alarms.thresholds import threshold_among_anomalies
from tsad.errors import muted
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.provenance import Provenance
from tsad.scoring.scorer import Scorer
from tsad.training.recipe import Recipe
from tsad.training.run_folder import open_run
from tsad.training.training import train_model
from tsad.training.training_set import Segment, check_enough, default_max_rows, training_segments

_BLOCK_ROWS = 8192
_LEAST_FLAGGED = 0.005


def score_in_place(
    stretches: Sequence[Chunk], channels: Sequence[str], recipe: Recipe, engine: Engine
) -> tuple[FittedModel, np.ndarray, np.ndarray]:
    """The model, and each row's score and top channel through the stretches of one series.

    Every window is matched against a bank that leaves out its own surroundings.
    """
    segments = training_segments([replace(each, series=None, label=None) for each in stretches])
    sample = _thinned(segments, default_max_rows(len(channels)))
    check_enough(sample, "the series")
    if recipe.data.screen is None:  # or the search would hold the very anomalies that it is to find
        recipe = recipe.model_copy(update={"data": recipe.data.model_copy(update={"screen": True})})
    with open_run() as run, muted(logging.WARNING):  # of data that is not normal, which is the point
        model = train_model(sample, [], channels, recipe, Provenance(), run=run, engine=engine)
    # Headroom is for rows that are yet to come, and would only mute a search beside the networks.
    normalisers = [
        replace(each, gain=1 / (1 - each.headroom)) if each.headroom else each
        for each in model.ensemble.normalisers
    ]
    model = replace(model, ensemble=model.ensemble.changed(normalisers=normalisers, settling=None))
    known = np.array([channels.index(name) for name in model.channels])
    # Every other rule was learnt from these same rows, and rests on limits that their anomalies have lifted.
    only_score = {name: {"enabled": name == "score"} for name, _ in model.rules}
    model = replace(model, rules=model.rules.overlaid(only_score))
    chunks = (replace(segment.chunk, values=segment.chunk.values.take(known, axis=1)) for segment in segments)
    parts = [(part.score, part.top_channel) for part in Scorer(model, engine).score(chunks)]
    score, top = map(np.concatenate, zip(*parts, strict=True))
    threshold = threshold_among_anomalies(score[~np.isnan(score)], _LEAST_FLAGGED)
    model = replace(model, rules=model.rules.overlaid({"score": {"thresholds": {"": threshold}}}))
    return model, score, np.where(top < 0, -1, known[top])


def _thinned(segments: list[Segment], max_rows: int) -> list[Segment]:
    """Evenly spread blocks, which keep their places in the whole."""
    if (every := -(-sum(len(segment.chunk) for segment in segments) // max_rows)) == 1:
        return segments
    blocks = [
        Segment(segment.chunk[at : at + _BLOCK_ROWS], segment.held_out[at : at + _BLOCK_ROWS])
        for segment in segments
        for at in range(0, len(segment.chunk), _BLOCK_ROWS)
    ]
    return blocks[::every]
