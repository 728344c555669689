"""Label-free VUS-PR by TSB-AD's protocol, with an ablation by member."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown, member_scores
from public_data import DATA

GROUPS = ("nasa", "ecg", "servers")
PEERS = {"LSTMAD": (0.18, 0.11, 0.20), "PCA": (0.12, 0.07, 0.12), "KMeansAD": (0.44, 0.19, 0.22)}
TARGETS = (0.80, 0.65, 0.45)
FLAGGED = ("normal rows flagged", "anomalous rows flagged")
NETWORKS = ("stacked_lstm", "encoder_decoder", "cred")


def files() -> pd.DataFrame:
    return pd.read_csv(DATA / "suite/index.csv", index_col="file")


def _load(file: str) -> tuple[pd.DataFrame, np.ndarray, Any]:
    frame = pd.read_parquet(DATA / "suite" / file)
    label, window = frame.pop("label").to_numpy(), int(files().loc[file, "vus_window"])

    def vus_pr(score: Any) -> float:
        scores = pd.DataFrame({"row": np.arange(len(label)), "score": np.asarray(score), "anomaly": 0})
        return tsad.evaluate(scores, label, vus_window=window)["vus_pr"]

    return frame, label, vus_pr


def run_trained(file: str) -> dict[str, float]:
    frame, label, vus_pr = _load(file)
    normal = frame[: int(files().loc[file, "train_rows"])]
    model = tsad.train(normal)
    said, weights = member_scores(model, frame), _weights(model)
    variants = {f"{name} alone": {name: 1.0} for name in said}
    variants |= {
        "the three networks": dict.fromkeys(NETWORKS, 1.0),
        "all but the networks": {name: weight for name, weight in weights.items() if name not in NETWORKS},
        "all, equal weights": dict.fromkeys(said, 1.0),
        "all, weights searched on planted faults": _searched_weights(model, normal),
        "all, the preset's weights, no solo alarms": weights,
    }
    scores = model.score(frame)
    later = scores["anomaly"][len(normal) :].groupby(label[len(normal) :]).mean()
    figures = {"tsad train": vus_pr(scores["score"]), FLAGGED[0]: later[0], FLAGGED[1]: later[1]}
    for variant, chosen in variants.items():
        damped = np.stack([said[name] for name in chosen])
        figures[variant] = vus_pr(model._fitted.combination(damped, np.array(list(chosen.values()))))
    return figures


def run_in_place(file: str) -> dict[str, float]:
    frame, _, vus_pr = _load(file)
    return {"tsad detect": vus_pr(tsad.detect(frame)["score"])}


def _weights(model: tsad.Model) -> dict[str, float]:
    """Of the members that count."""
    return {member["name"]: member["weight"] for member in model.describe()["members"] if member["weight"]}


def _searched_weights(model: tsad.Model, normal: pd.DataFrame) -> dict[str, float]:
    """Directed random search, from equal weights, on faults planted in the normal rows."""
    random, planted = np.random.default_rng(0), normal.astype(float).assign(label=0)
    judged = [name for name in model.channels if name not in model.describe()["context"]]
    slot = (len(normal) - 100) // 10
    for number, start in enumerate(range(100, len(normal) - slot + 1, slot)):
        column = normal[judged[random.integers(len(judged))]]
        part = column[start : start + int(random.integers(4, max(5, min(slot // 4, 200))))]
        size = column.std() or 1.0
        faults = (
            part + 2 * size,
            part * 0 + part.iloc[0],
            part + size * random.normal(size=len(part)),
            part[::-1],
        )
        planted.loc[part.index, column.name] = faults[number % len(faults)].to_numpy()
        planted.loc[part.index, "label"] = 1
    equal = tsad.Model(replace(model._fitted, weights=tuple(map(np.sign, model._fitted.weights))))
    searched = _weights(tsad.calibrate(equal, planted, label="label"))
    return {name: searched.get(name, 0.0) for name in _weights(model)}


def show(results: Results) -> str:
    groups = pd.DataFrame(results).T.groupby(files()["group"])
    means, medians = groups.mean().loc[list(GROUPS)], groups.median().loc[list(GROUPS)]
    ours, *ablation = ([name, *means[name].tolist()] for name in means if name not in FLAGGED)
    if not ablation:
        return markdown(["VUS-PR", *GROUPS], [ours])
    peers = [[name, *figures] for name, figures in {"target": TARGETS, **PEERS}.items()]
    flags = [
        [
            name,
            *(f"{mean:.1%} ({median:.1%})" for mean, median in zip(means[name], medians[name], strict=True)),
        ]
        for name in FLAGGED
    ]
    tables = (("VUS-PR", [ours, *peers]), ("After training: mean (median)", flags), ("VUS-PR", ablation))
    return "\n\n".join(markdown([title, *GROUPS], rows) for title, rows in tables)


TRAINED = Section(lambda: files().index, run_trained, show)
IN_PLACE = Section(lambda: files().index, run_in_place, show)
