"""Calibrating a model anew, with no member retrained."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tsad.alarms.rules import OF_SERIES
from tsad.errors import TsadError, log, muted
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.replay import AbsentBuffer, ReplayBuffer
from tsad.persistence.reading import check_plan
from tsad.preprocessing.scaling import with_series
from tsad.training.calibration import calibrated, event_rules
from tsad.training.checks import check_levels
from tsad.training.data import NewData
from tsad.training.effects import check_calibration
from tsad.training.fleet import newcomer_margin, refined_scaling
from tsad.training.levels import held_series, recipe_to_store, set_by_hand, with_facts, with_levels_of
from tsad.training.raw_scores import raw_scores
from tsad.training.recipe import DataRecipe, Recipe, overlaid
from tsad.training.replay import normal_regime, replay_buffer
from tsad.training.screening import screened
from tsad.training.target import Target
from tsad.training.training_set import Segment, check_enough, fresh_segments, normal_rows


def recipe_keys(model: FittedModel) -> dict[str, Any]:
    """What a model's own recipe says that bears on calibrating it."""
    stored = model.provenance.recipe
    data = {key: value for key, value in stored.get("data", {}).items() if key == "keep_values"}
    return {"threshold": stored.get("threshold", {}), "data": data}


def recalibrate(
    model: FittedModel, data: NewData, recipe: Recipe, engine: Engine, *, anew: bool, accept_all: bool
) -> FittedModel:
    """New levels from a sample. A series that the model has not seen gets its scaling too.

    Levels that labels or the user chose stay, unless the user asks for them `anew` or gives new labels.
    """
    for recording in data.recordings:
        check_plan(model, recording.plan, recording.name)
    chunks, series_option = [each.chunk for each in data.read(recipe)], data.options.series
    series = {*model.thresholds, *(each.series or "" for each in chunks)}
    check_levels(recipe, series, len(model.ensemble.members))
    segments = fresh_segments(chunks, model.provenance.origins)
    check_enough(segments, data.name)
    if model.fleet and series_option is None:
        raise TsadError("the model is of a fleet; say which series the rows are from with --series")
    child, segments = _with_new_series(model.to(engine.device), segments, recipe, series_option, engine)
    given = {segment.series for segment in segments}
    child = replace(child, events=event_rules(model.events, recipe, model.provenance.step))
    child = with_facts(child, tuned_on_labels=False)
    ensemble = child.ensemble
    raw = raw_scores(ensemble.members, ensemble.preparation, [segment.normal for segment in segments], engine)
    promises_a_rate = not (
        any(segment.label.any() for segment in segments)
        or recipe.rules.score.thresholds
        or recipe.threshold.margin < 1
    )
    with muted(logging.INFO if promises_a_rate else logging.NOTSET):  # the rate of the score alone
        child = calibrated(child, segments, raw, recipe, engine, trust_all=True)
    if child.provenance.newcomer_margin is None:
        child = with_facts(child, newcomer_margin=newcomer_margin(child, segments, engine))
    held = set() if anew or child.provenance.tuned_on_labels else given & held_series(model)
    if held:
        child = with_levels_of(model, held, child, recipe)
        log.info("thresholds that labels or you chose are kept; --false-alarm-rate sets them anew")
    elif promises_a_rate:
        target = Target.of(recipe.threshold, model.provenance.step)
        check_calibration(model, child, segments, target, engine, accept_all=accept_all)
    return data.recorded_in(_recorded(child, model, recipe, given - held, anew=anew), "calibrate", chunks)


def _with_new_series(
    model: FittedModel, segments: Sequence[Segment], recipe: Recipe, series_option: str | None, engine: Engine
) -> tuple[FittedModel, list[Segment]]:
    """The model with their scaling and their rows, and the segments with theirs screened.

    A known series is taken as its rows are, or the rate would not hold on them.
    """
    known, period = model.ensemble.preparation, model.provenance.period
    new = [segment for segment in segments if segment.series not in known.scalings]
    if becomes_fleet := bool(new) and not model.fleet:
        model = with_facts(model, reading=model.provenance.reading | {"series": series_option}, own_levels=())
        no_levels: dict[str, dict[str, Any]] = {rule: {key: {}} for rule, key in OF_SERIES.items()}
        model = replace(model, rules=model.rules.overlaid(no_levels))
    preparation = with_series(known, normal_rows(new), alone=becomes_fleet)
    if recipe.screens and new:
        new = screened(new, preparation, period, recipe.seed)
        preparation = with_series(preparation, normal_rows(new))
    if model.fleet:
        child = model.adopting(rows := normal_rows(new), margin=1)
        child = child.with_scalings({name: refined_scaling(child, own, engine) for name, own in rows.items()})
    else:
        child = replace(model, ensemble=model.ensemble.changed(preparation=preparation.to(engine.device)))
    replay = ReplayBuffer(()) if becomes_fleet and model.replay else model.replay  # old rows are of no series
    child = replace(child, replay=_with_rows(replay, new, recipe.data, period))
    return child, [segment for segment in segments if segment.series in known.scalings] + new


def _with_rows(
    replay: ReplayBuffer | AbsentBuffer | None, new: Sequence[Segment], data: DataRecipe, period: int | None
) -> ReplayBuffer | AbsentBuffer | None:
    if not isinstance(replay, ReplayBuffer):
        return replay if data.keep_values else None
    grown = replay_buffer([*replay.regimes, normal_regime(new)], data, period)
    return grown and replace(grown, examples=replay.examples)


def _recorded(
    model: FittedModel, parent: FittedModel, recipe: Recipe, renewed: set[str], *, anew: bool
) -> FittedModel:
    """The model with what a later update must know. A rate for some of a fleet is not the fleet's."""
    before, asked = parent.provenance, recipe_to_store(recipe)
    is_everyone, is_tuned = renewed == {*model.thresholds}, model.provenance.tuned_on_labels
    stored = overlaid(before.recipe, {"rules": asked.get("rules", {})})
    if "keep_values" in asked.get("data", {}):
        stored = overlaid(stored, {"data": {"keep_values": recipe.data.keep_values}})
    if is_everyone:
        stored["threshold"] = asked.get("threshold", {})
    own = {*model.provenance.own_levels} - renewed | set_by_hand(recipe)
    if anew and not is_everyone and model.provenance.threshold_rule != before.threshold_rule:
        own |= renewed
    return with_facts(
        model,
        recipe=stored,
        own_levels=tuple(sorted(own)),
        tuned_on_labels=is_tuned or before.tuned_on_labels,
        threshold_rule=(model.provenance if is_everyone or is_tuned else before).threshold_rule,
    )
