"""Rows of several assets with no column to name them are refused, and a fast logger's are not."""

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import plant, read, refusal


def mixed(levels, times=40, seed=0):
    """Each minute has a row for each of some assets, which run at these levels."""
    flow = np.random.default_rng(seed).normal(levels, 1, (times, len(levels))).ravel()
    return pd.DataFrame({"time": plant(times)["time"].repeat(len(levels)).to_numpy(), "flow": flow})


@pytest.mark.parametrize("assets", [2, 3, 8, 60, 1500])
@pytest.mark.parametrize("is_ladder", [False, True])
@pytest.mark.parametrize("kept", [1, 0.98, 0.75])
def test_any_number_of_assets_is_refused_though_some_rows_are_absent(assets, is_ladder, kept):
    rng, levels = np.random.default_rng(assets), 20.0 * np.arange(assets)
    frame = mixed(levels if is_ladder else rng.permutation(levels))
    assert "several assets" in refusal(frame[rng.random(len(frame)) < kept])


@pytest.mark.parametrize("assets", [2, 5, 60])
def test_assets_may_come_in_any_order(assets):
    frame = mixed(20.0 * np.arange(assets)).sample(frac=1, random_state=0).sort_values("time", kind="stable")
    assert "several assets" in refusal(frame)


def test_assets_may_be_scanned_a_second_apart():
    frame = mixed([20, 90, 50])
    frame["time"] += pd.to_timedelta(frame.index % 3, "s")
    assert "several assets" in refusal(frame)
    assert len(read(frame, tag="none")) == 120


def test_a_period_may_come_again_far_below_or_in_another_file():
    first = plant(20_000)
    second = first.assign(time=first["time"] + pd.Timedelta("23s"), flow=first["flow"] + 1)
    assert "several assets" in refusal(pd.concat([first, second]))
    assert "several assets" in refusal([first, second], continuous=True)
    assert len(read([first[:12_000], first[8000:]], continuous=True)) == 24_000


@pytest.mark.parametrize("rate", [2, 2.5, 10, 100, 1000])
@pytest.mark.parametrize("signal", ["noise", "drift", "mains", "ramp", "switch"])
def test_a_fast_logger_with_a_coarse_clock_is_one_series(rate, signal):
    rng, at = np.random.default_rng(0), np.arange(int(40 * rate))
    noise = rng.normal(size=len(at))
    signals = {
        "noise": noise,
        "drift": noise.cumsum().round(),
        "mains": 50 * np.sin(at * np.pi / 10) + noise,
        "ramp": at * 0.1,
        "switch": noise > 0,
    }
    time = pd.Timestamp("2024-03-14") + pd.to_timedelta(at // rate, "s")
    assert len(read(pd.DataFrame({"time": time, "flow": signals[signal]}))) == len(at)


def test_a_batch_each_day_is_one_series():
    frame = plant(60 * 24 * 12)
    frame["flow"] = frame["time"].dt.minute * 5 + frame["heat"] / 10
    assert len(read(frame.loc[frame["time"].dt.hour == 8, ["time", "flow"]])) == 720
