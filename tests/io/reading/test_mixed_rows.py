"""Rows of several assets with no column to name them are refused, and a fast logger's are not."""

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import plant, read, refusal
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions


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


def logged(seconds, **channels):
    return pd.DataFrame({"time": pd.Timestamp("2024-03-14") + pd.to_timedelta(seconds, "s"), **channels})


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("heater", [1, 0]),
        ("pump", [1, 0]),
        ("valve", ["on", "off"]),
        ("phase", [1, 2, 3, 4]),
        ("step", [*"abc"]),
    ],
)
def test_a_machine_that_cycles_through_its_states_is_one_asset(name, states):
    at, noise = np.arange(600), np.random.default_rng(0).normal(size=(2, 600))
    force, heat = 50 * (at % len(states)) + noise
    frame = logged(5 * at, **{name: np.resize(states, 600)}, force=force, heat=heat)
    (recording,) = open_recordings(frame, ReadOptions())
    assert [(chunk.series, len(chunk)) for chunk in recording.chunks()] == [(None, 600)]


def test_late_rows_and_rounded_copies_are_no_other_asset():
    frame = plant(3000)
    is_late = np.random.default_rng(0).random(3000) < 0.3
    assert len(read(pd.concat([frame[~is_late], frame[is_late]]))) == 3000
    assert len(read(pd.concat([frame, frame.round({"flow": 2, "heat": 2})]))) == 6000


def test_logs_of_events_and_of_changes_are_one_series():
    rng = np.random.default_rng(0)
    events = logged(rng.exponential(1 / 3, 3000).cumsum() // 1, weight=rng.normal(500, 2, 3000))
    times, values = rng.integers(30, 900, 1500).cumsum(), rng.normal(50, 5, 1500).round(1)
    changes = logged(times.repeat(2)[1:], setpoint=values.repeat(2)[:-1])
    assert [len(read(each)) for each in (events, changes)] == [3000, 2999]


def test_a_clock_that_is_set_back_an_hour_is_no_other_asset():
    at, flow = np.arange(7200), np.random.default_rng(0).normal(size=7200)
    assert len(read(logged(at - 3600 * (at >= 500), flow=flow))) == 7200
    assert len(read(logged(at - 3600 * (at >= 5000), flow=flow.cumsum()))) == 7200


@pytest.mark.parametrize("assets", [2, 3, 7])
@pytest.mark.parametrize("is_alike", [False, True])
def test_assets_may_take_turns_at_even_times(assets, is_alike):
    rng, at = np.random.default_rng(0), np.arange(200 * assets)
    slow = np.sin(np.arange(200)[:, None] / 30 + 2 * np.arange(assets))
    flow = (5 * slow + (0 if is_alike else 30 * rng.permutation(assets))).ravel() + rng.normal(
        0, 0.2, len(at)
    )
    assert "several assets" in refusal(logged(20 * at, flow=flow))


def test_assets_at_one_level_are_told_apart_by_how_each_wanders():
    flow = 50 + np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0).ravel()
    assert "several assets" in refusal(logged(np.arange(200) // 2 * 600, flow=flow))


@pytest.mark.parametrize(("rate", "tone"), [(200, 50), (150, 50), (100, 50), (250, 50), (300, 60), (5, 1)])
@pytest.mark.parametrize("is_coarse", [False, True])
def test_a_tone_that_divides_the_rate_is_one_series(rate, tone, is_coarse):
    at = np.arange(40 * rate)
    wave = 50 * np.sin(2 * np.pi * tone * at / rate + 1) + np.random.default_rng(0).normal(size=len(at))
    assert len(read(logged(at // rate if is_coarse else at / rate, volts=wave))) == len(at)


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_log_of_starts_and_stops_is_one_series(is_timed):
    rng, is_on = np.random.default_rng(0), np.arange(400) % 2 == 0
    pauses = np.where(is_on, 3600 if is_timed else rng.integers(2000, 9000, 400), 20)
    frame = logged(pauses.cumsum(), level=np.where(is_on, 80, 20) + rng.normal(size=400))
    assert len(read(frame.assign(pump=is_on * 1) if is_timed else frame)) == 400


def test_a_job_every_five_minutes_and_the_days_own_cycle_are_one_series():
    at, noise = np.arange(600), np.random.default_rng(0).normal(size=600)
    assert len(read(logged(60 * at, cpu=50 * (at % 5 == 0) + noise))) == 600
    assert len(read(logged(8 * 3600 * at, load=50 * (at % 3) + noise))) == 600


def test_a_clock_that_is_set_back_hides_no_assets():
    frame = mixed([20, 90], times=600)
    frame.loc[900:, "time"] -= pd.Timedelta("1h")
    assert "several assets" in refusal(frame)


@pytest.mark.parametrize("steps", [2, 4, 5, 10])
@pytest.mark.parametrize("load", [0, 0.1])
def test_a_short_cycle_at_even_times_is_one_series_though_no_column_names_its_steps(steps, load):
    at, noise = np.arange(600), np.random.default_rng(0).normal(0, 0.3, 600)
    force = 50 * (at % steps) * (1 + load * np.sin(at / 50)) + noise
    assert len(read(logged(10 * at, force=force))) == 600
