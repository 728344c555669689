"""What the accuracy benchmarks share: their sections, measures and Markdown tables."""

import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from public_data import ROOT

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


def preset_members(preset: str = "default") -> list[dict[str, Any]]:
    return tomllib.loads((ROOT / f"tsad/training/presets/{preset}.toml").read_text())["members"]


def networks_of(members: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return [member for member in members if member["kind"] in ("stacked_lstm", "encoder_decoder", "cred")]


def combined(details: pd.DataFrame, members: Sequence[dict[str, Any]]) -> np.ndarray:
    """The weighted mean of some members' scores, from a result's details, so as not to retrain."""
    scores = details[[f"member.{member['name']}" for member in members]].to_numpy()
    weights = np.array([member["weight"] for member in members]) * ~np.isnan(scores)
    with np.errstate(invalid="ignore"):
        return np.nansum(scores * weights, axis=1) / weights.sum(axis=1)
