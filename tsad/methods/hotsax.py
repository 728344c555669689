"""HOT SAX (Keogh, Lin and Fu 2005): the windows whose shape is least like any other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pydantic import Field

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.runs import true_runs
from tsad.kernels.discords import find_discords
from tsad.kernels.engine import Engine
from tsad.methods.method import CyclicMethod, MethodResult, stretch_starts
from tsad.preprocessing.missing_values import bridged

_BRIDGED_SHARE = 0.1
_MOST_NEIGHBOURS = 10**8
_FINDING = [("start", int), ("end", int), ("score", float), ("channel", int), ("neighbour", int)]


class HotSax(CyclicMethod):
    """Finds the `top` discords. Their rows score their distance, and other searched rows 0.

    Gaps of up to a tenth of the window are bridged. A window that has an exact twin is no finding.
    """

    top: int = Field(3, ge=1)
    neighbours: int = Field(1, ge=1)
    normalize: bool = True

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        starts, window, neighbours = stretch_starts(stretches), self.window, self.neighbours
        # A missing row after each stretch keeps any window from spanning two.
        divider = np.full((1, len(channels)), np.nan)
        longest_gap = max(1, int(_BRIDGED_SHARE * window))
        values = np.vstack(
            [part for each in stretches for part in (bridged(each.values, longest_gap), divider)]
        )
        dividers = starts[1:] + np.arange(len(stretches))
        if len(values) * neighbours > _MOST_NEIGHBOURS:
            raise TsadError(
                f"{neighbours:,} neighbours for each of {starts[-1]:,} rows are too many; lower --neighbours"
            )

        discords = find_discords(values, window, self.top, k=neighbours, normalize=self.normalize)
        if not discords:
            raise TsadError(
                f"its {starts[-1]:,} rows hold too few windows of {window:,} rows that have no gap and do "
                "not overlap; give a shorter --window" + (", or fewer --neighbours" if neighbours > 1 else "")
            )
        score = np.where(np.delete(_searched(values, window), dividers), 0.0, np.nan)
        top_channel = np.full(len(score), -1)
        found = []
        for discord in (discord for discord in discords if discord.distance > 0):
            start = discord.start - np.searchsorted(dividers, discord.start)
            neighbour = discord.neighbour - np.searchsorted(dividers, discord.neighbour)
            score[start : start + window] = discord.distance
            top_channel[start : start + window] = discord.channel
            found.append((start, start + window, discord.distance, discord.channel, neighbour))
        return MethodResult(score, score > 0, top_channel, 0.0, pd.DataFrame(np.array(found, _FINDING)))


def _searched(values: np.ndarray, window: int) -> np.ndarray:
    """True for the rows that lie in a whole window of some channel."""
    searched = np.zeros(len(values), bool)
    for column in values.T:
        for start, end in zip(*true_runs(~np.isnan(column)), strict=True):
            searched[start:end] |= end - start >= window
    return searched
