"""The report on a fleet of like sensors."""

import pandas as pd

from tsad.io.notes import plural
from tsad.report import page
from tsad.report.figures import cluster_figure
from tsad.report.page import card, meter, number, row, table, tag

_LISTED = 200
_STRATEGIES = {
    "fixed": ("Cluster map", "with as many clusters as the reference windows had"),
    "free": ("Cluster map, with their number free", "with the number of clusters chosen anew"),
}


def sensors_page(
    subject: str,
    instability: pd.DataFrame,
    stability: pd.DataFrame,
    clusters: pd.DataFrame,
    changes: pd.DataFrame,
) -> str:
    """From the tables of `SensorClusters`."""
    order = list(instability["sensor"])
    charts = {f"map-{key}": cluster_figure(clusters, stability, order, key) for key in _STRATEGIES}
    maps = []
    for key, (title, how) in _STRATEGIES.items():
        hint = (
            f"Each sensor's cluster in each window, {how}. A colour is a cluster, and white is missing data."
        )
        tiles = charts[f"map-{key}"]["data"][0]
        if len(tiles["y"]) < len(order) or len(tiles["x"]) < len(stability):
            hint += f" Drawn are the {len(tiles['y']):,} least stable sensors in {len(tiles['x']):,} windows."
        maps.append(card(title, hint, tag("div", id=f"map-{key}")))
    body = [_summary(instability, stability), _ranking(instability), *maps, _changes(changes)]
    return page.document("Sensor report", subject, body, {"figures": charts})


def _summary(instability: pd.DataFrame, stability: pd.DataFrame) -> page.Markup:
    moved, level = int((instability["instability_fixed"] > 0).sum()), stability["stability_fixed"]
    said = ["Every sensor kept its cluster"]
    if moved:
        said = [f"{moved:,} of {len(instability):,} sensors changed cluster"]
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
    rows = [
        row(
            number(rank),
            each.sensor,
            meter(each.score, instability["score"].max()),
            *(
                number(f"{value:.2f}")
                for value in (each.drift, each.instability_fixed, each.instability_free)
            ),
        )
        for rank, each in enumerate(instability[:_LISTED].itertuples(), start=1)
    ]
    numbers = ["Drift", "Instability (bits)", "With clusters free"]
    hint = "Least stable first: by drift from the others, weighed by how often the cluster changed."
    return card("Sensors", hint, table(["#", "Sensor", "Score", *numbers], rows, right=["#", *numbers]))


def _changes(changes: pd.DataFrame) -> page.Markup | None:
    if changes.empty:
        return None
    rows = [
        row(tag("td", _start(each), class_="time"), each["change"], each["sensors"][:300])
        for _, each in changes[:_LISTED].iterrows()
    ]
    hint = f"{plural(len(changes), 'change')} in time order" + f"; the first {_LISTED}" * (
        len(changes) > _LISTED
    )
    return card(
        "Clusters that came and went", hint + ".", table(["Window", "A cluster", "Its sensors"], rows)
    )


def _start(window: pd.Series) -> str:
    return str(window["start_time"]) if "start_time" in window else f"row {int(window['start']):,}"
