"""Choosing weights and a threshold from labelled rows, by directed random search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from tsad.scoring.combination import Combination

_STEPS = 300
_RUN = 4  # successes, or failures, in a row that change the step's width
_MOST_ROWS = 20_000  # of each class
_NEAR_BEST = 0.98


class Tuning(NamedTuple):
    weights: np.ndarray
    threshold: float
    f_beta: float


def directed_random_search(
    objective: Callable[[np.ndarray], float], start: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Maximise over [0, 1]ⁿ in the form of Solis and Wets (1981). The result is never worse than `start`.

    Each trial is a random step plus a memory of the steps that worked; if it fails, its reverse is tried.
    """
    best, best_value = start, objective(start)
    memory, width, streak = np.zeros_like(start), 0.25, 0
    for _ in range(_STEPS):
        step = memory + width * random.standard_normal(len(start))
        for move in (step, -step):
            trial = (best + move).clip(0, 1)
            if trial.any() and (value := objective(trial)) > best_value:
                best, best_value = trial, value
                memory, streak = 0.2 * memory + 0.4 * move, max(streak, 0) + 1
                break
        else:
            memory, streak = memory / 2, min(streak, 0) - 1
        if abs(streak) == _RUN:
            width, streak = width * (2 if streak > 0 else 0.5), 0
        if not 0.005 < width < 1:
            width = 0.25  # F-beta is a staircase, and a step this narrow never leaves the stair it is on
    return best


def tune(
    damped: np.ndarray,
    label: np.ndarray,
    combination: Combination,
    start: np.ndarray,
    *,
    beta: float = 1.0,
    seed: int = 0,
) -> Tuning:
    """The weights and threshold with the best F-beta on (members, rows) damped scores.

    Each trial of weights is measured at its own best threshold. A few anomalies are easily overfitted, so
    moving away from `start` has a price, which falls as the labelled anomalies grow in number.
    """
    random = np.random.default_rng(seed)
    anomalies = int(label[0] + (label[1:] & ~label[:-1]).sum())
    rows, stands_for = _thinned(label, random)
    scores, label = torch.from_numpy(damped[:, rows]), label[rows]

    def curve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _f_curve(np.nan_to_num(combination(scores, weights.tolist()).numpy()), label, stands_for, beta)

    def objective(weights: np.ndarray) -> float:
        moved = np.abs(weights / weights.sum() - start / start.sum()).sum() / 2
        return float(curve(weights)[1].max() - 0.5 * moved / anomalies)

    weights = start
    if combination.combine == "weighted" and len(start) > 1:
        weights = directed_random_search(objective, start, random)
    thresholds, f_beta = curve(weights)
    near = np.flatnonzero(f_beta >= _NEAR_BEST * f_beta.max())
    middle = (thresholds[near[0]] + thresholds[near[-1]]) / 2  # as far from both ends of those as can be
    chosen = near[np.abs(thresholds[near] - middle).argmin()]
    return Tuning(weights, float(thresholds[chosen]), float(f_beta[chosen]))


def _thinned(label: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A bounded sample of each class, and how many rows each sampled one stands for."""
    classes = [np.flatnonzero(label), np.flatnonzero(~label)]
    kept = [random.permutation(rows)[:_MOST_ROWS] for rows in classes]
    counts = [
        np.full(len(few), len(rows) / max(len(few), 1)) for rows, few in zip(classes, kept, strict=True)
    ]
    return np.concatenate(kept), np.concatenate(counts)


def _f_curve(
    score: np.ndarray, label: np.ndarray, counts: np.ndarray, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every threshold halfway between two scores, highest first, and its F-beta."""
    order = np.argsort(-score)
    ranked = np.r_[score[order], score.min() - 1e-6]
    flagged, hits = counts[order].cumsum(), (counts * label)[order].cumsum()
    steps = ranked[:-1] > ranked[1:]
    f_beta = (1 + beta**2) * hits / (beta**2 * hits[-1] + flagged)
    return ((ranked[:-1] + ranked[1:]) / 2)[steps], f_beta[steps]
