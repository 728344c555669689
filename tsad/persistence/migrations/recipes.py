"""A recipe that a model or a run folder of format 1 or 2 stored, as one of today's."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

LEVELS = {"score": "thresholds", "member": "limits", "lasting": "levels"}
"""For each rule of those formats that has one, its key with a value for each series."""
RETIRED_KEYS = ("linear", "trust", "drift", "average", "lags", "steady_only")
"""Keys that the members of those formats may have, and with which none can be trained."""

_NETWORKS = ("stacked_lstm", "encoder_decoder", "cred")
_PRESETS: list[tuple[str, tuple[str, ...], tuple[float, ...]]] = [
    # The released presets, known by their members' names and weights: those of format 1, then of format 2.
    ("default", ("shapes", "levels", "chart", *_NETWORKS, "seasonal"), (1, 0.15, 0.02, 0.05, 0.05, 0.05, 0)),
    ("fast", ("shapes", "levels", "chart", "stacked_lstm"), (1, 0.2, 0.02, 0.1)),
    ("default", (*_NETWORKS, "shapes", "levels", "seasonal"), (0.4, 0.6, 1, 1, 0.07, 0)),
    ("fast", ("stacked_lstm", "encoder_decoder", "shapes"), (0.4, 0.8, 0.7)),
    ("live", (*_NETWORKS, "shapes"), (0.4, 0.8, 0.8, 1)),
]
_EPOCHS_OF_FAST = 5
_VIEWS = {"stacked_lstm": "past", "cred": "inputs"}


def upgraded_recipe(stored: dict[str, Any]) -> dict[str, Any]:
    """Members that came from a preset give way to the key "preset", and so to today's version of it.

    Levels that were set by hand are left out, since the model itself has them.
    """
    recipe = deepcopy(stored)
    recipe["rules"] = rules = upgraded_rules(recipe.get("rules", {}))
    for rule, key in LEVELS.items():
        rules.get(rule, {}).pop(key, None)
    if not recipe.get("ensemble", {}).pop("solo", True):
        rules["member"] = {"enabled": False}
    if preset := _preset_of(recipe["members"]):
        del recipe["members"]
        recipe["preset"] = preset
    else:
        recipe["members"] = list(map(_trainable, recipe["members"]))
    if preset == "fast" and recipe.get("trainer", {}).get("epochs") == _EPOCHS_OF_FAST:
        del recipe["trainer"]["epochs"]
    return recipe


def upgraded_rules(stored: dict[str, Any]) -> dict[str, Any]:
    """Those of a recipe or of a model."""
    rules = deepcopy(stored)
    rules.get("member", {}).pop("outranks_score", None)
    return rules


def refuse_retired_keys(member: Any) -> None:
    """Of a member's table in a recipe that a user wrote, which is not translated."""
    if isinstance(member, Mapping) and member.get("kind") in (*_NETWORKS, "neighbours"):
        for key in (key for key in RETIRED_KEYS if key in member):
            remedy = 'give the network a view, such as "others"' if key == "linear" else "take it out"
            raise ValueError(f"{key} is no longer a key; {remedy}")


def without_training_keys(member: dict[str, Any]) -> dict[str, Any]:
    """Training turned these into the member's weight, gain and Gaussian."""
    spent = ("trust", "drift") if "segmentation" in member or member["kind"] in _NETWORKS else ("trust",)
    return {key: value for key, value in member.items() if key not in spent}


def _trainable(member: dict[str, Any]) -> dict[str, Any]:
    """A network that had a linear path becomes the conditional one that took its place."""
    if member.get("linear"):
        kept = {key: member[key] for key in ("kind", "name", "weight", "hidden") if key in member}
        return kept | {"view": _VIEWS.get(member["kind"], "others")}
    is_ours = "segmentation" in member or member["kind"] in (*_NETWORKS, "neighbours")
    retired = ("linear", "average", "lags", "steady_only") * is_ours
    return {key: value for key, value in without_training_keys(member).items() if key not in retired}


def _preset_of(members: list[dict[str, Any]]) -> str | None:
    outline = tuple(each["name"] for each in members), tuple(each.get("weight", 1) for each in members)
    return next((preset for preset, names, weights in _PRESETS if (names, weights) == outline), None)
