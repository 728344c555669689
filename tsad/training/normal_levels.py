"""The members' levels on a sample, and a model with new alarm levels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.errors import TsadError
from tsad.model.fitted import FittedModel
from tsad.scoring.ensemble import Ensemble
from tsad.training.raw_scores import RawScores
from tsad.training.training_set import Segment


def rows_of_series(segments: Sequence[Segment], score: np.ndarray) -> dict[str, np.ndarray]:
    """The indexes of each one's normal rows that have a score."""
    normal = np.concatenate([segment.usable for segment in segments]) & ~np.isnan(score)
    names, owner = np.unique([segment.series for segment in segments], return_inverse=True)
    owner = np.repeat(owner, [len(segment.chunk) for segment in segments])
    rows = np.flatnonzero(normal)[np.argsort(owner[normal], kind="stable")]
    ends = np.bincount(owner[normal], minlength=len(names)).cumsum()
    found = dict(zip(names.tolist(), np.split(rows, ends[:-1]), strict=True))
    for series, own in found.items():
        if not len(own):
            raise TsadError(
                f"{series or 'the data'} is too short for the model's windows; give longer stretches"
            )
    return found


def levels_of(ensemble: Ensemble, raw: RawScores) -> Tensor:
    """(members, rows of all segments), on the shared scale."""
    return torch.stack(
        [
            torch.cat([normaliser(each[number]) for each in raw])
            for number, normaliser in enumerate(ensemble.normalisers)
        ]
    )


def score_of(ensemble: Ensemble, levels: Tensor) -> np.ndarray:
    return ensemble.combination(torch.stack(list(ensemble.damped(levels))), ensemble.weights).double().numpy()


def with_levels(
    model: FittedModel,
    rule: str,
    thresholds: dict[str, float],
    limits: dict[str, tuple[float, ...]],
    lasting: dict[str, float],
) -> FittedModel:
    """The model with these series' levels replaced, and the other series' kept."""
    changes: dict[str, dict[str, Any]] = {
        "score": {"thresholds": model.thresholds | thresholds},
        "member": {"limits": model.rules.member.limits | limits},
        "lasting": {"levels": moved_lasting(model, thresholds) | lasting},
    }
    provenance = model.provenance.model_copy(update={"threshold_rule": rule})
    return replace(model, rules=model.rules.overlaid(changes), provenance=provenance)


def moved_lasting(model: FittedModel, thresholds: dict[str, float]) -> dict[str, float]:
    """A lasting level belongs to the threshold that it was set under, and moves with it."""
    return {
        series: level * thresholds[series] / (model.thresholds[series] or 1)
        if series in thresholds
        else level
        for series, level in model.rules.lasting.levels.items()
    }
