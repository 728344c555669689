"""How rare a false alarm should be, and the levels that make it so."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from tsad.alarms.events import MERGE_GAP
from tsad.alarms.thresholds import threshold_for_events, threshold_for_rows
from tsad.errors import TsadError
from tsad.io.durations import to_rows
from tsad.training.recipe import ThresholdRecipe

_FEWEST_EXPECTED = 3  # false alarms that the sample should hold at the rate asked for
_SOLO_RARITY = 50  # so that all the members' own alarms add about a tenth to the ensemble's
_LASTING_RARITY = 10  # and so do scores that stay high
_MOST_BROKEN = 0.8


class NormalRows(NamedTuple):
    """Indexes of one series' normal rows."""

    normal: np.ndarray
    typical: np.ndarray
    """Those that set the levels. A block that holds a fault or a rare mode is not among them."""


class Runs(NamedTuple):
    """For each row, the run of rows that ends with it."""

    least: np.ndarray
    is_broken: np.ndarray
    """Whether one of its rows has no score."""

    @classmethod
    def of(cls, scores: np.ndarray, length: int) -> Self:
        origin = (length - 1) // 2
        return cls(
            minimum_filter1d(np.nan_to_num(scores), length, mode="constant", origin=origin),
            maximum_filter1d(np.isnan(scores), length, mode="constant", origin=origin),
        )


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

    def level(self, scores: np.ndarray, rows: NormalRows, rarity: int = 1) -> float:
        """What normal rows pass as seldom as is wanted, or `rarity` times more seldom."""
        typical = scores[rows.typical]
        if not len(typical := typical[~np.isnan(typical)]):
            return 0.0
        apart = self.rows_apart * rarity
        if self.events:
            return threshold_for_events(typical, apart, MERGE_GAP)
        return threshold_for_rows(typical, 1 / apart, MERGE_GAP)

    def lasting_level(self, runs: Runs, rows: NormalRows, *, trust_all: bool) -> float:
        """What normal rows seldom stay above for a whole run; infinite if blanks break up most runs."""
        if runs.is_broken[rows.normal].mean() > _MOST_BROKEN:
            return np.inf
        level = self.level(runs.least, rows, _LASTING_RARITY)
        return max(level, float(runs.least[rows.normal].max())) if trust_all else level

    def limit(self, levels: np.ndarray, rows: NormalRows) -> float:
        """Where one member may raise the alarm alone: far out on its tail, but within twice its record."""
        record = np.nan_to_num(levels[rows.normal]).max() * max(1, self.rows_apart / len(rows.normal)) ** 0.1
        return min(self.level(levels, rows, _SOLO_RARITY), 2 * record)
