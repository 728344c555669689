"""Accuracy of the stand-alone methods: DASRS on NAB, and C-AMDATS against HOT SAX as in Nascimento (2012).

Prints Markdown tables. The public data is found through TSAD_DATA.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tsad
from accuracy.nab import PROFILES, NabSeries, nab_score
from public_data import DATA
from tsad.methods.dasrs import probation_rows

SHAPES = ("shallow cycle", "deep cycle", "uneven days", "nights near zero")
SEEDS = range(100, 120)
STUCK_HOURS = 8 * 24
CONTENDERS: dict[str, dict[str, Any]] = {
    "C-AMDATS, Mahalanobis": {"method": "camdats"},
    "C-AMDATS, Euclidean": {"method": "camdats", "distance": "euclidean"},
    "HOT SAX": {"method": "hotsax"},
    "HOT SAX, not normalised": {"method": "hotsax", "normalize": False},
}
# The holidays that the thesis finds in its case V.
HOLIDAYS = {
    "Easter": ("1997-03-26", "1997-03-31"),
    "early May": ("1997-05-01", "1997-05-11"),
    "Whitsun": ("1997-05-17", "1997-05-22"),
    "Christmas": ("1997-12-23", "1997-12-31"),
}


def nab_files(data: Path) -> Iterator[tuple[str, np.ndarray, list[tuple[int, int]]]]:
    """Each NAB series' name, values, and windows as rows."""
    for name, periods in json.loads((data / "nab/combined_windows.json").read_text()).items():
        frame = pd.read_csv(data / "nab/data" / name, parse_dates=["timestamp"])
        inside = [np.flatnonzero(frame["timestamp"].between(*period)) for period in periods]
        yield name, frame["value"].to_numpy(float), [(rows[0], rows[-1] + 1) for rows in inside]


def nab_corpora(data: Path) -> dict[str, list[NabSeries]]:
    """Each detector's scores on NAB, whose protocol takes a file's rows in order and ignores its clock."""
    stored = pd.read_parquet(data / "nab/cad_ose_scores.parquet").groupby("file")["score"]
    corpora: dict[str, list[NabSeries]] = {}
    for name, values, windows in nab_files(data):
        scores = {
            "DASRS Rest": tsad.detect(values, method="dasrs")["score"],
            "DASRS Rest, range from probation": _live_scores(values),
            "CAD OSE, stored scores": stored.get_group(name),
        }
        for detector, score in scores.items():
            corpora.setdefault(detector, []).append(NabSeries(np.asarray(score), windows))
    return corpora


def _live_scores(values: np.ndarray) -> np.ndarray:
    return tsad.Dasrs(probation=probation_rows(len(values))).update_many(values).score


def stuck_sensor(shape: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Three months of hourly readings with a daily cycle, and the eight days they stick near zero."""
    random = np.random.default_rng(seed)
    time = pd.date_range("2002-03-01", "2002-05-31 23:00", freq="h")
    cycle = np.sin(2 * np.pi * (np.arange(len(time)) / 24 + random.random()))
    size, level = np.repeat(random.normal(size=(2, len(time) // 24)), 24, axis=1)
    healthy = {
        "shallow cycle": 50 + 10 * cycle,
        "deep cycle": 25 + 18 * cycle,
        "uneven days": 30 + 3 * level + 15 * (1 + 0.2 * size) * cycle,
        "nights near zero": 8 + 40 * (1 + 0.2 * size) * np.maximum(cycle, 0) ** 1.5,
    }[shape]
    reading = np.maximum(healthy + random.normal(0, 2, len(time)), 0)
    stuck = np.zeros(len(time), bool)
    start = random.integers(5 * 24, len(time) - 2 * STUCK_HOURS)
    stuck[start : start + STUCK_HOURS] = True
    reading[stuck] = random.normal(0.3, 0.05, STUCK_HOURS)
    return pd.DataFrame({"time": time, "reading": reading}), stuck


def precision_and_recall(flags: pd.Series, truth: np.ndarray) -> tuple[float, float]:
    hits = int(flags[truth].sum())
    return hits / max(int(flags.sum()), 1), hits / int(truth.sum())


def _print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _print_head(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    _print_row(*columns)
    print("|---" * len(columns) + "|")


def _nab_table() -> None:
    _print_head("NAB", "Detector", *PROFILES, "Found", "Missed", "False alarms")
    for detector, corpus in nab_corpora(DATA).items():
        results = [nab_score(corpus, profile) for profile in PROFILES.values()]
        standard = results[0]
        scores = (f"{result.score:.1f}" for result in results)
        _print_row(detector, *scores, standard.found, standard.missed, standard.false_alarms)


def _stuck_sensor_table() -> None:
    _print_head(
        f"A stuck sensor: mean precision / recall (runs of {len(SEEDS)} with both at 0.9)", "Method", *SHAPES
    )
    for contender, options in CONTENDERS.items():
        cells = []
        for shape in SHAPES:
            cases = (stuck_sensor(shape, seed) for seed in SEEDS)
            runs = np.array([precision_and_recall(tsad.detect(x, **options)["anomaly"], y) for x, y in cases])
            cells.append(
                f"{runs[:, 0].mean():.2f} / {runs[:, 1].mean():.2f} ({(runs.min(axis=1) >= 0.9).sum()})"
            )
        _print_row(contender, *cells)


def _case_five_table() -> None:
    _print_head("Case V: days flagged in each holiday", "Method", "Rows", *HOLIDAYS, "Other days")
    raw = pd.read_csv(DATA / "papers/power_1997.csv", parse_dates=["time"])[["time", "demand"]]
    daily = raw.resample("D", on="time").mean().reset_index()
    for rows, frame, week in (("daily means", daily, 7), ("15 minutes", raw, 672)):
        for contender, options in list(CONTENDERS.items())[:3]:
            own = {"window": week} if options["method"] == "hotsax" else {"window": 5, "phi": 0.7}
            result = tsad.detect(frame, **options, **own)
            # The thesis picks the top of the ranking by eye, so the rarest pattern counts whatever its size.
            chosen = (
                result["anomaly"] == 1
                if options["method"] == "hotsax"
                else result["score"] == result["score"].max()
            )
            days = result.loc[chosen, "time"].dt.normalize().drop_duplicates()
            found = [int(days.between(*period).sum()) for period in HOLIDAYS.values()]
            _print_row(contender, rows, *found, len(days) - sum(found))


def main() -> None:
    _stuck_sensor_table()
    if DATA.is_dir():
        _nab_table()
        _case_five_table()
    else:
        print(f"\nNAB and case V are skipped: no public data at {DATA}; set TSAD_DATA")


if __name__ == "__main__":
    main()
