"""Updating a model: learning new rows beside those of its replay buffer, and taking in verdicts."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from tsad.alarms.suppression import Suppression
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.feedback import Feedback
from tsad.kernels.engine import Engine
from tsad.members.network import NetworkMember
from tsad.model.fitted import FittedModel
from tsad.model.learnt import learnt
from tsad.model.replay import AbsentBuffer, Regime, ReplayBuffer
from tsad.preprocessing.channels import Role
from tsad.preprocessing.scaling import with_series
from tsad.training import levels, replay
from tsad.training.data import NewData
from tsad.training.effects import Flags, flags_of, tell_of_changes
from tsad.training.feedback import examples_in, latest_examples, with_suppression
from tsad.training.hooks import Hooks
from tsad.training.lessons import Accepted, needs_retraining, novel_rows, rows_to_learn, with_earlier_verdicts
from tsad.training.recipe import Recipe
from tsad.training.run_folder import open_run
from tsad.training.screening import screened
from tsad.training.shifted_rows import shifted_rows
from tsad.training.training import train_model
from tsad.training.training_set import (
    Segment,
    by_series,
    check_enough,
    normal_rows,
    row_digests,
    training_segments,
)

_MOST_GROWTH = 3  # new rows for each kept one, so that the old regimes stay common enough to count as normal
_FEWER_EPOCHS = 4
_MOST_BLUNTING = 2
_ENOUGH_AGAIN = 0.8  # of the training rows, which stand in for a replay buffer if they are given again


def update_model(
    model: FittedModel,
    data: NewData,
    feedback: Feedback | None,
    recipe: Recipe,
    engine: Engine,
    *,
    accept: str | Sequence[str] | None,
    anew: bool,
) -> FittedModel:
    """With verdicts alone, the members are retrained only if they must be.

    Levels that labels or the user chose stay, unless the user asks for them `anew`.
    """
    stretches = data.read(recipe, feedback)
    chunks = [each.chunk for each in stretches]
    model = model.adopting(each.series or "" for each in chunks if model.provenance.newcomer_margin)
    accepted = Accepted.of(accept, model)
    before, examples = flags_of(model, chunks, engine), examples_in(stretches, model)
    kept = model.replay.examples if isinstance(model.replay, ReplayBuffer) else ()
    child = model
    if not examples or accepted or anew or needs_retraining(model, stretches, before):
        parent = levels.with_facts(model, tuned_on_labels=False, own_levels=()) if anew else model
        regimes = _old_regimes(model, chunks)
        levels.check_same_members(
            parent, [each.name for each in recipe.members], replaced=_replaces_members(model)
        )
        flags = before
        if model.suppression.is_active:  # a harmless event is still no part of what is normal
            flags = flags_of(replace(model, suppression=Suppression()), chunks, engine)
        shifted = shifted_rows(model, chunks, accepted, engine)
        lessons = rows_to_learn(model, with_earlier_verdicts(stretches, kept), flags, shifted, accepted)
        check_enough(_segments(chunks, lessons), data.name)
        regimes += _new_regimes(model, chunks, lessons, flags, recipe)
        child = replace(_retrained(parent, regimes, recipe, engine), suppression=model.suppression)
        if not (accepted or anew or any(each.normal.any() for each in stretches)):
            _check_sight(model, child)
    child = with_suppression(child, [*kept, *examples], engine)
    if not recipe.data.keep_values:
        child = replace(child, replay=None)
    elif isinstance(child.replay, ReplayBuffer):
        latest = latest_examples([*kept, *examples], recipe.data.keep_values // 2)
        child = replace(child, replay=replace(child.replay, examples=latest))
    tell_of_changes(stretches, before, flags_of(child, chunks, engine), child.events.merge_gap)
    return data.recorded_in(child, "update", chunks)


def _check_sight(parent: FittedModel, child: FittedModel) -> None:
    """Faults that were too faint to be flagged are learnt, and widen what the model takes for normal."""
    after = learnt(child)
    for name, (_, before) in learnt(parent).items():
        now = (after[name].smallest_offset if name in after else before) or inf
        if before and now > _MOST_BLUNTING * before:
            missed = "any offset" if now == inf else f"an offset of under {now:g}"
            raise TsadError(
                f"the new model would miss {missed} in {name!r}, where this one flags "
                f"{before:g}; the rows may hold unflagged faults, so --exclude those, or give --accept all"
            )


def _old_regimes(model: FittedModel, given: Sequence[Chunk]) -> list[Regime]:
    """The rows not to forget, less any that are given again and would match their kept copies exactly."""
    if isinstance(model.replay, AbsentBuffer):
        raise TsadError(model.replay.complaint)
    if model.replay is None:
        landmarks = np.array([int(digest, 16) for digest in model.provenance.origins], np.uint64)
        found = np.isin(landmarks, np.concatenate([row_digests(chunk.values) for chunk in given]))
        if found.sum() <= _ENOUGH_AGAIN * len(found):
            raise TsadError(
                "the model has no replay buffer, so it would forget its training rows; "
                "give those too, or train a new model on the old and the new data"
            )
        return []
    replay.check_room(model.replay, model.provenance)
    repeated = iter(replay.repeated_rows(model.replay.stretches, given))
    return [
        tuple(part for chunk in regime for part in replay.runs_of(chunk, ~next(repeated)))
        for regime in model.replay.regimes
    ]


def _new_regimes(
    model: FittedModel,
    chunks: Sequence[Chunk],
    lessons: Sequence[np.ndarray],
    flags: Sequence[Flags],
    recipe: Recipe,
) -> list[Regime]:
    """The familiar rows and the novel ones, screened apart so that neither is set aside as odd."""
    period, novel = model.provenance.period, [novel_rows(each.anomaly) for each in flags]
    most_rows = _MOST_GROWTH * (model.replay.rows if model.replay else model.provenance.rows)
    regimes = []
    for side in (False, True):
        chosen = [rows & (new == side) for rows, new in zip(lessons, novel, strict=True)]
        series = [[segment.chunk for segment in own] for own in by_series(_segments(chunks, chosen)).values()]
        segments = training_segments(
            [part for own in series for part in replay.thinned(own, most_rows // len(series), period)]
        )
        if recipe.screens and segments:
            preparation = with_series(model.ensemble.preparation, normal_rows(segments))
            segments = screened(segments, preparation, period, recipe.seed)
        regimes.append(replay.normal_regime(segments))
    return regimes


def _retrained(parent: FittedModel, regimes: Sequence[Regime], recipe: Recipe, engine: Engine) -> FittedModel:
    period, held = parent.provenance.period, levels.held_series(parent)
    segments = training_segments(replay.interleaved(regimes, period))
    if parent.fleet and (lost := parent.thresholds.keys() - by_series(segments).keys()):
        raise TsadError(
            f"no normal rows of series {min(lost)!r} are left, so the model would forget it; give some too"
        )
    hooks, zone = Hooks(weights=_networks(parent)), parent.ensemble.preparation.channels.zone
    given = segments, (), parent.channels, _going_on(recipe, parent), parent.provenance
    with open_run() as run:
        child = train_model(*given, run=run, engine=engine, hooks=hooks, zone=zone)
    levels.check_same_members(parent, [each.settings.name for each in child.ensemble.members])
    child = levels.with_levels_of(parent, held, child, recipe)
    if parent.provenance.tuned_on_labels:
        log.info("the weights and thresholds that labels tuned are kept")
        child = replace(child, ensemble=child.ensemble.changed(weights=parent.ensemble.weights))
        child = levels.with_facts(child, threshold_rule=parent.provenance.threshold_rule)
    own_levels = tuple(sorted({*parent.provenance.own_levels, *levels.set_by_hand(recipe)}))
    child = levels.with_facts(child, recipe=levels.recipe_to_store(recipe), own_levels=own_levels)
    return replace(child, replay=replay.replay_buffer(regimes, recipe.data, period))


def _replaces_members(model: FittedModel) -> bool:
    """Whether the model's recipe only names a preset, which has changed since it was trained."""
    return "preset" in model.provenance.recipe


def _networks(model: FittedModel) -> dict[str, dict[str, object]]:
    """The weights to start from."""
    members = () if _replaces_members(model) else model.ensemble.members
    return {
        str(each.settings.name): each.network.state_dict()
        for each in members
        if isinstance(each, NetworkMember) and each.network is not None
    }


def _going_on(recipe: Recipe, model: FittedModel) -> Recipe:
    """The recipe for blocks that are screened already, and too short to show what the parent knew."""
    named = model.ensemble.preparation.channels.named
    kinds = {"angles": Role.ANGLE, "counters": Role.COUNTER}
    if not _replaces_members(model):  # what is differenced depends on the members
        kinds["difference"] = Role.DIFFERENCED
    data: dict[str, object] = {key: tuple(named(role)) for key, role in kinds.items()}
    data |= {"window": model.provenance.period, "screen": False, "keep_values": 0}
    epochs = -(-recipe.trainer.epochs // _FEWER_EPOCHS) if _networks(model) else recipe.trainer.epochs
    trainer = recipe.trainer.model_copy(update={"epochs": epochs})
    return recipe.model_copy(update={"data": recipe.data.model_copy(update=data), "trainer": trainer})


def _segments(chunks: Sequence[Chunk], chosen: Sequence[np.ndarray]) -> list[Segment]:
    parts = [part for chunk, rows in zip(chunks, chosen, strict=True) for part in replay.runs_of(chunk, rows)]
    return [segment for segment in training_segments(parts) if segment.usable.any()]
