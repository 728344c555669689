"""The record of a run folder of format 1 or 2, whose checkpoints today's training cannot go on from."""

from typing import Any

from tsad.persistence.container import FORMAT
from tsad.persistence.migrations.recipes import upgraded_recipe

_UNCHANGED = ("seed", "threshold", "events")
"""The tables of a recipe that mean what they did, whatever its members."""


def is_current(record: dict[str, Any]) -> bool:
    return int(record["tsad_run_format"]) == FORMAT


def binding_recipe(record: dict[str, Any]) -> Any:
    """The part of a run's recipe that the command which resumes it must agree with."""
    return record.get("recipe") if is_current(record) else _only(_UNCHANGED, record["recipe"])


def recipe_to_restart(record: dict[str, Any]) -> dict[str, Any] | None:
    """A record spells out every default of its day, and those must not overrule today's preset."""
    if is_current(record):
        return None
    recipe = upgraded_recipe(record["recipe"])
    return _only(("preset", *_UNCHANGED), recipe) if "preset" in recipe else recipe


def _only(keys: tuple[str, ...], recipe: dict[str, Any]) -> dict[str, Any]:
    return {key: recipe[key] for key in keys if key in recipe}
