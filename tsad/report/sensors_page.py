"""The report on a fleet of like sensors."""

from collections.abc import Mapping

import pandas as pd

from tsad.io.notes import plural
from tsad.report import page
from tsad.report.figures import cluster_figure
from tsad.report.page import Row, card, meter, moment, number, table, tag

_LISTED = 200
_STRATEGIES = {
    "fixed": ("Cluster map", "with as many clusters as the reference windows had"),
    "free": ("Cluster map, with their number free", "with the number of clusters chosen anew"),
}


def sensors_page(subject: str, tables: Mapping[str, pd.DataFrame]) -> str:
    """From the tables of `SensorClusters`, by their names."""
    instability, stability, clusters = tables["instability"], tables["stability"], tables["clusters"]
    order = list(instability["sensor"])
    charts = {f"map-{key}": cluster_figure(clusters, stability, order, key) for key in _STRATEGIES}
    maps = []
    for key, (title, how) in _STRATEGIES.items():
        hint = f"Each sensor's cluster in each window, {how}."
        hint += " A colour is a cluster, and white is missing data."
        tiles = charts[f"map-{key}"]["data"][0]
        if len(tiles["y"]) < len(order) or len(tiles["x"]) < len(stability):
            hint += f" Drawn are the {len(tiles['y']):,} least stable sensors in {len(tiles['x']):,} windows."
        maps.append(card(title, hint, tag("div", id=f"map-{key}")))
    body = [_summary(instability, stability), _ranking(instability), *maps, _changes(tables["changes"])]
    return page.document("Sensor report", subject, body, {"figures": charts})


def _summary(instability: pd.DataFrame, stability: pd.DataFrame) -> page.Markup:
    moved, level = int((instability["instability_fixed"] > 0).sum()), stability["stability_fixed"]
    changed = f"{moved:,} of {len(instability):,} sensors changed cluster"
    said = [changed if moved else "Every sensor kept its cluster"]
    said.append(f"The least stable is {instability['sensor'].iloc[0]}.")
    if level.min() < 1:
        lowest = _start(stability.loc[level.idxmin()])
        said.append(
            f"The fleet was least like its start at {lowest}, with {level.min():.0%} of sensors in place."
        )
    facts = {
        "sensors": f"{len(instability):,}",
        "windows": f"{len(stability):,}",
        "reference clusters": f"{instability['reference'].nunique():,}",
        "mean stability": f"{level.mean():.2f}",
    }
    return page.summary(said, facts)


def _ranking(instability: pd.DataFrame) -> page.Markup:
    rows = []
    for rank, each in enumerate(instability[:_LISTED].itertuples(), start=1):
        cells = {
            "#": number(rank),
            "Sensor": each.sensor,
            "Score": meter(each.score, instability["score"].max()),
            "Drift": number(f"{each.drift:.2f}"),
            "Instability (bits)": number(f"{each.instability_fixed:.2f}"),
            "With clusters free": number(f"{each.instability_free:.2f}"),
        }
        rows.append(Row(cells))
    hint = "Least stable first: by drift from the others, weighed by how often the cluster changed."
    return card("Sensors", hint, table(rows))


def _changes(changes: pd.DataFrame) -> page.Markup | None:
    if changes.empty:
        return None
    rows = [
        Row(
            {
                "Window": moment(_start(each)),
                "A cluster": each["change"],
                "Its sensors": each["sensors"][:300],
            }
        )
        for _, each in changes[:_LISTED].iterrows()
    ]
    cut = f"; the first {_LISTED}" if len(changes) > _LISTED else ""
    hint = f"{plural(len(changes), 'change')} in time order{cut}."
    return card("Clusters that came and went", hint, table(rows))


def _start(window: pd.Series) -> str:
    return str(window["start_time"]) if "start_time" in window else f"row {int(window['start']):,}"
