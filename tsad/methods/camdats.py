"""C-AMDATS (Nascimento 2012): cluster rows in time and value, and rank the levels they keep by rarity."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsad.kernels.engine import Engine
from tsad.members.level_clusters import cluster_levels, group_levels, mean_by_label
from tsad.methods.result import MethodResult, stretch_starts
from tsad.preprocessing.missing_values import centre_and_spread


def detect_patterns(
    stretches: Sequence[np.ndarray],
    engine: Engine,
    *,
    window: int,
    phi: float = 1.0,
    euclidean: bool = False,
    rare: float = 0.1,
) -> MethodResult:
    """Score each row of one series by its pattern's index, and flag patterns that cover less than `rare`.

    Patterns are numbered from 1, rarest first.
    """
    centre, spread = centre_and_spread(np.vstack(stretches))
    scaled = [(stretch - centre) / spread for stretch in stretches]
    cluster, levels = cluster_levels(scaled, window, euclidean, engine)
    present = cluster >= 0
    founded, _ = group_levels(levels, phi)
    sizes = np.bincount(founded[cluster[present]])
    by_rarity = np.argsort(sizes, kind="stable")
    sizes = sizes[by_rarity]
    pattern = np.where(present, np.argsort(by_rarity)[founded][cluster], -1)

    index = present.sum() / sizes
    score = np.where(present, index[pattern], np.nan)
    means = mean_by_label(np.vstack(scaled), pattern, len(sizes))
    departure = np.nan_to_num(np.abs(levels - np.nan_to_num(means[-1])), nan=-1)
    top_channel = np.where(present, departure.argmax(axis=1)[cluster], -1)

    runs = _runs(pattern, stretch_starts(stretches))
    runs["score"] = index[runs["pattern"] - 1]
    attribution = np.nan_to_num(np.abs(means - np.nan_to_num(means[-1])), nan=-1).argmax(axis=1)
    runs["channel"] = attribution[runs["pattern"] - 1]
    patterns = pd.DataFrame(
        {
            "pattern": np.arange(len(sizes)) + 1,
            "score": index,
            "rows": sizes,
            "runs": np.bincount(runs["pattern"] - 1),
            "anomaly": index > 1 / rare,
            "channel": attribution,
            "level": (centre + spread * means)[np.arange(len(sizes)), attribution],
        }
    )
    findings = runs.loc[runs["score"] > 1 / rare, ["start", "end", "score", "channel", "pattern"]]
    details = {"patterns": patterns, "runs": runs[["start", "end", "pattern"]]}
    return MethodResult(score, score > 1 / rare, top_channel, 1 / rare, findings, details)


def _runs(pattern: np.ndarray, starts: np.ndarray) -> pd.DataFrame:
    edges = np.union1d(np.flatnonzero(np.diff(pattern)) + 1, starts)
    runs = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "pattern": pattern[edges[:-1]] + 1})
    return runs[runs["pattern"] > 0].reset_index(drop=True)
