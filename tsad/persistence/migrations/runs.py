"""The record of a run folder of format 1 or 2, whose checkpoints today's training cannot go on from."""

from pathlib import Path
from typing import Any, NamedTuple

from tsad.errors import log
from tsad.persistence.container import FORMAT
from tsad.persistence.migrations.recipes import upgraded_recipe

_UNCHANGED = ("seed", "threshold", "events")
"""The tables of a recipe that mean what they did, whatever its members."""


class Resumption(NamedTuple):
    """How a run goes on."""

    binding_recipe: Any
    """The part of its recipe that the command which resumes it must agree with."""
    is_final: bool = False
    """Whether it has a model that today's code would not make again, and so must not replace."""
    restart_recipe: dict[str, Any] | None = None
    """What to train by, if its networks must be trained again."""


def resumption(record: dict[str, Any], *, is_finished: bool) -> Resumption:
    """A record spells out every default of its day, and those must not overrule today's preset."""
    if int(record["tsad_run_format"]) == FORMAT:
        return Resumption(record.get("recipe"))
    binding = _only(_UNCHANGED, record["recipe"])
    if is_finished:
        return Resumption(binding, is_final=True)
    recipe = upgraded_recipe(record["recipe"])
    if "preset" in recipe:
        recipe = _only(("preset", *_UNCHANGED), recipe)
    return Resumption(binding, restart_recipe=recipe)


def warn_of_restart(folder: Path) -> None:
    log.warning(f"an earlier release began {folder}, so its networks are trained again")


def is_calibrated_with(calibration: dict[str, Any], network: str, digest: str) -> bool:
    """A run that kept no digests of its networks' weights is trusted."""
    return "digests" not in calibration or bool(calibration["digests"][network] == digest)


def _only(keys: tuple[str, ...], recipe: dict[str, Any]) -> dict[str, Any]:
    return {key: recipe[key] for key in keys if key in recipe}
