"""Label-free VUS-PR by TSB-AD's protocol, with an ablation by member."""

from typing import Any

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, combined, markdown, networks_of
from public_data import DATA

GROUPS = ("nasa", "ecg", "servers")
PEERS = {"LSTMAD": (0.18, 0.11, 0.20), "PCA": (0.12, 0.07, 0.12), "KMeansAD": (0.44, 0.19, 0.22)}
FLAGGED = ("normal rows flagged", "anomalous rows flagged")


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
    scores = model.score(frame, details=True)
    members = [member for member in model.describe()["members"] if member["weight"]]
    variants = {f"{member['name']} alone": [member] for member in members}
    variants["the three networks"] = networks_of(members)
    later = scores["anomaly"][len(normal) :].groupby(label[len(normal) :]).mean()
    figures = {"tsad train": vus_pr(scores["score"]), FLAGGED[0]: later[0], FLAGGED[1]: later[1]}
    return figures | {variant: vus_pr(combined(scores, chosen)) for variant, chosen in variants.items()}


def run_larger_search(file: str) -> dict[str, float]:
    frame, _, vus_pr = _load(file)
    normal = frame[: int(files().loc[file, "train_rows"])]
    model = tsad.train(normal, config={"ensemble": {"bank_scale": 4}})
    return {"with `bank_scale = 4`": vus_pr(model.score(frame)["score"])}


def run_in_place(file: str) -> dict[str, float]:
    frame, _, vus_pr = _load(file)
    return {"tsad detect": vus_pr(tsad.detect(frame)["score"])}


def show(results: Results) -> str:
    groups = pd.DataFrame(results).T.groupby(files()["group"])
    means, medians = groups.mean().loc[list(GROUPS)], groups.median().loc[list(GROUPS)]
    ours, *ablation = ([name, *means[name].tolist()] for name in means if name not in FLAGGED)
    if not ablation:
        return markdown(["VUS-PR", *GROUPS], [ours])
    peers = [[name, *figures] for name, figures in PEERS.items()]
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
LARGER_SEARCH = Section(lambda: files().index, run_larger_search, show)
