"""All that format 1 needs: its file, its run's recipe, and the way its rules were written into its score."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tsad.alarms.rules import MemberRule, Observation, ScoreRule
from tsad.io.chunk import Reason
from tsad.io.result_tables import Columns
from tsad.model.fitted import Alarms, FittedModel
from tsad.persistence import model_parts
from tsad.persistence.container import Parts

_SLOPE_BEFORE, _SLOPE_PAST = 10.0, 0.01  # of a lone member's alarm around its limit, in thresholds
_ALARM, _HINT = 1.05, 0.5  # the least score of a row that breaks a rule, or bends one, in thresholds

# What format 1 did not save, because its code held it.
_CHANNELS = {"bridge": 5, "interpolate": True, "clip": 1e4, "moved": 10.0}
_MEMBER = {"trailing": 1, "quantile": 0.99, "power": 1.0}
_RULES = {
    "missing": False,
    "lasting": False,
    "out_of_range": {"margin": 1},
    "stuck": {"rows": 32},
    "unknown_state": {"rows": 8},
}
_EVENTS = {"merge_gap": 10, "min_duration": 1}


@dataclass(frozen=True)
class Format1Model(FittedModel):
    """Its results have no reason: a rule raises the score over the threshold instead."""

    parts: Parts = field(kw_only=True, repr=False)
    """As they were read, and as they are saved again."""

    @cached_property
    def columns(self) -> Columns:
        return replace(super().columns, reason=False)

    def alarms(self, seen: Observation) -> Alarms:
        score, shares = seen.output.score, seen.output.shares
        threshold = self.thresholds[seen.readings.series]
        floors = _HINT * ((seen.readings.values == 1) & self.ensemble.preparation.is_idle)
        for rule in self.watching(seen.readings.series):
            if isinstance(rule, MemberRule):
                score = _lifted(score, rule.excess(seen), threshold)
            elif not isinstance(rule, ScoreRule):
                floors = floors.masked_fill(rule.trips(seen), _ALARM)
        floor = floors.amax(1) * threshold
        raised = floor > score.nan_to_num(0)
        score = torch.where(raised, floor, score)
        shares = torch.where(raised[:, None], floors / floors.sum(1, keepdim=True), shares)
        return Alarms(score, ((score.double() > threshold) * int(Reason.SCORE)).to(torch.int8), shares)


def _lifted(score: Tensor, excess: Tensor, threshold: float) -> Tensor:
    """Just over the threshold where one member is past its limit, with no jump on the way there."""
    lift = 1 + torch.where(excess > 0, excess * _SLOPE_PAST, excess * _SLOPE_BEFORE)
    lifted = threshold * lift
    # Format 1 worked in float64, where the least excess shows.
    return score.maximum(torch.where(excess > 0, lifted.clamp(min=threshold * (1 + 2e-7)), lifted))


def model_of(parts: Parts) -> Format1Model:
    old, tensors = json.loads(parts.description), dict(parts.tensors)
    member = {"enabled": old["combination"].pop("solo"), "limits": old["limits"], "outranks_score": False}
    description = {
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
    new = model_parts.model_of(Parts(2, json.dumps(description), tensors | {"input_means": torch.empty(0)}))
    return Format1Model(new.ensemble, new.rules, new.events, new.provenance, parts=parts)


def recipe_of(recorded: dict[str, Any]) -> dict[str, Any]:
    """A format-1 run's recipe, with what keeps its networks' inputs as they were."""
    return recorded | {"data": recorded["data"] | {"angles": [], "counters": [], "calendar": False}}
