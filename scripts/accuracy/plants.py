"""Real plants: detection, false rows and recall, beside two linear baselines that are run here too."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, combined, markdown, networks_of, preset_members
from public_data import DATA

GROUPS = ("tep", "batadal", "gecco", "cranfield", "hvac", "wells", "heating")
MEASURES = ("detection", "false rows", "recall")


class Case(NamedTuple):
    train: pd.DataFrame
    files: list[pd.DataFrame]
    inputs: list[str]
    label: np.ndarray
    measured: np.ndarray
    """Like `label`, over the rows of all files."""


@cache
def index() -> pd.DataFrame:
    table = pd.read_csv(DATA / "plants/index.csv")
    return table.assign(case=table["train_file"].fillna(table["file"]))


def load(name: str) -> Case:
    rows = index()[index()["case"] == name]
    files = [pd.read_parquet(DATA / "plants" / file) for file in rows["file"]]
    label = np.concatenate([file.pop("label") for file in files]) > 0
    measured = np.concatenate(
        [np.arange(len(file)) >= skip for file, skip in zip(files, rows["train_rows"], strict=True)]
    )
    first = rows.iloc[0]
    train = (
        files[0][: first["train_rows"]] if name == first["file"] else pd.read_parquet(DATA / "plants" / name)
    )
    inputs = first["inputs"].split() if isinstance(first["inputs"], str) else []
    return Case(train.drop(columns="label", errors="ignore"), files, inputs, label, measured)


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


def _scored(case: Case, **options: object) -> tuple[tsad.Model, pd.DataFrame]:
    model = tsad.train(case.train, inputs=case.inputs or None, **options)  # type: ignore[arg-type]
    return model, pd.concat([model.score(file, details=True) for file in case.files])


def _measure_all(case: Case, scores: pd.DataFrame) -> list[float]:
    return measure(case, scores["score"].to_numpy(), scores["anomaly"].to_numpy(bool))


def run(name: str) -> dict[str, list[float]]:
    case = load(name)
    model, scores = _scored(case)
    # With a learning rate of next to nothing, no network beats its linear path, and each is left out.
    untaught = {
        "members": networks_of(preset_members()),
        "trainer": {"epochs": 1, "batches": 1, "learning_rate": 1e-12},
    }
    return {
        "tsad": _measure_all(case, scores),
        "Static baseline": baseline(case, 0),
        "Autoregressive baseline": baseline(case, 2),
        "the three networks": measure(case, combined(scores, networks_of(model.describe()["members"]))),
        "their linear paths alone": measure(case, _scored(case, config=untaught)[1]["score"].to_numpy()),
    }


def run_preset(preset: str, name: str) -> dict[str, list[float]]:
    case = load(name)
    return {f"`--preset {preset}`": _measure_all(case, _scored(case, preset=preset)[1])}


def _tables(results: Results) -> Iterator[str]:
    group = index().groupby("case")["group"].first()
    for number, title in enumerate(MEASURES):
        figures = {
            name: {who: each[number] for who, each in row.items() if len(each) > number}
            for name, row in results.items()
        }
        means = pd.DataFrame(figures).T.groupby(group).mean().reindex(GROUPS)
        shown = "{:.1%}" if title == "false rows" else "{:.2f}"
        rows = [[who, *map(shown.format, [*means[who], means[who].mean()])] for who in means]
        yield markdown([title.capitalize(), *GROUPS, "mean"], rows)


def show(results: Results) -> str:
    return "\n\n".join(_tables(results))


def _cases() -> list[str]:
    return list(index()["case"].unique())


PLANTS = Section(_cases, run, show)
LIVE = Section(_cases, partial(run_preset, "live"), show)
FAST = Section(_cases, partial(run_preset, "fast"), show)
