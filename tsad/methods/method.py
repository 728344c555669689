"""What a method that sees a whole recording returns. Rows are counted through its stretches in order."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tsad.alarms.events import events_in
from tsad.io.chunk import Chunk, Scored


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


def stretch_starts(stretches: Sequence[np.ndarray]) -> np.ndarray:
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
