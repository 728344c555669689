"""A small plant with hourly rows, whose load explains three channels to within a noise of 1."""

import numpy as np
import pandas as pd

import tsad

DAY = 24
BRIEF = {"trainer": {"epochs": 1, "batches": 2}}


def plant(days, seed=1):
    chance = np.random.default_rng(seed)
    rows = days * DAY
    load = 50 + 20 * np.sin(np.arange(rows) / 7.3) + chance.normal(0, 5, rows)
    explained = {"power": 100 + 4 * load, "bearing": 30 + load / 2, "flow": 10 + load}
    table = {name: line + chance.normal(0, 1, rows) for name, line in explained.items()}
    return pd.DataFrame({"time": pd.date_range("2024-01-01", periods=rows, freq="1h"), "load": load} | table)


def changed(frame, channel, by, first_day, last_day=None):
    frame = frame.copy()
    frame.loc[first_day * DAY : last_day and last_day * DAY - 1, channel] += by
    return frame


def day(number):
    return pd.Timestamp("2024-01-01") + pd.Timedelta(days=number)


def trained(data=None, **options):
    data = plant(130, seed=0) if data is None else data
    return tsad.train(data, inputs="load", preset="live", config=BRIEF, **options)
