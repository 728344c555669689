"""Saving and loading a model, and the replay buffer beside it."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from tsad.errors import TsadError
from tsad.io.arguments import is_known_zone
from tsad.io.chunk import Chunk
from tsad.io.output import PathLike, atomic
from tsad.kernels.engine import CPU, Engine
from tsad.members.registry import UnknownKind
from tsad.model.fitted import FittedModel
from tsad.model.replay import AbsentBuffer, ReplayBuffer
from tsad.persistence.container import REPLAY, Parts, damaged, holds, read_parts, write_parts
from tsad.persistence.migrations.models import upgraded_model
from tsad.persistence.model_parts import model_of, parts_of
from tsad.persistence.replay_file import check_replay_path, read_replay, replay_of, replay_parts, replay_path

_MAX_REACH = 1 << 20
_TRIAL_ROWS = 64
_MISFITS = ValueError, LookupError, RuntimeError, TypeError, ArithmeticError, AssertionError, AttributeError
"""What building a model, or scoring with it, may raise if its parts do not fit together."""


def model_digest(model: FittedModel) -> str:
    """What a model is known by: the checksum of its first file, or else the one that its file would have."""
    return model.digest or parts_of(model).digest


def check_model_name(path: PathLike) -> None:
    if Path(path).suffix.lower() == ".onnx":
        raise TsadError(
            f"{path} would be a model file; name it .tsad, and make ONNX of it with `tsad export`"
        )


def save_model(model: FittedModel, path: PathLike) -> None:
    """The model file alone, which is all that scoring needs."""
    check_model_name(path)
    write_parts(parts_of(model), path)


def save_with_replay(model: FittedModel, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    check_model_name(path)
    write_with_replay(parts_of(model), model, path, inputs=inputs)


def write_with_replay(
    parts: Parts, model: FittedModel, path: PathLike, *, inputs: Iterable[PathLike] = ()
) -> None:
    """Both files are written in full before either replaces an earlier one."""
    with atomic(path, inputs=inputs) as temporary:
        temporary.write_bytes(parts.packed())
        if isinstance(model.replay, ReplayBuffer):
            check_replay_path(path)
            write_parts(replay_parts(model.replay), replay_path(path))
    if model.replay is None and holds(replay_path(path), REPLAY):  # that of the model which was replaced
        replay_path(path).unlink()


def without_rows(model: FittedModel, complaint: str) -> FittedModel:
    """The same model, which only knows of its replay buffer."""
    if not isinstance(model.replay, ReplayBuffer):
        return model
    absent = AbsentBuffer(replay_parts(model.replay).digest, model.replay.rows, complaint)
    return replace(model, replay=absent).known_as(model.digest)


def load_model(path: PathLike) -> FittedModel:
    """The model in a file, on the CPU, with its replay buffer if that lies beside it."""
    return assemble(read_parts(path), source=path)


def assemble(parts: Parts, *, source: PathLike) -> FittedModel:
    """The model that the parts of the file `source` describe, tried out so that it cannot fail later."""
    try:
        parts, replay = upgraded_model(parts, source)
        model = model_of(parts)
        _try_out(model)
        if replay is not None:
            model = replace(model, replay=replay_of(replay, len(model.channels))).known_as(model.digest)
    except _MISFITS as error:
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
    if not isinstance(model.replay, AbsentBuffer):
        return model
    buffer = read_replay(model.replay, source, len(model.channels))
    return replace(model, replay=buffer).known_as(model.digest)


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
