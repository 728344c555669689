"""With labels in the first 40%: our recipes, and Tables 1 to 3 of Trentini (2021), over a few seeds."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

import tsad
from accuracy.common import Results, Section, f_beta, markdown
from public_data import DATA, ROOT
from tsad.scoring.combination import Combination
from tsad.training.search import tune

SEEDS = range(3)
SERIES = {"power": "papers/power_1997.csv", "ecg": "papers/ecg_108.csv"}
TABLES = {"power": "table-1-power", "ecg": "table-2-ecg-108", "ecgs": "table-3-ecgs"}
BEATS = {"ecg": 372, "ecgs": 320}  # the recipes' windows
COMBINATIONS = {
    "SA": Combination(damping="none", combine="mean"),
    "DA": Combination(damping="log", combine="mean"),
    "SWA": Combination(damping="none", combine="weighted"),
    "TSPME-AD": Combination(damping="log", combine="weighted"),
}
MEASURES = ("precision", "recall", "F1", "F0.1", "F2")


def _measures(label: np.ndarray, flagged: np.ndarray) -> list[float]:
    hits = (label & flagged).sum()
    precision, recall = hits / max(flagged.sum(), 1), hits / label.sum()
    return [float(precision), float(recall), *(f_beta(label, flagged, beta) for beta in (1, 0.1, 2))]


def _split(name: str) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """The first 40% and the rest; or every other ECG record, each a series of a fleet."""
    if name in SERIES:
        frame = pd.read_csv(DATA / SERIES[name])
        return [frame[: len(frame) * 2 // 5]], [frame[len(frame) * 2 // 5 :]]
    records = []
    for path in sorted((DATA / "suite/ecg").glob("*.parquet")):
        frame = pd.read_parquet(path)
        leads = frame.drop(columns="label").set_axis(["first", "second"], axis=1)
        records.append(leads.assign(label=frame["label"], record=path.stem))
    return records[::2], records[1::2]


def _labels(frames: list[pd.DataFrame]) -> np.ndarray:
    return np.concatenate([frame["label"] for frame in frames]).astype(bool)


def run_recipes(key: str) -> dict[str, list[float]]:
    name, seed = key.split()
    early, late = _split(name)
    figures = {}
    for title, config in {f"`models/{name}.toml`": [ROOT / f"models/{name}.toml"], "default": []}.items():
        model = tsad.train(early, label="label", config=config, seed=int(seed))
        figures[title] = _measures(_labels(late), model.score(late[0])["anomaly"].to_numpy(bool))
    return figures | {"flagging every row": _measures(_labels(late), np.ones(len(late[0]), bool))}


def run_thesis(key: str) -> dict[str, list[float]]:
    name, seed = key.split()
    early, late = _split(name)
    config = ROOT / f"training/{TABLES[name]}.toml"
    fleet: dict[str, Any] = {} if name in SERIES else {"series": "record"}
    # A plain mean keeps every member in the details, whatever weight the labels would have given it.
    recipe: list[Any] = [config, {"ensemble": {"combine": "mean", "damping": "none"}}]
    model = tsad.train(
        pd.concat(early), label="label", preset="paper", config=recipe, seed=int(seed), **fleet
    )
    if fleet:  # a record that training has not seen is scaled by its first minute, which is normal
        model = tsad.calibrate(model, pd.concat([frame[:21_600] for frame in late]).drop(columns="label"))
    # Scored as one recording, so that the later windows lie on the grid of the earlier ones.
    details = model.score(pd.concat([*early, *late]), details=True).filter(like="member.")
    figures = _tuned(name, details, int(seed))
    if name in BEATS:  # not the thesis's way, but what `smooth` does: our labels cover whole beats
        smoothed = _tuned(name, details.rolling(BEATS[name], 1, center=True).mean(), int(seed))
        figures |= {f"{title}, smoothed": each for title, each in smoothed.items()}
    return figures | {"flagging every row": _measures(_labels(late), np.ones_like(_labels(late)))}


def _tuned(name: str, details: pd.DataFrame, seed: int) -> dict[str, list[float]]:
    """Each member and each combination, tuned on the early rows and measured on the late ones."""
    (early, late), members = _split(name), details.columns.str.removeprefix("member.")
    known, unknown = torch.tensor(details.to_numpy().T).tensor_split([sum(map(len, early))], 1)
    variants = {member: ([number], COMBINATIONS["SA"]) for number, member in enumerate(members)}
    if name in SERIES:
        variants |= {title: (list(range(len(members))), each) for title, each in COMBINATIONS.items()}
    figures = {}
    for title, (chosen, combine) in variants.items():
        tuning = tune(
            combine.damp(known[chosen]).numpy(), _labels(early), combine, np.ones(len(chosen)), seed=seed
        )
        flagged = combine(combine.damp(unknown[chosen]), tuning.weights.tolist()).numpy() > tuning.threshold
        figures[title] = _measures(_labels(late), flagged)
    return figures


def show(results: Results) -> str:
    tables = []
    for name in dict.fromkeys(key.split()[0] for key in results):
        runs = [run for key, run in results.items() if key.split()[0] == name]
        rows = [
            [
                title,
                *(
                    f"{np.mean(each):.2f}" + f" ± {np.std(each):.2f}" * (len(runs) > 1)
                    for each in np.transpose([run[title] for run in runs])
                ),
            ]
            for title in runs[0]
        ]
        tables.append(markdown([name, *MEASURES], rows))
    return "\n\n".join(tables)


RECIPES = Section(lambda: [f"{name} {seed}" for name, seed in product(SERIES, SEEDS)], run_recipes, show)
THESIS = Section(lambda: [*RECIPES.keys(), "ecgs 0"], run_thesis, show)  # Table 3 is slow, and varies little
