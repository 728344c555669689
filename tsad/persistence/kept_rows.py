"""A model's memory in its file: the stretches end to end as tensors, and their bounds as JSON."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field

from tsad.alarms.memory import Memory
from tsad.io.chunk import Chunk

_VALUES, _TIME = "memory.values", "memory.time"


class _Stretch(BaseModel):
    model_config = ConfigDict(extra="forbid")

    series: str | None
    offset: int = Field(ge=0)
    rows: int = Field(ge=1)
    clock: Literal["dates"] | None


class SavedMemory(BaseModel):
    model_config = ConfigDict(extra="forbid")

    recipe: dict[str, Any]
    eras: list[list[_Stretch]]


def saved(memory: Memory) -> tuple[SavedMemory, dict[str, np.ndarray]]:
    chunks = [chunk for era in memory.eras for chunk in era]
    eras = [
        [_Stretch(series=each.series, offset=each.offset, rows=len(each), clock=_clock(each)) for each in era]
        for era in memory.eras
    ]
    times = [each.time.view(np.int64) for each in chunks if each.time is not None and _clock(each)]
    tensors = {
        _VALUES: np.concatenate([each.values for each in chunks]),
        _TIME: np.concatenate([np.empty(0, np.int64), *times]),
    }
    return SavedMemory(recipe=memory.recipe, eras=eras), tensors


def loaded(memory: SavedMemory, tensors: dict[str, torch.Tensor], channels: int) -> Memory:
    values, times = tensors[_VALUES].double().numpy(), tensors[_TIME].long().numpy().view("datetime64[ns]")
    stretches = [each for era in memory.eras for each in era]
    rows, dated = sum(each.rows for each in stretches), sum(each.rows for each in stretches if each.clock)
    if not rows or values.shape != (rows, channels) or times.shape != (dated,) or np.isinf(values).any():
        raise ValueError("the kept rows are not those described")
    eras = []
    for era in memory.eras:
        chunks = []
        for each in era:
            own, values = np.split(values, [each.rows])
            time, times = np.split(times, [each.rows]) if each.clock else (None, times)
            chunks.append(Chunk(own, np.arange(each.rows), each.offset, time, series=each.series))
        eras.append(tuple(chunks))
    return Memory(memory.recipe, tuple(eras))


def _clock(chunk: Chunk) -> Literal["dates"] | None:
    """Only dates can explain a channel, so no other clock is kept."""
    return "dates" if chunk.time is not None and chunk.time.dtype.kind == "M" else None
