"""The score of the Numenta Anomaly Benchmark (Lavin and Ahmad 2015).

It rewards the earliest detection in each labelled window, and charges for detections outside them and
for windows missed. One threshold serves a whole corpus. No detections score 0, and perfect ones 100.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsad.errors import TsadError
from tsad.methods.dasrs import probation_rows


@dataclass(frozen=True)
class Profile:
    """What a false alarm and a missed window cost, where the earliest detection earns 1."""

    false_alarm: float
    miss: float


PROFILES = {
    "standard": Profile(0.11, 1.0),
    "low FP": Profile(0.22, 1.0),
    "low FN": Profile(0.11, 2.0),
}


@dataclass(frozen=True)
class NabSeries:
    """A detector's score for each row, and the labelled windows as (start, exclusive end) in time order."""

    scores: np.ndarray
    windows: Sequence[tuple[int, int]]


@dataclass(frozen=True)
class NabResult:
    """A corpus's score, when rows that reach `threshold` are detections."""

    score: float
    threshold: float
    found: int
    missed: int
    false_alarms: int


def nab_score(
    corpus: Sequence[NabSeries], profile: Profile = PROFILES["standard"], threshold: float | None = None
) -> NabResult:
    """Score a corpus at `threshold`, or as the benchmark does, at the threshold that scores best."""
    windows = sum(end > probation_rows(len(series.scores)) for series in corpus for _, end in series.windows)
    if not windows:
        raise TsadError("a NAB score needs at least one labelled window after probation")
    changes = np.vstack([change for series in corpus for change in _changes(series, profile)])
    changes = changes[np.argsort(-changes[:, 0], kind="stable")]
    levels = np.append(np.inf, changes[:, 0])
    totals = np.vstack([np.zeros(3), np.cumsum(changes[:, 1:], axis=0)])
    if threshold is None:
        last_of_level = np.flatnonzero(np.append(levels[1:] != levels[:-1], True))
        threshold = float(levels[last_of_level[np.argmax(totals[last_of_level, 0])]])
    gain, found, false_alarms = totals[np.count_nonzero(levels >= threshold) - 1]
    score = float(100 * gain / (windows * (1 + profile.miss)))
    return NabResult(score, threshold, int(found), windows - int(found), int(false_alarms))


def _changes(series: NabSeries, profile: Profile) -> list[np.ndarray]:
    """Rows of (level, gain, windows found, false alarms): what changes as the threshold falls to a level."""
    scores = np.array(series.scores, float)
    scores[: probation_rows(len(scores))] = np.nan
    scored = ~np.isnan(scores)
    outside, cost = scored.copy(), np.full(len(scores), -1.0)
    changes = []
    for start, end in series.windows:
        outside[start:end] = False
        lateness = np.arange(1, len(scores) - end + 1) / max(end - start - 1, 1)
        cost[end:] = np.where(lateness > 3, -1, _sigmoid(lateness))

        # Only a row that beats all before it in the window can be the earliest detection.
        rows = start + np.flatnonzero(scored[start:end])
        levels, first = np.unique(np.maximum.accumulate(scores[rows]), return_index=True)
        reward = profile.miss + _sigmoid((rows[first] - end) / (end - start)) / _sigmoid(-1.0)
        gain = -np.diff(reward, append=0)
        changes.append(np.column_stack([levels, gain, levels == levels[-1:], np.zeros(len(levels))]))
    alarms = np.ones(outside.sum())
    changes.append(
        np.column_stack([scores[outside], profile.false_alarm * cost[outside], 0 * alarms, alarms])
    )
    return changes


def _sigmoid(position: np.ndarray | float) -> np.ndarray:
    """2 / (1 + exp(5 * position)) - 1, in a form that cannot overflow."""
    return np.tanh(-2.5 * np.asarray(position))
