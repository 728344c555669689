"""How rare a false alarm should be, and the levels that make it so."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsad.alarms.thresholds import threshold_for
from tsad.errors import TsadError
from tsad.io.durations import to_rows
from tsad.training.recipe import ThresholdRecipe

_FEWEST_EXPECTED = 3  # false alarms that the sample should hold at the rate asked for


def rate_in(wording: str) -> float:
    """The share of false rows that a saved `Target.wording` names, or 0."""
    found = re.match(r"a false-alarm rate of ([\d.e-]+)", wording)
    return float(found[1]) if found else 0.0


@dataclass(frozen=True)
class Target:
    rows_apart: float
    """One false row, or one false event, in this many rows."""
    events: bool
    wording: str

    @classmethod
    def of(cls, recipe: ThresholdRecipe, step: float | None) -> Self:
        if (per := recipe.false_alarms_per) is None:
            rate = recipe.false_alarm_rate
            return cls(1 / rate, False, f"a false-alarm rate of {rate:g}")
        if not (rows := to_rows(per, step, "--false-alarms-per")):
            raise TsadError("--false-alarms-per must be longer than 0; write it like 30d")
        return cls(rows, True, f"one false alarm in {per}")

    @property
    def rows_needed(self) -> int:
        return round(_FEWEST_EXPECTED * self.rows_apart)

    def level(self, scores: np.ndarray) -> float:
        """What those scores of normal rows, in time order, pass as seldom as is wanted."""
        present = scores[~np.isnan(scores)]
        return threshold_for(present, self.rows_apart, events=self.events) if len(present) else 0.0
