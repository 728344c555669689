"""What the accuracy benchmarks share: their sections, measures and Markdown tables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import tsad
from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU

Results = dict[str, Any]


@dataclass(frozen=True)
class Section:
    """Runs that are kept one by one as JSON, and the text made of them all."""

    keys: Callable[[], Iterable[str]]
    run: Callable[[str], Any]
    show: Callable[[Results], str]
    needs_data: bool = True


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def f_beta(label: np.ndarray, flagged: np.ndarray, beta: float = 1.0) -> float:
    return float((1 + beta**2) * (label & flagged).sum() / (beta**2 * label.sum() + flagged.sum()))


def member_scores(model: tsad.Model, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each member's damped score. Ablations alone reach past the public API, so as not to retrain."""
    values = frame[list(model.channels)].to_numpy(float)
    return model._fitted.explain(Chunk(values, np.arange(len(values))), CPU).members
