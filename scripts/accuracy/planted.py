"""The default model on generated data: false alarms, attribution, and faults not to be traded away."""

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from tsad.methods.generator import Plant

NORMAL_ROWS = 10_000
SEEDS = range(100, 106)
BESIDE = "rows flagged beside a fault of 1 to 300 rows, at most"


def _share(scores: pd.DataFrame, start: int, end: int) -> float:
    return float(scores["anomaly"][start:end].mean())


def _faults(model: tsad.Model, fresh: pd.DataFrame) -> dict[str, float]:
    """The share of each fault's rows that is flagged; of the ramp's, once it has reached 5σ."""
    first, second = model.channels[:2]
    frame, sigma = fresh[:12_000].copy(), fresh[first].std()
    frame.loc[1000, first] += 5 * sigma
    frame.loc[2000:2299, second] = 2 * fresh[second].mean() - frame.loc[2000:2299, second]
    frame.loc[3500:6499, first] += 3 * sigma
    frame.loc[8000:, first] += np.minimum(np.arange(4000) / 3000, 1) * 5 * sigma
    scores = model.score(frame)
    return {
        "a one-row spike of 5σ": _share(scores, 1000, 1001),
        "a channel mirrored about its mean, against its neighbours": _share(scores, 2000, 2300),
        "a lasting offset of 3σ": _share(scores, 3500, 6500),
        "a slow ramp, at 5σ": _share(scores, 11_000, 12_000),
    }


def _sharpness(model: tsad.Model, fresh: pd.DataFrame) -> dict[str, float]:
    """Offsets of 5σ in one channel, from 1 to 300 rows long."""
    frame, channel = fresh[:12_000].copy(), model.channels[0]
    faults = [(2000 * number + 37 * number, rows) for number, rows in enumerate((1, 5, 30, 100, 300), 1)]
    for start, rows in faults:
        frame.loc[start : start + rows - 1, channel] += 5 * fresh[channel].std()
    flags = model.score(frame)["anomaly"]
    beside = [
        flags[start - 300 : start].sum() + flags[start + rows : start + rows + 300].sum()
        for start, rows in faults
    ]
    return {
        BESIDE: float(max(beside)),
        "of each such fault, the least share flagged": min(
            flags[start : start + rows].mean() for start, rows in faults
        ),
    }


def _weekday_as_weekend(seed: int) -> float:
    """The share flagged of the working hours of a Wednesday that looks like a Saturday."""
    day, hour = np.divmod(np.arange(24 * 7 * 20), 24)
    odd_day = 7 * 17 + 2
    working = (day % 7 < 5) & (day != odd_day)
    load = (
        1
        + 2 * working * np.exp(-(((hour - 13) / 4) ** 4))
        + np.random.default_rng(seed).normal(0, 0.1, len(day))
    )
    return _share(tsad.train(load[: 24 * 7 * 14]).score(load), 24 * odd_day + 9, 24 * odd_day + 18)


def run(seed: str) -> dict[str, float]:
    plant = Plant(20 if int(seed) % 2 else 8, int(seed))
    model = tsad.train(plant.rows(0, NORMAL_ROWS, faults=False).drop(columns="label"))
    fresh = plant.rows(NORMAL_ROWS, NORMAL_ROWS + 100_000, faults=False).reset_index(drop=True)
    figures = {"false rows on fresh normal data, asked for 0.1%": float(model.score(fresh)["anomaly"].mean())}
    if len(plant.channels) == 20:
        later = plant.rows(NORMAL_ROWS, NORMAL_ROWS + 60_000, faults=True)
        events, named = model.score(later).events, []
        for fault in (faults := plant.faults(NORMAL_ROWS, NORMAL_ROWS + 60_000)):
            start, end = later["time"].iloc[[fault.start - NORMAL_ROWS, fault.end - NORMAL_ROWS - 1]]
            during = events[(events["start"] <= end) & (events["end"] >= start)]
            named += [during["top_channel"].iloc[0] == fault.channel] if len(during) else []
        figures["faults found in one of 20 channels"] = len(named) / len(faults)
        figures["of those, put down to the right channel"] = float(np.mean(named))
    return (
        figures
        | _faults(model, fresh)
        | _sharpness(model, fresh)
        | {"a weekday like a weekend": _weekday_as_weekend(int(seed))}
    )


def show(results: Results) -> str:
    table = pd.DataFrame(results).T
    rows = [
        [
            name,
            *(
                f"{each:.0f}" if name == BESIDE else f"{each:.2%}"
                for each in table[name].agg(["mean", "min", "max"])
            ),
        ]
        for name in table
    ]
    return markdown(["Generated data", "mean", "least", "most"], rows)


PLANTED = Section(lambda: map(str, SEEDS), run, show, needs_data=False)
