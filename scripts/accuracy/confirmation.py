"""Real recordings that had no part in choosing any setting, with planted faults. Do not tune on them."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from accuracy.plants import BASELINES, SEEDS, Case, baseline, measure
from public_data import DATA

RECORDINGS = {
    "air": "exports/AirQualityUCI.csv",
    "house": "exports/household_power_consumption.txt",
    "grid": "exports/smard_generation_hourly_dst.csv",
    "solar": "exports/alsoenergy_pv_multiheader.csv",
    "sonde": "exports/aquasensr_sonde.xlsx",
    "weather": "exports/toa5_compass_ClimaVue50_15min.dat",
    "pump": "skab/anomaly-free/anomaly-free.csv",
}
_TRAINING_SHARE = 0.6
_FAULT_ROWS, _ROWS_APART = 24, 240
_FAULTS: list[Callable[[np.ndarray, float], np.ndarray]] = [
    lambda values, deviation: values + deviation,
    lambda values, deviation: values - deviation,
    lambda values, deviation: values + deviation * np.linspace(0.5, 2, len(values)),
    lambda values, deviation: values + deviation * np.random.default_rng(0).normal(size=len(values)),
]
"""Two offsets, a ramp and a burst of noise, sized by the channel's standard deviation."""
_COPIES = 3 * len(_FAULTS)


def _read(name: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        tsad.inspect(DATA / RECORDINGS[name], out=(clean := Path(folder, "clean.parquet")), missing=["-200"])
        frame = pd.read_parquet(clean)
    return frame.rename(columns={frame.columns[0]: "time"})


def load(name: str) -> Case:
    """Each copy of the recording has one kind of fault, at other times and in channels drawn at random."""
    frame, random = _read(name), np.random.default_rng(0)
    train = frame[: int(_TRAINING_SHARE * len(frame))]
    channels = [
        each
        for each in train.columns[1:]
        if train[each].nunique() > 20 and frame[each].count() > 0.9 * len(frame)
    ]
    files, labels = [], []
    for copy in range(_COPIES):
        faulty, label = frame.astype(dict.fromkeys(channels, float)), np.zeros(len(frame), bool)
        for first in range(len(train), len(frame) - _ROWS_APART + 1, _ROWS_APART):
            rows = first + random.integers(_ROWS_APART - _FAULT_ROWS) + np.arange(_FAULT_ROWS)
            channel = channels[random.integers(len(channels))]
            fault = _FAULTS[copy % len(_FAULTS)]
            faulty.loc[rows, channel] = fault(faulty[channel].to_numpy()[rows], train[channel].std())
            label[rows] = faulty[channel][rows].notna()
        files.append(faulty)
        labels.append(label)
    is_later = np.arange(len(frame)) >= len(train)
    return Case(train, files, [], np.concatenate(labels), np.tile(is_later, _COPIES))


def run(key: str) -> list[float]:
    variant, name = key.split("|")
    case = load(name)
    if variant in BASELINES:
        return baseline(case, BASELINES[variant])
    figures = []
    for seed in SEEDS:
        scores = pd.concat(map(tsad.train(case.train, seed=seed).score, case.files))
        figures.append(measure(case, scores["score"].to_numpy(), scores["anomaly"].to_numpy(bool)))
    return list(np.mean(figures, 0))


def show(results: Results) -> str:
    rows = []
    for variant in ("tsad", *BASELINES):
        figures = np.array([results[f"{variant}|{name}"] for name in RECORDINGS])
        detection, false, recall = figures.mean(0)
        rows.append([variant, *figures[:, 0], detection, f"{false:.1%}", recall])
    return markdown(["Detection", *RECORDINGS, "mean", "False rows", "Recall"], rows)


CONFIRMATION = Section(
    lambda: [f"{variant}|{name}" for variant in ("tsad", *BASELINES) for name in RECORDINGS], run, show
)
