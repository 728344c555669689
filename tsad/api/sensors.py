"""Comparing the sensors of a fleet with one another."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from tsad.api.input_files import input_files
from tsad.io.opening import Data
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, atomic, check_output, write_table
from tsad.methods.sensor_tables import sensor_tables
from tsad.methods.sensor_windows import cut_windows
from tsad.training.sentinels import table_without_sentinels

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_TABLES = ("instability", "stability", "clusters", "changes", "hotelling")
_PICTURE = "sensors.png"


@dataclass(frozen=True, repr=False, eq=False)
class SensorClusters:
    """What `tsad.sensors` returns: how sensors moved between clusters, under two strategies.

    A column that ends in `_fixed` is from the strategy that keeps the reference's number of clusters, and
    one that ends in `_free` from the strategy that chooses it in each window.

    Attributes:
        window: The rows in a window.
        instability: A row for each `sensor`, least stable first: its `reference` cluster, its instability
            (the entropy in bits of its clusters), its `drift`, and the `score` that it is ranked by,
            drift × (1 + mean instability).
        stability: A row for each `window`: where it lies, its stability (the share of sensors in their
            reference cluster), and how many `clusters` the free strategy found.
        clusters: The cluster of each `sensor` in each `window` in which it has values.
        changes: Each `cluster` of the free strategy that appeared or vanished, with its `sensors`.
        hotelling: Hotelling's `t_squared` and `p_value` for each pair of reference clusters; NaN for under
            7 sensors.

    Example:
        >>> fleet = tsad.sensors(tsad.generate(kind="paper"))
        >>> fleet.window, len(fleet.instability)
        (6, 40)
        >>> figure = fleet.plot()
    """

    window: int
    instability: pd.DataFrame
    stability: pd.DataFrame
    clusters: pd.DataFrame
    changes: pd.DataFrame
    hotelling: pd.DataFrame

    def plot(self) -> "Figure":
        """Draw each sensor's cluster in each window, under the fixed strategy.

        Returns:
            A Plotly figure, which a notebook shows.
        """
        from plotly.graph_objects import Figure

        from tsad.report.figures import cluster_figure

        order = list(self.instability["sensor"])
        return Figure(cluster_figure(self.clusters, self.stability, order, "fixed"))

    def __repr__(self) -> str:
        least, windows = self.instability[:5], self.stability
        change, stability = self.changes["change"], windows["stability_fixed"]
        p_values = self.hotelling["p_value"].dropna()
        separation = f"; Hotelling's p is at most {p_values.max():.2g}" if len(p_values) else ""
        lines = [
            "Least stable sensors:",
            least.to_string(index=False, float_format="{:.2f}".format),
            "",
            f"{len(self.instability):,} sensors in {len(windows):,} windows of {self.window:,} rows",
            f"Reference clusters: {self.instability['reference'].nunique()}{separation}",
            f"Stability: {stability.mean():.2f} on average, and lowest, {stability.min():.2f}, "
            f"from row {windows['start'][stability.idxmin()]:,}",
            f"With their number free, {(change == 'appeared').sum():,} clusters appeared "
            f"and {(change == 'vanished').sum():,} vanished",
        ]
        return "\n".join(lines)


def sensors(
    data: Data,
    *,
    window: int | str | None = None,
    out: PathLike | None = None,
    **reading: Unpack[ReadArguments],
) -> SensorClusters:
    """Cluster like sensors in each window of time, and find those that change company.

    Sensors are compared in their own units, so they should measure the same quantity. The first two
    windows are the reference. With `series`, every channel of every series is a sensor.

    Args:
        data: A path, a DataFrame or an array, with at least three sensors.
        window: Rows, or a time such as "1h". By default 6 rows, or as many as make about 200 windows.
        out: A folder for the tables, as CSV, and the picture.
        **reading: How to read the data, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Returns:
        `SensorClusters`, whose `instability` ranks the sensors.

    Example:
        >>> import numpy as np
        >>> import pandas as pd
        >>> fleet = np.random.default_rng(0).normal(size=(240, 8)) + [0, 0, 0, 0, 9, 9, 9, 9]
        >>> fleet[120:, 2] += 9
        >>> tsad.sensors(pd.DataFrame(fleet, columns=list("abcdefgh"))).instability["sensor"][0]
        'c'
    """
    options = ReadOptions.of(**reading)
    inputs: list[PathLike] = [*input_files(data), *options.files]
    if out is not None:
        for name in [*(f"{table}.csv" for table in _TABLES), _PICTURE]:
            check_output(Path(out, name), inputs)
    windows = cut_windows(table_without_sentinels(data, options), window)
    result = SensorClusters(windows.length, **sensor_tables(windows))
    if out is not None:
        from tsad.report.sensor_map import sensor_map

        for table in _TABLES:
            write_table(getattr(result, table), Path(out, f"{table}.csv"))
        with atomic(Path(out, _PICTURE)) as temporary:
            order = list(result.instability["sensor"])
            sensor_map(result.clusters, result.stability, order).savefig(temporary, dpi=110)
    return result
