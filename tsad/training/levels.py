"""Levels that a new model takes over from its parent, since labels or the user chose them.

A series' levels are its threshold and the other rules' limits. They carry over because retrained members
are put on the same scale as before.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from tsad.alarms.rules import OF_SERIES
from tsad.errors import TsadError
from tsad.model.fitted import FittedModel
from tsad.training.recipe import Recipe


def recipe_to_store(recipe: Recipe) -> dict[str, Any]:
    stored = recipe.model_dump(mode="json", exclude_unset=True)
    for rule, key in OF_SERIES.items():
        stored.get("rules", {}).get(rule, {}).pop(key, None)
    return stored


def set_by_hand(recipe: Recipe) -> set[str]:
    """The series for which a recipe gives any level."""
    return {series for rule, key in OF_SERIES.items() for series in getattr(getattr(recipe.rules, rule), key)}


def asks_for_a_threshold(recipe: Recipe) -> bool:
    return bool(recipe.threshold.model_fields_set - {"beta"})


def held_series(model: FittedModel) -> set[str]:
    """Those whose levels would be lost if they were set anew by the model's recipe."""
    return set(model.thresholds if model.provenance.tuned_on_labels else model.provenance.own_levels)


def check_same_members(parent: FittedModel, names: Sequence[str | None], *, replaced: bool = False) -> None:
    """Held levels mean nothing to other members."""
    are_others = replaced or [*names] != [each.settings.name for each in parent.ensemble.members]
    if are_others and held_series(parent):
        how = "tuned on labels" if parent.provenance.tuned_on_labels else "set apart from its recipe"
        raise TsadError(
            f"the model's thresholds were {how}, and do not fit the other members that this update trains; "
            "update with --false-alarm-rate 0.001, and then set them again with `tsad calibrate`"
        )


def with_levels_of(
    parent: FittedModel, held: Collection[str], model: FittedModel, recipe: Recipe
) -> FittedModel:
    """The model with the parent's levels in the held series, but for any that the recipe sets by hand."""
    changes = {}
    for rule, key in OF_SERIES.items():
        new, old, by_hand = (getattr(getattr(each.rules, rule), key) for each in (model, parent, recipe))
        levels = {series: level for series, level in new.items() if series not in held}
        levels |= {series: level for series, level in old.items() if series in held} | by_hand
        changes[rule] = {key: {series: levels[series] for series in model.thresholds if series in levels}}
    return replace(model, rules=model.rules.overlaid(changes))


def with_facts(model: FittedModel, **facts: Any) -> FittedModel:
    return replace(model, provenance=model.provenance.model_copy(update=facts))
