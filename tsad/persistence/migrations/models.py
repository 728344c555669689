"""A model file of format 1 or 2, as one of today's. Each step takes it one format further."""

import json
import re
from typing import Any

import torch

from tsad.errors import log
from tsad.io.chunk import Reason
from tsad.io.output import PathLike
from tsad.persistence.container import FORMAT, REPLAY, Parts
from tsad.persistence.migrations.recipes import LEVELS, upgraded_recipe, upgraded_rules, without_training_keys

# What format 1 did not save, because its code held it.
_CHANNELS = {"bridge": 5, "interpolate": True, "clip": 1e4, "moved": 10.0}
_MEMBER = {"trailing": 1, "quantile": 0.99, "power": 1.0}
_RULES = {
    "missing": {"enabled": False},
    "lasting": {"enabled": False},
    "out_of_range": {"margin": 1},
    "stuck": {"rows": 32},
    "unknown_state": {"rows": 8},
}
_EVENTS = {"merge_gap": 10, "min_duration": 1}

_THRESHOLD_RULE = re.compile(
    r"(?:a false-alarm rate of (?P<false_alarm_rate>[\d.e-]+)|one false alarm in (?P<false_alarms_per>.+?))"
    r"(?:, times (?P<margin>[\d.e+-]+))?"
)


def upgraded_model(parts: Parts, source: PathLike) -> tuple[Parts, Parts | None]:
    """Today's parts of the model, and those of its replay buffer if the file held one.

    It keeps the checksum that results, jobs and stream states know it by.
    """
    if parts.format == FORMAT:
        return parts, None
    saved, tensors = json.loads(parts.description), dict(parts.tensors)
    if parts.format == 1:
        saved, tensors = _to_format_2(saved, tensors)
    memory, replay = saved.pop("memory", None), None
    if memory:
        bounds = {"regimes": memory["eras"], "examples": memory.get("examples", [])}
        rows = {key: tensors.pop(f"memory.{key}") for key in ("values", "time")}
        replay = Parts(FORMAT, json.dumps(bounds), rows, REPLAY)
        log.info(
            f"{source} holds {len(rows['values']):,} rows of its training data; "
            "before you hand it on, make a copy without them with `tsad export`"
        )
    recipe = memory["recipe"] if memory else _recipe_shown_by(saved, parts.format)
    by_hand = {series for rule, key in LEVELS.items() for series in _rule(recipe, rule).get(key, ())}
    saved["provenance"] |= {
        "recipe": upgraded_recipe(recipe),
        "tuned_on_labels": "labelled" in saved["provenance"].get("threshold_rule", ""),
        "own_levels": sorted(by_hand),
    }
    for member in saved["members"]:
        member["settings"] = without_training_keys(member["settings"])
    saved |= {"rules": upgraded_rules(saved["rules"]), "known_as": parts.digest}
    saved["suppression"] = _suppression(saved.pop("signatures", {}))
    return Parts(FORMAT, json.dumps(saved), tensors), replay


def _suppression(old: dict[str, Any]) -> dict[str, Any]:
    old.get("reach", {}).pop("longest", None)
    return old | {verdict: _marks(old.get(verdict, [])) for verdict in ("normal", "faults")}


def _marks(old: list[dict[str, Any]]) -> dict[str, Any]:
    """A signature stood for every rule that had tripped, and took its shares from a rule on the values."""
    signatures, exemptions = [], []
    for each in old:
        reasons = each.pop("reasons")
        of_values = [reason for reason in reasons if reason != Reason.SCORE]
        common = {"example": each["example"], "series": each["series"], "rows": each["rows"]}
        exemptions += [
            common | {"reason": reason, "channel": channel}
            for reason in of_values
            for channel in each["highest"]
        ]
        if reasons != [Reason.MISSING]:
            signatures.append(each | {"share": 0} if of_values else each)
    return {"signatures": signatures, "exemptions": exemptions}


def _rule(recipe: dict[str, Any], name: str) -> dict[str, Any]:
    return dict(recipe.get("rules", {}).get(name, {}))


def _recipe_shown_by(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """A model without kept rows did not keep its recipe either."""
    found = _THRESHOLD_RULE.fullmatch(saved["provenance"].get("threshold_rule", ""))
    threshold = {key: value for key, value in (found.groupdict() if found else {}).items() if value}
    rules = {
        name: {key: value for key, value in rule.items() if key != LEVELS.get(name)}
        for name, rule in saved["rules"].items()
        if version > 1 or name == "member"  # format 1 had no keys for the others
    }
    members = [each["settings"] for each in saved["members"]]
    return {"members": members, "ensemble": saved["combination"], "threshold": threshold, "rules": rules}


def _to_format_2(
    old: dict[str, Any], tensors: dict[str, torch.Tensor]
) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    member = {"enabled": old["combination"].pop("solo"), "limits": old["limits"]}
    saved = {
        "channels": {"roles": old["channels"], **_CHANNELS},
        "series": list(old["thresholds"]),
        "members": [
            {"settings": _MEMBER | each["settings"], "normaliser": each["gauge"], "weight": each["weight"]}
            for each in old["members"]
        ],
        "combination": old["combination"],
        "rules": _RULES | {"score": {"thresholds": old["thresholds"]}, "member": member},
        "events": _EVENTS,
        "provenance": old["provenance"],
    }
    unknown = torch.full_like(tensors["centre"], torch.nan)
    tensors |= {"low": unknown, "high": unknown, "resolution": torch.zeros_like(unknown)}
    tensors |= {"max_deviation": tensors.pop("leash"), "reliable": ~tensors["spread"].isnan()}
    return saved, tensors | {"input_means": torch.empty(0)}
