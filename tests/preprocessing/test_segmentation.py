import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

from tests.series import waves
from tsad.preprocessing.period import dominant_period
from tsad.preprocessing.segmentation import Cycles, find_cycles


def beats(gaps):
    return np.concatenate([np.exp(-np.arange(gap) / 3) * 5 for gap in gaps])


@pytest.mark.parametrize("period", [7, 24, 290])
def test_finds_the_period_under_noise_a_trend_and_holes(period):
    values = waves(6000, 2, noise=0.4, period=period).to_numpy() + np.linspace(0, 9, 6000)[:, None]
    values[::13] = np.nan
    assert dominant_period([values]) == pytest.approx(period, rel=0.02)


@pytest.mark.parametrize(
    "column",
    [
        np.random.default_rng(0).normal(size=3000),
        np.arange(3000.0),
        np.ones(3000),
        np.full(3000, np.nan),
        np.ones(3),
    ],
)
def test_data_with_no_cycle_has_no_period(column):
    assert dominant_period([column[:, None]]) is None


@pytest.mark.parametrize("method", ["peaks", "wsst"])
def test_cuts_on_the_channel_that_cycles(method):
    signal = beats(np.random.default_rng(0).integers(48, 53, 40))
    rows = np.c_[np.random.default_rng(1).normal(size=len(signal)), signal]
    cycles = find_cycles([rows], method, 50)
    assert cycles.channel == 1
    assert cycles.length == pytest.approx(50, abs=1)


def test_a_flat_series_has_no_cycles():
    assert find_cycles([np.zeros((500, 1))], "wsst", 50) is None


def test_a_missing_beat_still_gets_a_window():
    windows = Cycles("wsst", 0, 2.0, 50).windows(beats([50] * 5 + [100] + [50] * 5), 0)
    assert windows.starts.tolist() == list(range(0, 600, 50))


@given(st.integers(1, 900), st.integers(0, 500), st.sampled_from(["peaks", "wsst"]))
def test_every_row_belongs_to_one_window_that_starts_before_it(rows, offset, method):
    signal = np.random.default_rng(rows).normal(size=rows).cumsum() % 3
    windows = Cycles(method, 0, 1.5, 20).windows(signal, offset)
    into = np.arange(rows) - np.repeat(windows.starts, windows.owned)
    assert (into >= 0).all()
    assert (into <= 1.25 * np.repeat(windows.lengths, windows.owned)).all()


def test_wsst_finds_the_beat_length_of_every_ecg(public_data):
    paths = sorted((public_data / "suite/ecg").glob("*.parquet"))
    assert len(paths) == 6
    for path in paths:
        leads = pd.read_parquet(path).drop(columns="label").to_numpy()[:21_600]
        steepness = np.convolve((np.diff(leads, axis=0) ** 2).sum(1), np.ones(30), "same")
        qrs, _ = find_peaks(steepness, distance=130, height=0.3 * np.quantile(steepness, 0.98))
        cycles = find_cycles([(leads - leads.mean(0)) / leads.std(0)], "wsst", 64)
        assert cycles.length == pytest.approx(np.median(np.diff(qrs)), rel=0.05), path.name
