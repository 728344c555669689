"""A model's saved form: one safetensors file, with everything but the tensors as JSON in its metadata.

Nothing in it is code, and nothing is allocated for a size that the file's own length does not bear out.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from pydantic import BaseModel, ConfigDict, Field

from tsad.alarms.model import FittedModel, Provenance
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.output import PathLike, atomic
from tsad.kernels.engine import CPU, Engine
from tsad.members.registry import MEMBERS, AnySettings
from tsad.preprocessing.preparation import Preparation, Role, Scaling
from tsad.scoring.combination import Combination
from tsad.scoring.normaliser import Normaliser

FORMAT = 1
MAX_HEADER_BYTES = 16 << 20
MAX_MEMBERS = 64
_MAX_REACH = 1 << 20
_TRIAL_ROWS = 64
_SCALING = ("centre", "spread", "leash", "restless")


class _SavedMember(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    settings: AnySettings
    gauge: Normaliser
    weight: float = Field(ge=0, le=1)


class _Description(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    channels: dict[str, Role] = Field(min_length=1)
    members: list[_SavedMember] = Field(min_length=1, max_length=MAX_MEMBERS)
    combination: Combination
    thresholds: dict[str, float] = Field(min_length=1)
    """In the order of the rows of the scaling's tensors."""
    limits: dict[str, tuple[float, ...]]
    provenance: Provenance


def is_model_file(path: PathLike) -> bool:
    """Whether a file starts as a safetensors file does, whole or not."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(10)
    return start[4:] == b'\0\0\0\0{"'


def model_digest(fitted: FittedModel) -> str:
    """A hash of all that the model is, the same before saving and after loading."""
    return _digest(*model_parts(fitted))


def save_model(fitted: FittedModel, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    write_parts(*model_parts(fitted), path, inputs=inputs)


def load_model(path: PathLike) -> FittedModel:
    """The model in a file, on the CPU."""
    return assemble(*read_parts(path), source=path)


def write_parts(
    description: str, tensors: dict[str, torch.Tensor], path: PathLike, *, inputs: Iterable[PathLike] = ()
) -> None:
    metadata = {"tsad_format": str(FORMAT), "model": description, "sha256": _digest(description, tensors)}
    with atomic(path, inputs=inputs) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def read_parts(path: PathLike) -> tuple[str, dict[str, torch.Tensor]]:
    """A file's description and tensors, once its format and checksum are known to be right."""
    if not Path(path).is_file():
        raise TsadError(f"{path}: no such model file; `tsad train DATA --out MODEL` makes one")
    if not is_model_file(path):
        raise TsadError(f"{path} is not a tsad model; give a file that `tsad train` wrote")
    with Path(path).open("rb") as file:
        if int.from_bytes(file.read(8), "little") > MAX_HEADER_BYTES:
            raise _damaged(path, f"its header is over {MAX_HEADER_BYTES >> 20} MiB")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(metadata.get("tsad_format", ""), path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        description = metadata.get("model", "")
        intact = metadata.get("sha256") == _digest(description, tensors)
    except (safetensors.SafetensorError, TypeError, RuntimeError):
        raise _damaged(path, "it is cut short or garbled") from None
    if not intact:
        raise _damaged(path, "its checksum does not match")
    return description, tensors


def assemble(description: str, tensors: dict[str, torch.Tensor], *, source: PathLike) -> FittedModel:
    """The model that these parts describe, tried on a few rows so that it cannot fail later."""
    try:
        fitted = _fitted(_Description.model_validate_json(description), tensors)
        _try_out(fitted)
    except (ValueError, LookupError, RuntimeError, TypeError, ArithmeticError, AssertionError) as error:
        raise _damaged(source, "its parts do not fit together") from error
    return fitted


def model_parts(fitted: FittedModel) -> tuple[str, dict[str, torch.Tensor]]:
    preparation = fitted.preparation
    description = _Description(
        channels=dict(zip(preparation.channels, preparation.roles, strict=True)),
        members=[
            _SavedMember(settings=member.settings, gauge=normaliser, weight=weight)
            for member, normaliser, weight in zip(
                fitted.members, fitted.normalisers, fitted.weights, strict=True
            )
        ],
        combination=fitted.combination,
        thresholds=fitted.thresholds,
        limits=fitted.limits,
        provenance=fitted.provenance,
    )
    scalings = [preparation.scalings[series] for series in fitted.thresholds]
    tensors: dict[str, Any] = {
        name: np.stack([getattr(each, name.replace("leash", "max_deviation")) for each in scalings])
        for name in _SCALING
    }
    tensors["precision"] = preparation.precision
    for member in fitted.members:
        tensors |= {f"{member.settings.name}/{key}": value for key, value in member.tensors.items()}
    plain = {
        key: torch.as_tensor(value).detach().cpu().contiguous().clone() for key, value in tensors.items()
    }
    return json.dumps(description.model_dump(mode="json")), plain


def _fitted(saved: _Description, tensors: dict[str, torch.Tensor]) -> FittedModel:
    scalings = zip(saved.thresholds, *(tensors[name].numpy() for name in _SCALING), strict=True)
    preparation = Preparation(
        tuple(saved.channels),
        tuple(saved.channels.values()),
        {series: Scaling(*arrays) for series, *arrays in scalings},
        tensors["precision"].numpy(),
    )
    members = []
    for each in saved.members:
        prefix = f"{each.settings.name}/"
        own = {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}
        if not all(value.isfinite().all() for value in own.values()):
            raise ValueError(f"{each.settings.name} holds values that are not finite")
        members.append(MEMBERS[each.settings.kind](each.settings, own))
    normalisers, weights = (
        tuple(each.gauge for each in saved.members),
        tuple(each.weight for each in saved.members),
    )
    return FittedModel(
        preparation,
        tuple(members),
        normalisers,
        weights,
        saved.combination,
        saved.thresholds,
        saved.limits,
        saved.provenance,
    )


def _try_out(fitted: FittedModel) -> None:
    series = next(iter(fitted.thresholds))
    rows = max(_TRIAL_ROWS, min(fitted.look_ahead, 4096))
    values = np.tile(fitted.preparation.scalings[series].centre, (rows, 1))
    values[: _TRIAL_ROWS // 4, 0] = np.nan
    if any(len(limits) != len(fitted.members) for limits in fitted.limits.values()):
        raise ValueError("each member needs a limit")
    everyone = replace(fitted, weights=(1.0,) * len(fitted.members))
    if not any(fitted.weights) or everyone.look_back + everyone.look_ahead > _MAX_REACH:
        raise ValueError("no member counts, or the windows are too long")
    everyone.explain(Chunk(values, np.arange(rows), series=series), Engine(CPU.device, "torch"))


def _check_format(version: str, path: PathLike) -> None:
    if not version.isdecimal() or len(version) > 9:
        raise TsadError(f"{path} holds tensors but is not a tsad model; give a file that `tsad train` wrote")
    if int(version) > FORMAT:
        raise TsadError(
            f"{path} is a model of format {version}, newer than this tsad's {FORMAT}; upgrade tsad"
        )


def _digest(description: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for key in sorted(tensors):
        digest.update(f"{key}{tensors[key].dtype}{list(tensors[key].shape)}".encode())
        digest.update(tensors[key].numpy().tobytes())
    return digest.hexdigest()


def _damaged(path: PathLike, why: str) -> TsadError:
    return TsadError(f"{path} is a damaged model file: {why}; copy or export it again")
