"""SKAB's leaderboard protocol: train on each file's first 400 rows, flag the rest, and pool the counts."""

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from public_data import DATA, ROOT

TRAIN_ROWS = 400
RECIPES = {"`models/pump.toml`": [ROOT / "models/pump.toml"], "default": []}
OTHERS = [
    ["Conv-AE, the leaderboard's best", 0.78, "13.55%"],
    ["LSTM-AE", 0.74, "29.96%"],
]


def files() -> list[str]:
    paths = sorted((DATA / "skab").glob("*/*.csv"))
    return [f"{path.parent.name}/{path.name}" for path in paths if path.parent.name != "anomaly-free"]


def run(file: str) -> dict[str, list[int]]:
    """For each recipe: true negatives, false alarms, misses and hits."""
    frame = pd.read_csv(DATA / "skab" / file, sep=";")
    label = frame["anomaly"].to_numpy(int)[TRAIN_ROWS:]
    frame = frame.drop(columns=["anomaly", "changepoint"])
    flags = {
        name: tsad.train(frame[:TRAIN_ROWS], config=config).score(frame)["anomaly"].to_numpy()[TRAIN_ROWS:]
        for name, config in RECIPES.items()
    }
    flags["flagging every row"] = np.ones_like(label)
    return {name: np.bincount(2 * label + flagged, minlength=4).tolist() for name, flagged in flags.items()}


def show(results: Results) -> str:
    rows = []
    for name in next(iter(results.values())):
        quiet, false, missed, hits = np.sum([counts[name] for counts in results.values()], axis=0).tolist()
        rows.append([name, f"{2 * hits / (2 * hits + false + missed):.3f}", f"{false / (false + quiet):.1%}"])
    return markdown(["SKAB", "F1", "false alarms"], [*rows, *OTHERS])


SKAB = Section(files, run, show)
