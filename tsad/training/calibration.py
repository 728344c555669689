"""Setting a model's normalisers, weights and thresholds from its members' scores on a sample."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad import tuned
from tsad.alarms.events import EventRules
from tsad.alarms.rules import OF_SERIES
from tsad.errors import log
from tsad.io.durations import to_rows
from tsad.kernels.engine import Engine
from tsad.members.conditional.member import ConditionalMember
from tsad.members.member import Member
from tsad.members.neighbours import NeighboursMember
from tsad.model.fitted import FittedModel
from tsad.scoring.normaliser import Normaliser
from tsad.training.label_free import label_free
from tsad.training.labelled import tuned_on_labels
from tsad.training.normal_levels import levels_of, with_levels
from tsad.training.raw_scores import RawScores
from tsad.training.recipe import Recipe
from tsad.training.training_set import Segment

_MOST_OPTIMISM = 1.25  # a greater ratio tells of an odd held-out block, which the tail's fit sees anyway


def fit_normalisers(
    members: Sequence[Member[Any]], raw: RawScores, segments: Sequence[Segment], *, rescale: bool
) -> list[Normaliser]:
    usable = np.concatenate([segment.usable for segment in segments])
    return [
        replace(Normaliser.fit(member, [each[number] for each in raw], usable, rescale=rescale), gain=gain)
        for number, (member, gain) in enumerate(zip(members, _gains(members), strict=True))
    ]


def _gains(members: Sequence[Member[Any]]) -> list[float]:
    """What each member's level is multiplied by."""
    networks = [each for each in members if isinstance(each, ConditionalMember)]
    searches = [each for each in members if isinstance(each, NeighboursMember)]
    views = [each for each in networks if each.settings.view != "past"]
    if not views:
        return [1.0] * len(members)
    of_networks, of_searches = _says(views, searches) if searches else (1.0, 1.0)
    gains = {id(each): of_networks for each in networks} | {id(each): of_searches for each in searches}
    heaviest = max(each.settings.weight for each in views)
    for each in networks:  # a forecast is upset by every harmless jump, and follows a lasting fault
        if each.settings.view == "past" and 0 < each.settings.weight < heaviest:
            gains[id(each)] *= math.sqrt(each.settings.weight / heaviest)
    return [gains.get(id(each), 1.0) for each in members]


def _says(views: Sequence[ConditionalMember], searches: Sequence[NeighboursMember]) -> tuple[float, float]:
    """Of the networks and of the search. Whichever leaves more variance unexplained has less say.

    The networks gain by every channel, since each is a relation to check. Where normal rows are full of
    bursts they yield to a search that watches every channel, but only as far as it knows the data.
    """
    of_search = max(each.explains for each in searches)
    explains = torch.stack([each.tensors["explains"] for each in views]).amax(0)
    ratio = float(explains.square().sum()) / of_search**2
    excess = min(max(each.burstiness for each in views) - tuned.BURSTY, 1)
    if excess > 0 and any(each.is_whole for each in searches):
        ratio = min(ratio, tuned.LEAST_SAY ** (excess - 1) / of_search**excess)
    return min(ratio, 1), float(np.clip(1 / ratio, tuned.LEAST_SAY, 1))


def event_rules(rules: EventRules, recipe: Recipe, step: float | None) -> EventRules:
    """The rules, with what the recipe says of them in rows."""
    asked = recipe.events.model_dump(exclude_none=True)
    return rules.model_copy(
        update={key: to_rows(value, step, "--" + key.replace("_", "-")) for key, value in asked.items()}
    )


def calibrated(
    model: FittedModel,
    segments: Sequence[Segment],
    raw: RawScores,
    recipe: Recipe,
    engine: Engine,
    *,
    trust_all: bool,
) -> FittedModel:
    """The model with thresholds for the segments' series, and tuned weights if there are labelled anomalies.

    With `trust_all` every normal row counts. Otherwise a few that stand out from the others do not.
    """
    levels = levels_of(model.ensemble, raw)
    model = label_free(model, segments, _as_if_unseen(levels, segments), recipe, trust_all=trust_all)
    if any(segment.label.any() for segment in segments):
        if (better := tuned_on_labels(model, segments, levels, recipe, engine)) is None:
            log.warning("the labelled rows look no different from the rest, so they are not used")
        else:
            model = replace(better, provenance=better.provenance.model_copy(update={"tuned_on_labels": True}))
    elif any(segment.chunk.label is not None for segment in segments):
        log.warning("the labels mark no anomaly, so the weights and threshold are set as without labels")
    changes = recipe.rule_changes
    model = with_levels(model, model.provenance.threshold_rule, recipe.rules.score.thresholds, {}, {})
    for rule, key in OF_SERIES.items():
        if key in changes.get(rule, {}):  # the other series keep theirs
            changes[rule][key] = getattr(getattr(model.rules, rule), key) | changes[rule][key]
    rules = model.rules.overlaid(changes)
    rules.limit.limits(model.ensemble)  # refuses a channel that is not scored
    return replace(model, rules=rules)


def _as_if_unseen(levels: Tensor, segments: Sequence[Segment]) -> Tensor:
    """Networks do better on rows that they learnt from, and the held-out ones are too few to fit a tail to.

    So each member's levels on the former are scaled up, by as much as the latter run higher.
    """
    usable, held_out = (
        torch.from_numpy(np.concatenate([getattr(segment, name) for segment in segments]))
        for name in ("usable", "held_out")
    )
    sides = [levels[:, usable & side] for side in (held_out, ~held_out)]
    if not all(side.numel() for side in sides):
        return levels
    unseen, learnt = (torch.tensor([_upper_decile(each) for each in side.numpy()]) for side in sides)
    optimism = (unseen / learnt).nan_to_num(1).clamp(1, _MOST_OPTIMISM)
    return levels.where(held_out, levels * optimism[:, None])


def _upper_decile(levels: np.ndarray) -> float:
    """Torch's quantile refuses more than 2**24 values."""
    present = levels[~np.isnan(levels)]
    return float(np.quantile(present, 0.9)) if len(present) else math.nan
