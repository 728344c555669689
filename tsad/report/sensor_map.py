"""A picture of which cluster each sensor is in, window by window."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

_MOST_NAMES = 80
_LONGEST_NAME = 32
_STRATEGIES = {"fixed": "Number of clusters fixed by the reference", "free": "Number chosen in each window"}


def sensor_map(clusters: pd.DataFrame, stability: pd.DataFrame, order: Sequence[str]) -> Figure:
    """Both strategies side by side: stability above, and below it the sensors in the order given."""
    height = max(2.0, 0.17 * min(len(order), _MOST_NAMES))
    figure = Figure(figsize=(13, height + 3), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1.2, height])
    for (above, below), (strategy, title) in zip(axes.T, _STRATEGIES.items(), strict=True):
        shares = stability[f"stability_{strategy}"]
        above.plot(stability["window"], shares, drawstyle="steps-mid", color="#333333", linewidth=1.2)
        above.set(title=title, ylim=(0, 1.05))
        above.spines[["top", "right"]].set_visible(False)
        labels = clusters.pivot(index="sensor", columns="window", values=f"cluster_{strategy}")
        grid = labels.reindex(index=list(order), columns=stability["window"]).fillna(-1).to_numpy(int)
        below.imshow(_coloured(grid), aspect="auto", interpolation="nearest")
        _label_windows(below, stability)
    axes[0, 0].set_ylabel("Stability")
    named = range(0, len(order), -(-len(order) // _MOST_NAMES))
    axes[1, 0].set_yticks(named, [order[row][:_LONGEST_NAME] for row in named], fontsize=8, parse_math=False)
    axes[1, 0].set_ylabel("Sensors, least stable first")
    figure.suptitle("Each colour is a cluster; white is missing data", fontsize=10)
    return figure


def _coloured(labels: np.ndarray) -> np.ndarray:
    """The ten largest clusters get strong colours, and the rest share the pale ones."""
    palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    rank = np.argsort(np.argsort(-np.bincount(labels[labels >= 0]), kind="stable"))
    colours = palette[np.where(rank < 10, rank, 10 + rank % 10)]
    return np.where(labels[..., None] >= 0, colours[labels], 1.0)


def _label_windows(axes: Axes, stability: pd.DataFrame) -> None:
    column = "start_time" if "start_time" in stability else "start"
    starts = [str(start)[:19].replace(" ", "\n") for start in stability[column]]
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: starts[int(at)] if 0 <= at < len(starts) else "")
    )
    axes.tick_params(axis="x", labelsize=8)
    axes.set_xlabel("Start of the window" + (" (row)" if column == "start" else ""))
