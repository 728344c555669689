"""A replay buffer's file, beside its model's: the stretches end to end as tensors, their bounds as JSON."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.output import PathLike, check_output
from tsad.model.replay import AbsentBuffer, Example, ReplayBuffer
from tsad.persistence.container import FORMAT, REPLAY, Parts, holds, plain, read_parts
from tsad.schema import Schema


class _Stretch(Schema):
    series: str | None
    offset: int = Field(ge=0)
    rows: int = Field(ge=1)
    dated: bool
    numbered: bool = False
    """Whether its clock is a plain number. The bits of those times lie among the dates."""
    zone: str | None = None

    @classmethod
    def of(cls, chunk: Chunk) -> Self:
        kind = None if chunk.time is None else chunk.time.dtype.kind
        return cls(
            series=chunk.series,
            offset=chunk.offset,
            rows=len(chunk),
            dated=kind == "M",
            numbered=kind == "f",
            zone=chunk.zone,
        )

    @property
    def times(self) -> int:
        return self.rows if self.dated or self.numbered else 0


class _Description(Schema):
    regimes: list[list[_Stretch]]
    examples: list[tuple[_Stretch, Literal["normal", "fault"], int, int]] = []


def replay_path(model: PathLike) -> Path:
    return Path(f"{os.fspath(model)}.replay")


def check_replay_path(model: PathLike) -> None:
    """The user did not name this file, so only an earlier replay buffer may give way to it."""
    if os.path.lexists(path := replay_path(model)) and not holds(path, REPLAY):
        raise TsadError(
            f"{path} would be overwritten by the model's replay buffer; move it, or choose another --out"
        )
    check_output(path)


def replay_parts(buffer: ReplayBuffer) -> Parts:
    chunks = buffer.stretches + [each.chunk for each in buffer.examples]
    regimes = [[*map(_Stretch.of, regime)] for regime in buffer.regimes]
    examples = [(_Stretch.of(chunk), verdict, start, end) for chunk, verdict, start, end in buffer.examples]
    description = _Description(regimes=regimes, examples=examples)
    tensors = {
        "values": np.concatenate([each.values for each in chunks]),
        "time": np.concatenate([*map(_times, chunks)]),
    }
    return Parts(FORMAT, description.model_dump_json(), plain(tensors), REPLAY)


def replay_of(parts: Parts, channels: int) -> ReplayBuffer:
    saved = _Description.model_validate_json(parts.description)
    values, times = parts.tensors["values"].double().numpy(), parts.tensors["time"].long().numpy()
    stretches = [each for regime in saved.regimes for each in regime] + [each[0] for each in saved.examples]
    rows, timed = sum(each.rows for each in stretches), sum(each.times for each in stretches)
    if not rows or values.shape != (rows, channels) or times.shape != (timed,) or np.isinf(values).any():
        raise ValueError("the rows are not those described")
    chunks = _chunks(stretches, values, times)
    regimes = tuple(tuple(next(chunks) for _ in regime) for regime in saved.regimes)
    return ReplayBuffer(regimes, tuple(Example(next(chunks), *each[1:]) for each in saved.examples))


def read_replay(wanted: AbsentBuffer, model: PathLike, channels: int) -> ReplayBuffer | AbsentBuffer:
    """The buffer beside a model's file, or why it is absent. Only `update` cannot do without it."""
    path = replay_path(Path(model).resolve() if Path(model).is_symlink() else model)
    try:
        if not path.exists():
            raise TsadError(
                f"the model's replay buffer {path} is missing, and without it an update would forget the "
                "old rows; put it there, or train a new model on the old and the new data"
            )
        if (parts := read_parts(path, REPLAY)).digest != wanted.digest:
            raise TsadError(f"{path} is the replay buffer of another model; {REPLAY.remedy}")
        return replay_of(parts, channels)
    except (ValueError, LookupError, OSError) as error:
        complaint = error.args[0] if isinstance(error, TsadError) else f"{path}: {error}"
        return replace(wanted, complaint=complaint)


def _chunks(stretches: Sequence[_Stretch], values: np.ndarray, times: np.ndarray) -> Iterator[Chunk]:
    for each in stretches:
        own, values = np.split(values, [each.rows])
        bits, times = np.split(times, [each.times])
        time = bits.view("datetime64[ns]" if each.dated else "float64") if each.times else None
        yield Chunk(own, np.arange(each.rows), each.offset, time, series=each.series, zone=each.zone)


def _times(chunk: Chunk) -> np.ndarray:
    return np.empty(0, np.int64) if chunk.time is None else chunk.time.view(np.int64)
