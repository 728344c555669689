"""Calibrating a model anew, with no member retrained."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

from tsad.alarms.rules import Rules
from tsad.errors import TsadError, log, muted
from tsad.io.chunk import Chunk
from tsad.io.notes import listed
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.replay import Memory
from tsad.preprocessing.scaling import with_series
from tsad.training.calibration import OF_SERIES, calibrated, event_rules
from tsad.training.effects import tell_of_calibration
from tsad.training.material import Piece, check_enough, fresh_pieces, normal_rows
from tsad.training.raw_scores import raw_scores
from tsad.training.recipe import Recipe, load_recipe
from tsad.training.replay import memory_of, normal_era
from tsad.training.screening import screened
from tsad.training.target import Target


def recalibrate(
    model: FittedModel,
    chunks: Sequence[Chunk],
    recipe: Recipe,
    series_option: str | None,
    *,
    name: str,
    engine: Engine,
) -> FittedModel:
    """New weights and thresholds from a sample. A series that the model has not seen gets its scaling too."""
    pieces = fresh_pieces(chunks, model.provenance.origins)
    check_enough(pieces, name)
    if model.fleet and series_option is None:
        raise TsadError("the model is of a fleet; say which series the rows are from with --series")
    rules, provenance, known = model.rules, model.provenance, model.ensemble.preparation
    unseen = {series: rows for series, rows in normal_rows(pieces).items() if series not in known.scalings}
    if becomes_fleet := bool(unseen) and not model.fleet:
        provenance = provenance.model_copy(update={"reading": provenance.reading | {"series": series_option}})
        rules = rules.overlaid({rule: {key: {}} for rule, key in OF_SERIES.items()})
    rules = _without_stale_levels(rules, recipe, {piece.series for piece in pieces})
    preparation = with_series(known, unseen, alone=becomes_fleet)
    if recipe.data.screen and unseen:  # a known series is as its rows are, or the rate would not hold on them
        pieces = [piece for piece in pieces if piece.series not in unseen] + screened(
            [piece for piece in pieces if piece.series in unseen], preparation, provenance.period, recipe.seed
        )
        preparation = with_series(
            preparation, normal_rows(piece for piece in pieces if piece.series in unseen)
        )
    events = event_rules(model.events, recipe, provenance.step)
    memory = _memory(
        model, [piece for piece in pieces if piece.series in unseen], recipe, alone=becomes_fleet
    )
    ensemble = model.ensemble.changed(preparation=preparation)
    child = FittedModel(ensemble, rules, events, provenance, model.signatures, memory).to(engine.device)
    ensemble = child.ensemble
    raw = raw_scores(ensemble.members, ensemble.preparation, [piece.normal for piece in pieces], engine)
    has_faults = any(piece.label.any() for piece in pieces)
    wording = Target.of(recipe.threshold, provenance.step).wording
    if not has_faults and not recipe.threshold.model_fields_set and provenance.threshold_rule != wording:
        log.warning(
            f"the threshold was for {provenance.threshold_rule}, and is now for {wording}; "
            "give --false-alarm-rate or --false-alarms-per for another"
        )
    if has_faults or recipe.rules.score.thresholds or recipe.threshold.margin < 1:  # no rate is promised
        return calibrated(child, pieces, raw, recipe, engine, trust_all=True)
    with muted(logging.INFO):  # the rate to expect of the score alone
        child = calibrated(child, pieces, raw, recipe, engine, trust_all=True)
    tell_of_calibration(model, child, pieces, Target.of(recipe.threshold, provenance.step), engine)
    return child


def _without_stale_levels(rules: Rules, recipe: Recipe, given: set[str]) -> Rules:
    """Normal scores can stay above a lasting level for fewer rows than it was set for."""
    asked = rules.overlaid(recipe.rule_changes).lasting
    if asked.rows >= rules.lasting.rows:
        return rules
    if asked.enabled and (lost := rules.lasting.levels.keys() - given - recipe.rules.lasting.levels.keys()):
        log.warning(
            f"the rule lasting is now off in series {listed(sorted(lost))}, whose level was for "
            f"{rules.lasting.rows} rows; calibrate on rows of every series"
        )
    return rules.overlaid({"lasting": {"levels": {}}})


def _memory(model: FittedModel, unseen: Sequence[Piece], recipe: Recipe, *, alone: bool) -> Memory | None:
    """With the new series' rows, and the new threshold and rules, so that an update keeps them all."""
    if model.memory is None:
        return None
    asked = recipe.model_dump(mode="json", include={"threshold"}) | {"rules": recipe.rule_changes}
    base = deepcopy(model.memory.recipe)
    if alone:  # levels set by hand were for no series
        for rule, key in OF_SERIES.items():
            base.get("rules", {}).get(rule, {}).pop(key, None)
    own = load_recipe("default", [asked], base=base)
    if alone:  # the old rows are of no series
        return memory_of([normal_era(unseen)], own, model.provenance.period)
    memory = memory_of([*model.memory.eras, normal_era(unseen)], own, model.provenance.period)
    return memory and replace(memory, examples=model.memory.examples)
