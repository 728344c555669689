"""Saving a model, and loading one of any format."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from tsad.errors import TsadError
from tsad.io.arguments import is_known_zone
from tsad.io.chunk import Chunk
from tsad.io.output import PathLike
from tsad.kernels.engine import CPU, Engine
from tsad.members.registry import UnknownKind
from tsad.model.fitted import FittedModel
from tsad.persistence import format_1
from tsad.persistence import model_parts as format_2
from tsad.persistence.container import FORMAT, Parts, damaged, read_parts, write_parts

_MAX_REACH = 1 << 20
_TRIAL_ROWS = 64


def format_of(model: FittedModel) -> int:
    return 1 if isinstance(model, format_1.Format1Model) else FORMAT


def model_parts(model: FittedModel) -> Parts:
    return model.parts if isinstance(model, format_1.Format1Model) else format_2.parts_of(model)


def model_digest(model: FittedModel) -> str:
    """What a model is known by: the checksum in its file, or else the one that its file would have."""
    return model.digest or model_parts(model).digest


def check_model_name(path: PathLike) -> None:
    if Path(path).suffix.lower() == ".onnx":
        raise TsadError(
            f"{path} would be a model file; name it .tsad, and make ONNX of it with `tsad export`"
        )


def save_model(model: FittedModel, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    check_model_name(path)
    write_parts(model_parts(model), path, inputs=inputs)


def load_model(path: PathLike) -> FittedModel:
    """The model in a file, on the CPU."""
    return assemble(read_parts(path), source=path)


def assemble(parts: Parts, *, source: PathLike) -> FittedModel:
    """The model that these parts describe, tried on a few rows so that it cannot fail later."""
    try:
        model = (format_1 if parts.format == 1 else format_2).model_of(parts)
        _try_out(model)
    except (
        ValueError,
        LookupError,
        RuntimeError,
        TypeError,
        ArithmeticError,
        AssertionError,
        AttributeError,
    ) as error:
        causes = error.errors() if isinstance(error, ValidationError) else []
        for cause in (each.get("ctx", {}).get("error") for each in causes):
            if isinstance(cause, UnknownKind) and isinstance(cause.kind, str):
                raise TsadError(
                    f"{source} has a member of the kind {cause.kind[:40]!r}, which is not one of tsad's; "
                    "import the code that registers it with tsad.register_member, then load the model"
                ) from None
        raise damaged(source, "its parts do not fit together") from error
    if (zone := model.ensemble.preparation.channels.zone) and not is_known_zone(zone):
        raise TsadError(
            f"{source} keeps to the time zone {zone[:40]!r}, which is not known here; upgrade tzdata"
        )
    return model.known_as(parts.digest)


def _try_out(model: FittedModel) -> None:
    ensemble, scalings = model.ensemble, model.ensemble.preparation.scalings
    if any(len(limits) != len(ensemble.members) for limits in model.rules.member.limits.values()):
        raise ValueError("each member needs a limit")
    everyone = replace(model, ensemble=ensemble.changed(weights=(1.0,) * len(ensemble.members)), details=True)
    if set(scalings) != set(model.thresholds) or everyone.look_back + everyone.look_ahead > _MAX_REACH:
        raise ValueError("a series has no threshold, or the windows are too long")
    series, scaling = next(iter(scalings.items()))
    rows = max(_TRIAL_ROWS, min(model.look_ahead, 4096))
    values = np.tile(scaling.centre, (rows, 1))
    values[: _TRIAL_ROWS // 4, 0] = np.nan
    everyone.score(Chunk(values, np.arange(rows), series=series), Engine(CPU.device, "torch"))
