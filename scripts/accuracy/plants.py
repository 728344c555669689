"""Real plants and machines: detection, false rows and recall, beside two linear baselines."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown, preset_members
from public_data import DATA

MEASURES = {
    "detection": "{:.2f}",
    "false rows": "{:.1%}",
    "recall": "{:.2f}",
    "false incidents a year": "{:.0f}",
    "normal rows under a notice": "{:.0%}",
}
SEEDS = (0, 1, 2)


class Case(NamedTuple):
    train: pd.DataFrame
    files: list[pd.DataFrame]
    inputs: list[str]
    label: np.ndarray
    measured: np.ndarray
    """Like `label`, over the rows of all files."""


@cache
def index(suite: str) -> pd.DataFrame:
    table = pd.read_csv(DATA / suite / "index.csv")
    return table.assign(case=table["train_file"].astype("string").fillna(table["file"]))


def load(suite: str, name: str) -> Case:
    rows = index(suite)[index(suite)["case"] == name]
    files = [
        pd.read_parquet(DATA / suite / file).drop(columns="cause", errors="ignore") for file in rows["file"]
    ]
    label = np.concatenate([file.pop("label") for file in files])
    is_later = np.concatenate(
        [np.arange(len(file)) >= skip for file, skip in zip(files, rows["train_rows"], strict=True)]
    )
    first = rows.iloc[0]
    train = files[0][: first["train_rows"]] if name == first["file"] else pd.read_parquet(DATA / suite / name)
    inputs = first["inputs"].split() if isinstance(first["inputs"], str) else []
    return Case(
        train.drop(columns="label", errors="ignore"), files, inputs, label > 0, is_later & (label >= 0)
    )


def measure(case: Case, score: np.ndarray, flagged: np.ndarray | None = None) -> list[float]:
    """The share of faulty rows above the 99th percentile of normal ones; then false rows and recall."""
    normal, faulty = case.measured & ~case.label, case.measured & case.label
    score = np.nan_to_num(score, nan=-1)
    detection = float(np.mean(score[faulty] > np.quantile(score[normal], 0.99)))
    return (
        [detection]
        if flagged is None
        else [detection, float(flagged[normal].mean()), float(flagged[faulty].mean())]
    )


def felt(case: Case, results: list[tsad.Scores]) -> list[float]:
    """Incidents that touch only normal rows, in a year of those; and their share under a shift or trend."""
    normal, false, noticed = case.measured & ~case.label, 0, []
    ends = np.cumsum([len(file) for file in case.files])[:-1]
    for scores, is_normal in zip(results, np.split(normal, ends), strict=True):
        time, events = scores["time"], scores.events.query("reason not in ('missing', 'silent')")
        spans = [
            slice(time.searchsorted(each.start), time.searchsorted(each.end, "right"))
            for each in events.itertuples()
        ]
        is_slow, is_noticed = events["reason"].isin(["shift", "trend"]), np.zeros(len(scores), bool)
        is_false = pd.Series([is_normal[span].all() for span in spans], events.index, bool)
        false += is_false[~is_slow].groupby(events["incident"]).all().sum()
        for span in compress(spans, is_slow):
            is_noticed[span] = True
        noticed.append(is_noticed)
    years = normal.sum() * (case.train["time"].diff().median() / pd.Timedelta("365D"))
    return [float(false / years), float(np.concatenate(noticed)[normal].mean())]


def baseline(case: Case, lags: int) -> list[float]:
    """A ridge regression on the inputs and earlier rows, and the Mahalanobis distance of what it leaves."""
    train = case.train.drop(columns="time").astype(float)
    train = train.loc[train.notna().any(axis=1), train.std() > 1e-9 * train.mean().abs()]
    scored = ~train.columns.isin(case.inputs)

    def design(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        rows = ((frame[train.columns] - train.mean()) / train.std()).ffill().fillna(0)
        earlier = [rows.shift(lag).fillna(rows.iloc[0]) for lag in range(1, lags + 1)]
        return np.column_stack([np.ones(len(rows)), rows.loc[:, ~scored], *earlier]), rows.to_numpy()[
            :, scored
        ]

    def fit(known: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        weights = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ values)
        errors = values - known @ weights
        covariance = errors.T @ errors / len(errors)
        precision = np.linalg.inv(covariance + np.diag(1e-4 * covariance.diagonal() + 1e-12))

        def score(known: np.ndarray, values: np.ndarray) -> np.ndarray:
            errors = values - known @ weights
            distance = np.sqrt((errors @ precision * errors).mean(axis=1))
            return pd.Series(np.log1p(distance)).ewm(span=8).mean().to_numpy()

        return score

    known, values = design(train)
    fold = np.arange(len(values)) * 5 // len(values)
    held = [fit(known[fold != k], values[fold != k])(known[fold == k], values[fold == k]) for k in range(5)]
    scorer = fit(known, values)
    score = np.concatenate([scorer(*design(file)) for file in case.files])
    return measure(case, score, score > np.quantile(np.concatenate(held), 0.999))


def _networks(**changes: int) -> dict[str, Any]:
    return {"config": {"members": [each | changes if "view" in each else each for each in preset_members()]}}


def _larger(width_scale: int, epochs: int) -> dict[str, Any]:
    return {
        "config": {
            "ensemble": {"width_scale": width_scale},
            "trainer": {"epochs": epochs, "patience": epochs},
        }
    }


VARIANTS: dict[str, Callable[[], dict[str, Any]]] = {
    **{f"tsad, seed {seed}": partial(dict, seed=seed) for seed in SEEDS},
    **{f"`--preset {preset}`": partial(dict, preset=preset) for preset in ("live", "fast")},
    "without the recurrent parts": partial(_networks, hidden=0),
    "the lines alone": partial(_networks, hidden=0, width=0),
    "a quarter of the steps": partial(_larger, 1, 2),
    "twice the width, three times the steps": partial(_larger, 2, 24),
}
BASELINES = {"Static baseline": 0, "Autoregressive baseline": 2}


def run(suite: str, key: str) -> list[float]:
    variant, name = key.split("|")
    case = load(suite, name)
    if variant in BASELINES:
        return baseline(case, BASELINES[variant])
    model = tsad.train(case.train, inputs=case.inputs or None, **VARIANTS[variant]())
    scores = pd.concat(results := [model.score(file) for file in case.files])
    return measure(case, scores["score"].to_numpy(), scores["anomaly"].to_numpy(bool)) + felt(case, results)


def _tables(suite: str, results: Results) -> Iterator[str]:
    group = index(suite).groupby("case")["group"].first()
    groups = list(index(suite)["group"].unique())
    keys = pd.MultiIndex.from_tuples([(key.split("|")[0], group[key.split("|")[1]]) for key in results])
    figures = pd.DataFrame(list(results.values()), keys, [*MEASURES]).groupby(level=[0, 1], sort=False).mean()
    for title, shown in MEASURES.items():
        means = {who: figures[title][who][groups] for who in dict.fromkeys(keys.get_level_values(0))}
        rows = [
            [who, *map(shown.format, [*each, each.mean()])]
            for who, each in means.items()
            if each.notna().any()
        ]
        yield markdown([title.capitalize(), *groups, "mean"], rows)


def section(suite: str, *variants: str) -> Section:
    def keys() -> list[str]:
        return [f"{variant}|{case}" for variant in variants for case in index(suite)["case"].unique()]

    return Section(keys, partial(run, suite), lambda results: "\n\n".join(_tables(suite, results)))


_DEFAULT, *_OTHER_SEEDS = [*VARIANTS][: len(SEEDS)]
SECTIONS = {
    **{suite: section(suite, _DEFAULT, *BASELINES) for suite in ("machines", "plants")},
    **{f"{suite}-seeds": section(suite, *_OTHER_SEEDS) for suite in ("machines", "plants")},
    **{preset: section("machines", f"`--preset {preset}`") for preset in ("live", "fast")},
    "ablation": section("machines", "without the recurrent parts", "the lines alone"),
    "growth": section("machines", "a quarter of the steps", "twice the width, three times the steps"),
}
