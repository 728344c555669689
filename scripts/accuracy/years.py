"""Years of running: steps, creeps, a frozen input, a turbine's sound year, and engines that are new."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

import tsad
from accuracy.common import Results, Section, markdown
from accuracy.plants import load
from tsad.io.runs import true_runs

Figures = Iterator[tuple[str, str]]
"""What was measured, and the figure."""

DAY, YEAR = 24, 365 * 24
ONSETS = range(30, 180, 30)
"""The days on which a fault begins, each in a recording of its own."""
CUTS = 20
_MONTH = pd.Timedelta(days=365 / 12)


def plant(seed: int, rows: int = YEAR) -> pd.DataFrame:
    """Hourly rows. The load and the weather explain three channels to within a noise deviation of 1."""
    chance, hours = np.random.default_rng(seed), np.arange(rows)
    duty = 50 + 20 * np.sin(hours / 7.3) + chance.normal(0, 5, rows)
    air = 10 - 10 * np.cos(2 * np.pi * hours / YEAR) + chance.normal(0, 3, rows)
    lines = {"power": duty**2 / 20, "bearing": 30 + duty / 2 + air, "flow": 10 + duty}
    channels = {name: line + chance.normal(0, 1, rows) for name, line in lines.items()}
    time = pd.date_range("2021-01-01", periods=rows, freq="1h")
    return pd.DataFrame({"time": time, "load": duty, "air": air} | channels)


@cache
def _plant_model() -> tsad.Model:
    return tsad.train(plant(0), inputs=["load", "air"])


def _with_fault(onset: int, fault: Callable[[np.ndarray], np.ndarray]) -> tsad.Scores:
    """A year in which the bearing is off by a function of the hours since that day, from then on."""
    frame = plant(onset, onset * DAY + YEAR)
    frame.loc[onset * DAY :, "bearing"] += fault(np.arange(YEAR))
    return _plant_model().score(frame)


def _slow(scores: tsad.Scores) -> pd.DataFrame:
    return scores.events[scores.events["reason"].isin(["shift", "trend"])]


def _span(values: Sequence[float], shown: str = "{:.0f}") -> str:
    return " to ".join(dict.fromkeys(shown.format(each) for each in (np.min(values), np.max(values))))


def generated() -> Figures:
    later = 200 * DAY
    first, settled, noticed, second, alarms = [], [], [], [], 0
    for onset in ONSETS:
        scores = _with_fault(onset, lambda hours: 10 + 10 * (hours // DAY == later // DAY))
        flags, reasons = (scores[name].to_numpy(object)[onset * DAY :] for name in ("anomaly", "reason"))
        rest = np.r_[16 * DAY : later, later + 2 * DAY : YEAR]
        first.append(flags[: 14 * DAY].mean())
        settled.append(flags[rest].mean())
        noticed.append(pd.Series(reasons[rest]).eq("shift").mean())
        second.append(flags[later : later + DAY].mean())
        alarms += scores.assets["state"][0] == "alarm"
    yield "Step of 10: rows flagged in its first 14 days", _span(first, "{:.1%}")
    yield "Step of 10: rows flagged from day 17", _span(settled, "{:.2%}")
    yield "Step of 10: rows under a notice from day 17", _span(noticed, "{:.1%}")
    yield "Step of 10: rows flagged of a later fault of 10", _span(second, "{:.0%}")
    yield "Step of 10: in `alarm` a year later", f"{alarms} of {len(ONSETS)}"

    delays, trends, others, sizes = [], [], [], []
    for onset in ONSETS:
        scores = _with_fault(onset, np.ones_like)
        told = _slow(scores).query("top_channel == 'bearing'")["start"].min()
        delays.append((told - scores["time"][onset * DAY]) / pd.Timedelta("1D"))
        scores = _with_fault(onset, lambda hours: 10 * hours / YEAR)
        trends.append(len(_slow(scores).query("reason == 'trend' and top_channel == 'bearing'")))
        others.append(len(_slow(scores)) - trends[-1])
        sizes.append(scores.health.query("channel == 'bearing'")["deviation"].iloc[-1])
    yield "Step of 1: days until its notice", _span(delays)
    yield "Creep of 10 in a year: `trend` notices", _span(trends)
    yield "Creep of 10 in a year: other notices", _span(others)
    yield "Creep of 10 in a year: its size in `health` on the last day", _span(sizes, "{:.1f}")
    sound = [len(_slow(_plant_model().score(plant(onset)))) for onset in ONSETS]
    yield "No fault: notices in a year", _span(sound)


def turbine() -> Figures:
    case = load("machines", "wind/r80711.parquet")
    model, year = tsad.train(case.train, inputs=case.inputs), case.files[0][len(case.train) :]
    time, named = year["time"], []
    for onset in ONSETS:
        frozen = (time - time.iloc[0]).dt.days.between(2 * onset, 2 * onset + 2)
        scores = model.score(
            year.assign(wind_speed=year["wind_speed"].mask(frozen).ffill().where(frozen, year["wind_speed"]))
        )
        own = scores[frozen.to_numpy()]
        named.append(((own["anomaly"] == 1) & (own["top_channel"] == "wind_speed")).mean())
    yield "Anemometer frozen for three days: rows that name it", _span(named, "{:.0%}")

    starts, ends = true_runs(~(case.measured & ~case.label)[len(case.train) :])
    unsound = pd.DataFrame({"start": time.array[starts], "end": time.array[ends - 1]})
    events, months = model.score(year, exclude=unsound).events, (time.max() - time.min()) / _MONTH
    notices = events["reason"].isin(["missing", "shift", "trend"]).sum()
    yield "Turbine's sound year: alarms a month", f"{(len(events) - notices) / months:.1f}"
    yield "Turbine's sound year: notices a month", f"{notices / months:.1f}"
    yield "Turbine's sound year: incidents a month", f"{events['incident'].nunique() / months:.1f}"


def engine_fleet() -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The young engines, the others with the flights that each row has left, and the inputs."""
    case = load("machines", "engines/fd002.parquet")
    rows = case.files[0]
    rows = rows.assign(engine=(rows["time"].diff() > pd.Timedelta("1h")).cumsum().map("E{:03}".format))
    young, others = rows[: len(case.train)], rows[len(case.train) :]
    return young, others.assign(left=others.groupby("engine").cumcount(ascending=False)), case.inputs


def cut_at_random(engines: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """The fleet on one day, on which each engine has under 120 flights left; and how many each has."""
    names = engines["engine"].unique()
    left = pd.Series(np.random.default_rng(seed).integers(0, 120, len(names)), names)
    ago = engines["left"] - engines["engine"].map(left)
    time = pd.Timestamp("2030-01-01 23:00") - pd.to_timedelta(ago, "h")
    return engines.assign(time=time)[ago >= 0].drop(columns="left"), left


def engines() -> Figures:
    young, others, inputs = engine_fleet()
    model, correlations = tsad.train(young, series="engine", inputs=inputs), []
    for seed in range(CUTS):
        rows, left = cut_at_random(others, seed)
        order = model.score(rows).assets["series"]
        correlations.append(np.corrcoef(left[order].rank(), np.arange(len(order)))[0, 1])
    spread = f"{np.mean(correlations):.2f} ({_span(correlations, '{:.2f}')})"
    yield "New engines: rank correlation of the assets' order with the life left", spread

    flown = others.groupby("engine").cumcount()
    is_sound = ((flown >= 36) & (flown < 0.4 * (flown + others["left"]))).to_numpy()
    rows = others.drop(columns="left")
    refined = tsad.calibrate(model, rows[flown < 36])
    for name, each in (("New engines", model), ("Calibrated on 36 flights", refined)):
        flags = each.score(rows)["anomaly"].to_numpy()
        yield f"{name}: sound flights flagged", f"{flags[is_sound].mean():.1%}"
        yield f"{name}: last 50 flights flagged", f"{flags[others['left'] < 50].mean():.0%}"
    thresholds = [refined.threshold[name] for name in rows["engine"].unique()]  # type: ignore[index]
    yield "Calibrated on 36 flights: thresholds", _span(thresholds, "{:.2f}")


TRIALS = {each.__name__: each for each in (generated, turbine, engines)}


def show(results: Results) -> str:
    return markdown(["Measure", "Figure"], [row for rows in results.values() for row in rows])


YEARS = Section(lambda: TRIALS, lambda name: list(TRIALS[name]()), show)
