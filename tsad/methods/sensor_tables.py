"""How sensors moved between clusters, as the tables that `tsad sensors` writes."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from tsad.methods.fleet import ABSENT, Grouping, follow_clusters, reference_features
from tsad.methods.fleet_measures import drift, hotelling, instability
from tsad.methods.sensor_windows import SensorWindows


def sensor_tables(windows: SensorWindows) -> dict[str, pd.DataFrame]:
    """By their names in `tsad.SensorClusters`."""
    reference, fixed, free = follow_clusters(windows.features)
    names = np.array(windows.sensors, object)
    ranking = pd.DataFrame(
        {
            "sensor": names,
            "reference": pd.Series(reference, dtype="Int64").mask(reference == ABSENT),
            "instability_fixed": instability(fixed.labels),
            "instability_free": instability(free.labels),
            "drift": drift(windows.features),
        }
    )
    mean_instability = (ranking["instability_fixed"] + ranking["instability_free"]) / 2
    ranking["score"] = ranking["drift"] * (1 + mean_instability)
    window, sensor = np.nonzero(fixed.labels != ABSENT)
    labels = {"cluster_fixed": fixed.labels[window, sensor], "cluster_free": free.labels[window, sensor]}
    counts = [len(set(each) - {ABSENT}) for each in free.labels]
    stability = {"stability_fixed": fixed.stability, "stability_free": free.stability}
    return {
        "instability": ranking.sort_values("score", ascending=False, kind="stable", ignore_index=True),
        "stability": windows.places.assign(**stability, clusters=counts),
        "clusters": pd.DataFrame({"window": window, "sensor": names[sensor], **labels}),
        "changes": windows.places.merge(_changes(free, names), on="window"),
        "hotelling": _separation(reference_features(windows.features), reference),
    }


def _changes(grouping: Grouping, names: np.ndarray) -> pd.DataFrame:
    changes = [
        (window, change, cluster, ", ".join(names[having == cluster]))
        for window, (before, now) in enumerate(pairwise(grouping.labels), start=1)
        for change, having, lacking in (("appeared", now, before), ("vanished", before, now))
        for cluster in np.setdiff1d(having, [ABSENT, *lacking])
    ]
    table = pd.DataFrame(changes, columns=["window", "change", "cluster", "sensors"])
    return table.astype({"window": int, "change": str, "cluster": int, "sensors": str})


def _separation(features: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    tests = [
        (first, second, *hotelling(features[labels == first], features[labels == second]))
        for first, second in combinations(range(labels.max() + 1), 2)
    ]
    columns = [("cluster", int), ("other", int), ("t_squared", float), ("p_value", float)]
    return pd.DataFrame(np.array(tests, columns))
