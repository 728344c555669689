"""A model's memory in its file: the stretches end to end as tensors, and their bounds as JSON."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field

from tsad.io.chunk import Chunk
from tsad.model.replay import Example, Memory

_VALUES, _TIME = "memory.values", "memory.time"


class _Stretch(BaseModel):
    model_config = ConfigDict(extra="forbid")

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


class SavedMemory(BaseModel):
    model_config = ConfigDict(extra="forbid")

    recipe: dict[str, Any]
    eras: list[list[_Stretch]]
    examples: list[tuple[_Stretch, Literal["normal", "fault"], int, int]] = []


def saved(memory: Memory) -> tuple[SavedMemory, dict[str, np.ndarray]]:
    chunks = [chunk for era in memory.eras for chunk in era] + [each.chunk for each in memory.examples]
    description = SavedMemory(
        recipe=memory.recipe,
        eras=[[*map(_Stretch.of, era)] for era in memory.eras],
        examples=[
            (_Stretch.of(chunk), verdict, start, end) for chunk, verdict, start, end in memory.examples
        ],
    )
    values = np.concatenate([each.values for each in chunks])
    return description, {_VALUES: values, _TIME: np.concatenate([*map(_times, chunks)])}


def loaded(memory: SavedMemory, tensors: dict[str, torch.Tensor], channels: int) -> Memory:
    values, times = tensors[_VALUES].double().numpy(), tensors[_TIME].long().numpy()
    stretches = [each for era in memory.eras for each in era] + [each[0] for each in memory.examples]
    rows, timed = sum(each.rows for each in stretches), sum(each.times for each in stretches)
    if not rows or values.shape != (rows, channels) or times.shape != (timed,) or np.isinf(values).any():
        raise ValueError("the kept rows are not those described")
    chunks = _chunks(stretches, values, times)
    eras = tuple(tuple(next(chunks) for _ in era) for era in memory.eras)
    return Memory(memory.recipe, eras, tuple(Example(next(chunks), *each[1:]) for each in memory.examples))


def _chunks(stretches: Sequence[_Stretch], values: np.ndarray, times: np.ndarray) -> Iterator[Chunk]:
    for each in stretches:
        own, values = np.split(values, [each.rows])
        bits, times = np.split(times, [each.times])
        time = bits.view("datetime64[ns]" if each.dated else "float64") if each.times else None
        yield Chunk(own, np.arange(each.rows), each.offset, time, series=each.series, zone=each.zone)


def _times(chunk: Chunk) -> np.ndarray:
    return np.empty(0, np.int64) if chunk.time is None else chunk.time.view(np.int64)
