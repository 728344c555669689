"""Faults planted in real machines: whether the right channel is blamed, and for the right size."""

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from accuracy.plants import Case, load

CASES = {"wind": "wind/r80711.parquet", "gas": "gas/turbine.parquet"}
_FAULTS, _FAULT_ROWS = 8, 48
_HALF_POWER_ROWS = 10 * 144
_PRODUCING_KW = 100


def _offsets(case: Case, model: tsad.Model) -> dict[str, float]:
    """Offsets of one deviation in each judged channel that is no angle, at places that no label marks."""
    (frame,), random = case.files, np.random.default_rng(0)
    is_clear = pd.Series(case.measured & ~case.label).rolling(4 * _FAULT_ROWS, center=True).min() == 1
    named, sizes = [], []
    for channel in sorted(model.describe()["learnt"].keys() - set(model.describe()["angles"])):
        faulty, size = frame.copy(), case.train[channel].std()
        starts = random.choice(np.flatnonzero(is_clear)[:: 4 * _FAULT_ROWS], _FAULTS, replace=False)
        rows = (starts[:, None] + np.arange(_FAULT_ROWS)).ravel()
        faulty.loc[rows, channel] += size
        found = model.score(faulty, details=True).loc[rows].query("anomaly == 1")
        named += (found["top_channel"] == channel).tolist()
        sizes += ((faulty[channel] - found[f"expected.{channel}"]).dropna() / size).tolist()
    return {
        "of the flagged rows of planted offsets, put down to their channel": float(np.mean(named)),
        "of those rows, with a deviation within 25% of the offset": float(
            np.mean(np.abs(np.array(sizes) - 1) < 0.25)
        ),
    }


def _half_power(case: Case, model: tsad.Model) -> float:
    """The mean over ten days in each quarter of the second year."""
    (frame,), shares = case.files, []
    for start in np.linspace(len(case.train), len(frame), 9).astype(int)[1::2]:
        faulty, rows = frame.copy(), np.arange(start, start + _HALF_POWER_ROWS)
        faulty.loc[rows, "power"] /= 2
        producing = rows[frame["power"][rows] > _PRODUCING_KW]
        shares.append(model.score(faulty)["anomaly"][producing].mean())
    return float(np.mean(shares))


def run(name: str) -> dict[str, float]:
    case = load("machines", CASES[name])
    model = tsad.train(case.train, inputs=case.inputs)
    figures = _offsets(case, model)
    if name == "wind":
        figures[f"ten days at half power: rows flagged, of those over {_PRODUCING_KW} kW"] = _half_power(
            case, model
        )
    return figures


def show(results: Results) -> str:
    table = pd.DataFrame(results).map("{:.0%}".format, na_action="ignore").fillna("")
    return markdown(["Planted", *table], [[name, *row] for name, row in table.iterrows()])


CAUSES = Section(lambda: CASES, run, show)
