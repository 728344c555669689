"""The current format: every number that affects a result, as JSON or as a tensor."""

import json

from pydantic import BaseModel, ConfigDict, Field

from tsad.alarms.events import EventRules
from tsad.alarms.rules import Rules
from tsad.alarms.suppression import Signatures
from tsad.members.registry import MEMBERS, AnySettings
from tsad.model.fitted import FittedModel, Provenance
from tsad.persistence import replay_file
from tsad.persistence.container import MAX_MEMBERS, Parts, plain
from tsad.preprocessing.channels import Channels, Scaling
from tsad.preprocessing.preparation import STATISTICS, Preparation
from tsad.scoring.combination import Combination
from tsad.scoring.ensemble import Ensemble
from tsad.scoring.normaliser import Normaliser


class _Member(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    settings: AnySettings
    normaliser: Normaliser
    weight: float = Field(ge=0, le=1)


class _Description(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    channels: Channels
    series: list[str] = Field(min_length=1)
    """In the order of the rows of the scaling's tensors."""
    members: list[_Member] = Field(min_length=1, max_length=MAX_MEMBERS)
    combination: Combination
    rules: Rules
    events: EventRules
    provenance: Provenance
    signatures: Signatures = Signatures()
    memory: replay_file.SavedMemory | None = None


def parts_of(model: FittedModel) -> Parts:
    ensemble, preparation = model.ensemble, model.ensemble.preparation
    members = zip(ensemble.members, ensemble.normalisers, ensemble.weights, strict=True)
    memory, kept = replay_file.saved(model.memory) if model.memory else (None, {})
    description = _Description(
        channels=preparation.channels,
        series=list(preparation.scalings),
        members=[
            _Member(settings=each.settings, normaliser=scale, weight=weight)
            for each, scale, weight in members
        ],
        combination=ensemble.combination,
        rules=model.rules,
        events=model.events,
        provenance=model.provenance,
        signatures=model.signatures,
        memory=memory,
    )
    tensors = {name: preparation.get_buffer(name) for name in (*STATISTICS, "precision", "input_means")}
    for member in ensemble.members:
        tensors |= {f"{member.settings.name}/{key}": value for key, value in member.saved_tensors().items()}
    return Parts(2, json.dumps(description.model_dump(mode="json")), plain(tensors | kept))


def model_of(parts: Parts) -> FittedModel:
    saved, tensors = _Description.model_validate_json(parts.description), parts.tensors
    scalings = zip(saved.series, *(tensors[name].numpy() for name in STATISTICS), strict=True)
    preparation = Preparation(
        saved.channels,
        {series: Scaling(*arrays) for series, *arrays in scalings},
        tensors["precision"],
        tensors["input_means"],
    )
    members = []
    for each in saved.members:
        own = parts.under(f"{each.settings.name}/")
        if not all(value.isfinite().all() for value in own.values()):
            raise ValueError(f"{each.settings.name} holds values that are not finite")
        members.append(MEMBERS[each.settings.kind](each.settings, own))
    normalisers, weights = (
        [each.normaliser for each in saved.members],
        [each.weight for each in saved.members],
    )
    ensemble = Ensemble(preparation, members, normalisers, weights, saved.combination)
    memory = replay_file.loaded(saved.memory, tensors, len(preparation.names)) if saved.memory else None
    rules = saved.rules
    if "outranks_score" not in rules.member.model_fields_set:
        rules = rules.overlaid({"member": {"outranks_score": True}})
    return FittedModel(ensemble, rules, saved.events, saved.provenance, saved.signatures, memory)
