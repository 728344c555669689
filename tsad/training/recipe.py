"""Recipes: a preset, overlaid by TOML files and flags, checked so that a mistyped key is named."""

import difflib
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

from tsad.alarms.rules import Rules
from tsad.errors import TsadError
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.member import Settings
from tsad.members.neighbours import MAX_BANK, NeighboursSettings
from tsad.members.registry import MEMBERS, AnySettings, UnknownKind, type_of
from tsad.persistence.container import MAX_MEMBERS
from tsad.persistence.migrations.recipes import RETIRED_KEYS, refuse_retired_keys
from tsad.preprocessing.roles import Kinds
from tsad.schema import Schema
from tsad.scoring.combination import Combination

Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_PRESETS = Path(__file__).with_name("presets")
_MAX_BYTES, _MAX_DEPTH = 1 << 16, 20
_DEEP_KEY = re.compile(rf"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_DEPTH}}}""")
"""A dotted key, which costs the parser memory by the square of its depth."""


class DataRecipe(Kinds):
    window: int | str | None = None
    """The data's cycle, as rows or a time. By default it is detected."""
    max_train_rows: int | None = Field(None, ge=64)
    calendar: bool = True
    """Let the time of day and week serve as inputs, where that helps on rows that were held out."""
    screen: bool | None = None
    """Set aside gross outliers among rows that are supposed to be normal."""
    keep_values: int = Field(500_000, ge=0, le=100_000_000)
    """How many training values the replay buffer keeps for `tsad update`, at 8 bytes each. 0 keeps none."""


class EnsembleRecipe(Combination):
    rescale: bool = True
    """Put every member's score on one scale before damping. The thesis does not."""
    settle_after: int | str | None = None
    """How long an error must last to become the baseline: a time, rows, or "never".

    By default it is 14 days, or where there are no dates the length of training.
    """
    width_scale: int = Field(1, ge=1, le=16)
    """Multiplies the `width` and `hidden` of every conditional network."""
    bank_scale: int = Field(1, ge=1, le=64)
    """Multiplies the `bank` of every search for the nearest window."""


class ThresholdRecipe(Schema):
    false_alarm_rate: float = Field(0.001, gt=0, lt=1)
    false_alarms_per: int | str | None = None
    margin: float = Field(1.0, gt=0, le=100)
    """Multiplies a threshold found without labels, for data that moves more later than it did in training."""
    beta: float = Field(1.0, gt=0, le=100)
    """With labels, the F-beta to maximise: above 1 favours recall."""


class EventsRecipe(Schema):
    merge_gap: int | str | None = None
    """Flagged rows with at most this much between them are one event: rows, or a time. 10 by default."""
    min_duration: int | str | None = None
    """A shorter event is not reported."""


class TrainerRecipe(Schema):
    epochs: int = Field(8, ge=1)
    batches: int = Field(200, ge=1)
    """The most in an epoch, which otherwise sees each row about twice, in windows drawn at random."""
    batch_size: int = Field(32, ge=1, le=65_536)
    learning_rate: float = Field(0.01, gt=0)
    patience: int = Field(2, ge=1)
    gradient_clip: float = Field(1.0, gt=0)
    precision: Literal["32-true", "16-mixed", "bf16-mixed"] = "32-true"
    devices: int = Field(1, ge=-1)
    """How many cards, or CPU processes, train each network together; -1 is every card."""
    cuda_graphs: bool = Field(False, exclude=True)
    """Whether one card replays the curves' steps. It changes only the speed, and so is not stored."""


class Recipe(Schema):
    seed: int = Field(0, ge=0, lt=2**32)
    data: DataRecipe = DataRecipe()
    members: tuple[AnySettings, ...] = Field(min_length=1, max_length=MAX_MEMBERS)
    ensemble: EnsembleRecipe = EnsembleRecipe()
    threshold: ThresholdRecipe = ThresholdRecipe()
    rules: Rules = Rules()
    events: EventsRecipe = EventsRecipe()
    trainer: TrainerRecipe = TrainerRecipe()

    @property
    def kinds(self) -> Kinds:
        """A conditional network allows for drift itself, so channels are then differenced only on request."""
        kinds = Kinds(**{key: getattr(self.data, key) for key in Kinds.model_fields})
        if self.is_conditional and "difference" not in self.data.model_fields_set:
            return kinds.model_copy(update={"difference": ()})
        return kinds

    @property
    def screens(self) -> bool:
        """A conditional network does not learn faults, and would miss the rare states that a screen takes."""
        return not self.is_conditional if self.data.screen is None else self.data.screen

    @property
    def is_conditional(self) -> bool:
        return any(isinstance(member, ConditionalSettings) for member in self.members)

    @property
    def rule_changes(self) -> dict[str, dict[str, Any]]:
        """What the recipe itself says of the rules."""
        return self.rules.model_dump(exclude_unset=True)

    @property
    def scaled_members(self) -> list[Settings]:
        """The members, with `bank_scale` and `width_scale` applied."""
        return [each.model_copy(update=self._scaled_sizes(each)) for each in self.members]

    def _scaled_sizes(self, member: Settings) -> dict[str, int]:
        if isinstance(member, NeighboursSettings):
            return {"bank": min(member.bank * self.ensemble.bank_scale, MAX_BANK)}
        if isinstance(member, ConditionalSettings):
            scale = self.ensemble.width_scale
            return {"width": min(member.width * scale, 256), "hidden": min(member.hidden * scale, 1024)}
        return {}

    @field_validator("members", mode="before")
    @classmethod
    def _trainable(cls, members: Any) -> Any:
        for table in members if isinstance(members, list | tuple) else ():
            refuse_retired_keys(table)
        return members

    @field_validator("members")
    @classmethod
    def _named(cls, members: tuple[Settings, ...]) -> tuple[Settings, ...]:
        if not any(member.weight for member in members):
            raise ValueError("at least one weight must be above 0")
        kinds = Counter(member.kind for member in members)
        names = [
            member.name or (member.kind if kinds[member.kind] == 1 else f"{member.kind}_{number}")
            for number, member in enumerate(members, 1)
        ]
        if len(set(names)) < len(names):
            raise ValueError("two have the same name")
        return tuple(
            each.model_copy(update={"name": name}) for each, name in zip(members, names, strict=True)
        )


def load_recipe(
    preset: str,
    configs: Iterable[Config] = (),
    flags: Mapping[str, Any] | None = None,
    *,
    base: Mapping[str, Any] | None = None,
) -> Recipe:
    """Later layers win key by key, except that a list of members replaces the one before it.

    `flags` maps dotted keys to values, None meaning not given. A `base` takes the preset's place,
    or names one under the key "preset" and is laid over that.
    """
    if base is not None and "preset" in base:
        own = dict(base)
        return load_recipe(own.pop("preset"), [own, *configs], flags)
    presets = sorted(path.stem for path in _PRESETS.glob("*.toml"))
    if preset not in presets:
        raise TsadError(f"unknown preset {preset!r}; use {', '.join(presets)}")
    layers = [_layer(config) for config in (base or _PRESETS / f"{preset}.toml", *configs)]
    for key, value in (flags or {}).items():
        *tables, name = key.split(".")
        if value is not None:
            flag = "--" + name.replace("_", "-")
            layers.append((flag, {tables[0]: {name: value}} if tables else {name: value}))
    merged: dict[str, Any] = {}
    for source, layer in layers:
        if isinstance(asked := layer.get("threshold"), Mapping) and "false_alarm_rate" in asked:
            merged.get("threshold", {}).pop("false_alarms_per", None)
        merged = overlaid(merged, layer)
        try:
            recipe = Recipe.model_validate(merged)
        except ValidationError as error:
            raise TsadError(f"{source}: {_complaint(error.errors()[0], merged)}") from None
    return recipe


def overlaid(under: Any, over: Any) -> Any:
    """Tables are merged key by key, and any other value replaces the one under it."""
    if not isinstance(over, Mapping):
        return over
    under = under if isinstance(under, dict) else {}
    return under | {key: overlaid(under.get(key), value) for key, value in over.items()}


def _layer(config: Config) -> tuple[str, Mapping[str, Any]]:
    name = "config" if isinstance(config, Mapping) else str(config)
    try:
        layer = config if isinstance(config, Mapping) else _read_toml(Path(config))
        _check_depth(layer, _MAX_DEPTH)
    except RecursionError:
        raise TsadError(f"{name}: is nested past the limit of {_MAX_DEPTH} levels; flatten it") from None
    return name, layer


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise TsadError(f"{path}: is larger than the limit of {_MAX_BYTES >> 10} kB for a recipe")
        text = path.read_text("utf-8-sig")
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except FileNotFoundError:
        raise TsadError(f"{path}: no such recipe file") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise TsadError(f"{path} is not valid TOML: {error}") from None


def _check_depth(value: Any, room: int) -> None:
    if room < 0:
        raise RecursionError
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            _check_depth(each, room - 1)


def _complaint(error: ErrorDetails, merged: Mapping[str, Any]) -> str:
    *tables, key = error["loc"]
    known: Iterable[str]
    if tables and tables[0] == "members":
        number = int([*tables, key][1])
        where = f" of member {number + 1}"
        if isinstance(error.get("ctx", {}).get("error"), UnknownKind):
            return f"the kind{where} must be one of {', '.join(MEMBERS)}"
        key = [*tables, key, "the settings"][2]
        fields = type_of(merged["members"][number]).settings_type.model_fields
        known = [each for each in fields if each not in RETIRED_KEYS]
    else:
        table: Any = Recipe
        path = []
        for name in map(str, tables):
            if not isinstance(inner := table.model_fields[name].default, BaseModel):
                key = name
                break
            table = type(inner)
            path.append(name)
        where, known = f" in [{'.'.join(path)}]" * bool(path), table.model_fields
    if error["type"] != "extra_forbidden":
        return f"{key}{where}: {error['msg'].removeprefix('Value error, ')}"
    close = difflib.get_close_matches(str(key), known, 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
    return f"unknown key {key!r}{where}; {remedy}"
