"""A method that sees a whole series, and what it returns. Rows are counted through its stretches in order."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError

from tsad.alarms.events import events_in
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored
from tsad.io.durations import to_rows
from tsad.io.table import Table
from tsad.kernels.engine import Engine
from tsad.preprocessing.period import dominant_period
from tsad.schema import Schema

_DURATIONS = ("window", "probation", "rest")
_FALLBACK_WINDOW = 64


@dataclass(frozen=True)
class MethodResult:
    """A result for each row, and the findings among them."""

    score: np.ndarray
    anomaly: np.ndarray
    top_channel: np.ndarray
    threshold: float
    findings: pd.DataFrame
    """`start`, exclusive `end`, `score` and `channel` (an index), and any columns of the method's own."""
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further tables, in which `start`, `end` and `channel` mean the same."""
    channel_scores: np.ndarray | None = None
    """(rows, channels), from a method that scores each channel."""
    model: Any = None
    """The ensemble, from the method that fits one, so that a report can ask it why."""


class Method(Schema, ABC):
    """A method with its options, which are its fields."""

    top: int | None = Field(None, ge=1)

    @classmethod
    def of(cls, options: dict[str, Any], table: Table) -> Self:
        """Check a user's options, turning times into rows, and fill in what depends on the data."""
        durations = [name for name in _DURATIONS if name in options]
        rows = {name: to_rows(options[name], table.plan.step, flag_of(name)) for name in durations}
        try:
            return cls(**cls.completed(options | rows, table))
        except ValidationError as error:
            problem = error.errors()[0]
            expected = problem["msg"].removeprefix("Input ")
            raise TsadError(
                f"{flag_of(str(problem['loc'][0]))} {expected}, not {problem['input']!r}"
            ) from None

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        """The options, with the defaults that depend on the whole recording."""
        return options

    @abstractmethod
    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        """Score the active stretches of one series."""


class CyclicMethod(Method):
    """A method whose window is best one cycle long."""

    window: int = Field(ge=2)

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        if "window" in options:
            return options
        stretches = [chunk.values for chunk in table.chunks if chunk.active]
        if window := dominant_period(stretches):
            log.info(f"Window: {window:,} rows, the recording's cycle")
        else:
            window = max(4, min(_FALLBACK_WINDOW, max(map(len, stretches)) // 20))
            log.info(f"Window: {window:,} rows, as no cycle was found; --window sets another")
        return options | {"window": window}


def flag_of(option: str) -> str:
    """An option as the command line spells it."""
    return {"channel_levels": "--channel-level"}.get(option, "--" + option.replace("_", "-"))


def stretch_starts(stretches: Sequence[Sized]) -> np.ndarray:
    """Where each stretch starts, and last, where they all end."""
    return np.cumsum([0, *map(len, stretches)])


def flagged_runs(
    score: np.ndarray, anomaly: np.ndarray, top_channel: np.ndarray, starts: np.ndarray, merge_gap: int = 0
) -> pd.DataFrame:
    """Findings made of the flagged rows of a stretch that lie close together, each known by its peak."""
    whole = Scored(Chunk(score, np.arange(len(score))), score, anomaly, top_channel)
    stretches = (whole.part(slice(*ends), whole.chunk[slice(*ends)]) for ends in pairwise(starts))
    events = (event for stretch in stretches for event in events_in(stretch, 0, merge_gap))
    found = [(each.start, each.end + 1, each.score, top_channel[each.peak]) for each in events]
    return pd.DataFrame(np.array(found, [("start", int), ("end", int), ("score", float), ("channel", int)]))
