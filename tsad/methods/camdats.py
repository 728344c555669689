"""C-AMDATS (Nascimento 2012): cluster rows in time and value, and rank the levels they keep by rarity."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.members.level_clusters import cluster_levels, group_levels, mean_by_label
from tsad.methods.method import CyclicMethod, MethodResult, stretch_starts
from tsad.preprocessing.missing_values import centre_and_spread

_TOO_MANY = 0.25  # of the rows, to be called rare


class Camdats(CyclicMethod):
    """Scores each row by its pattern's index, and flags the patterns that cover less than `rare`.

    Patterns are numbered from 1, rarest first.
    """

    phi: PositiveFloat = 1.0
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    rare: float = Field(0.1, gt=0, le=1)

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        longest = max(map(len, stretches))
        if longest < self.window or sum(map(len, stretches)) == self.window:
            raise TsadError(
                f"a window of {self.window:,} rows leaves nothing to compare in a stretch of {longest:,}; "
                "give a shorter --window"
            )
        centre, spread = centre_and_spread(np.vstack([stretch.values for stretch in stretches]))
        scaled = [(stretch.values - centre) / spread for stretch in stretches]
        cluster, levels = cluster_levels(scaled, self.window, self.distance == "euclidean", engine)
        present = cluster >= 0
        founded, _ = group_levels(levels, self.phi)
        sizes = np.bincount(founded[cluster[present]])
        by_rarity = np.argsort(sizes, kind="stable")
        sizes = sizes[by_rarity]
        pattern = np.where(present, np.argsort(by_rarity)[founded][cluster], -1)

        index, threshold = present.sum() / sizes, 1 / self.rare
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
                "anomaly": index > threshold,
                "channel": attribution,
                "level": (centre + spread * means)[np.arange(len(sizes)), attribution],
            }
        )
        findings = runs.loc[runs["score"] > threshold, ["start", "end", "score", "channel", "pattern"]]
        details = {"patterns": patterns, "runs": runs[["start", "end", "pattern"]]}
        if (share := np.mean(score > threshold)) > _TOO_MANY:
            log.warning(
                f"{share:.0%} of the rows lie in rare patterns; "
                "raise --phi, lower --rare, or choose fewer --columns"
            )
        return MethodResult(score, score > threshold, top_channel, threshold, findings, details)


def _runs(pattern: np.ndarray, starts: np.ndarray) -> pd.DataFrame:
    edges = np.union1d(np.flatnonzero(np.diff(pattern)) + 1, starts)
    runs = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "pattern": pattern[edges[:-1]] + 1})
    return runs[runs["pattern"] > 0].reset_index(drop=True)
