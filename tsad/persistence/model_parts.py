"""What a model file holds: every number that affects a result, as JSON or as a tensor."""

import json
from typing import Self

from pydantic import Field

from tsad.alarms.events import EventRules
from tsad.alarms.rules import Rules
from tsad.alarms.suppression import Suppression
from tsad.members.registry import AnySettings, type_of
from tsad.model.fitted import FittedModel
from tsad.model.provenance import Provenance
from tsad.model.replay import AbsentBuffer, ReplayBuffer
from tsad.persistence.container import FORMAT, MAX_MEMBERS, Parts, plain
from tsad.persistence.replay_file import replay_parts
from tsad.preprocessing.channels import Channels, Scaling
from tsad.preprocessing.preparation import STATISTICS, Preparation
from tsad.schema import Schema
from tsad.scoring.baseline import Settling
from tsad.scoring.combination import Combination
from tsad.scoring.ensemble import Ensemble
from tsad.scoring.normaliser import Normaliser


class _Member(Schema):
    settings: AnySettings
    normaliser: Normaliser
    weight: float = Field(ge=0, le=1)


class _Replay(Schema):
    """By which a model knows its replay buffer's file."""

    digest: str
    rows: int = Field(ge=0)

    @classmethod
    def of(cls, buffer: ReplayBuffer | AbsentBuffer) -> Self:
        digest = replay_parts(buffer).digest if isinstance(buffer, ReplayBuffer) else buffer.digest
        return cls(digest=digest, rows=buffer.rows)


class _Description(Schema):
    channels: Channels
    series: list[str] = Field(min_length=1)
    """In the order of the rows of the scaling's tensors."""
    members: list[_Member] = Field(min_length=1, max_length=MAX_MEMBERS)
    combination: Combination
    settling: Settling | None = None
    rules: Rules
    events: EventRules
    provenance: Provenance
    suppression: Suppression = Suppression()
    replay: _Replay | None = None
    known_as: str | None = None
    """The checksum of the file that it was first saved in, if that is not this file's."""


def parts_of(model: FittedModel) -> Parts:
    ensemble, preparation = model.ensemble, model.ensemble.preparation
    members = zip(ensemble.members, ensemble.normalisers, ensemble.weights, strict=True)
    description = _Description(
        channels=preparation.channels,
        series=list(preparation.scalings),
        members=[
            _Member(settings=each.settings, normaliser=scale, weight=weight)
            for each, scale, weight in members
        ],
        combination=ensemble.combination,
        settling=ensemble.settling,
        rules=model.rules,
        events=model.events,
        provenance=model.provenance,
        suppression=model.suppression,
        replay=_Replay.of(model.replay) if model.replay else None,
    )
    tensors = {name: preparation.get_buffer(name) for name in (*STATISTICS, "precision", "input_means")}
    for member in ensemble.members:
        tensors |= {f"{member.settings.name}/{key}": value for key, value in member.saved_tensors().items()}
    saved = description.model_dump(mode="json")
    parts = Parts(FORMAT, json.dumps(saved), plain(tensors))
    if model.digest in (None, parts.digest):
        return parts
    return parts._replace(description=json.dumps(saved | {"known_as": model.digest}))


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
        members.append(type_of(dict(each.settings))(each.settings, own))
    normalisers = [each.normaliser for each in saved.members]
    weights = [each.weight for each in saved.members]
    ensemble = Ensemble(preparation, members, normalisers, weights, saved.combination, saved.settling)
    replay = AbsentBuffer(saved.replay.digest, saved.replay.rows) if saved.replay else None
    model = FittedModel(ensemble, saved.rules, saved.events, saved.provenance, saved.suppression, replay)
    return model.known_as(saved.known_as or parts.digest)
