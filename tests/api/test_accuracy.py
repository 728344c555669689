"""Faults that the default model, fully trained, must not trade away for benchmark points."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tsad

NORMAL = 6000


def machine():
    """Two channels that follow one wandering load, a cycle, and noise."""
    random, rows = np.random.default_rng(0), 30_000
    load = lfilter([0.3], [1, -0.95], random.standard_normal(rows))
    values = np.c_[load, load, 1.4 * np.sin(np.arange(rows) * 2 * np.pi / 60), random.standard_normal(rows)]
    values += 0.1 * random.standard_normal(values.shape)
    return pd.DataFrame(values, columns=["speed", "flow", "cycle", "noise"])


@pytest.fixture(scope="module")
def model():
    return tsad.train(machine()[:NORMAL])


def test_fresh_normal_rows_seldom_alarm(model):
    assert model.score(machine()[NORMAL:])["anomaly"].mean() <= 0.002


@pytest.mark.parametrize(
    ("channel", "change", "flagged", "named"),
    [
        pytest.param("cycle", lambda x: x + 3 * (x.index == 1000), slice(1000, 1001), ["cycle"], id="spike"),
        pytest.param(
            "noise", lambda x: x.where(x.index != 1000, 7), slice(1000, 1001), ["noise"], id="spike in noise"
        ),
        pytest.param(
            "noise", lambda x: x.where(x.index < 1000, 0), slice(1050, None), ["noise"], id="stuck noise"
        ),
        pytest.param("cycle", lambda x: x + 2 * (x.index >= 1000), slice(1000, None), ["cycle"], id="offset"),
        pytest.param(
            "noise", lambda x: x + np.minimum(x.index / 400, 5), slice(2000, None), ["noise"], id="ramp"
        ),
        pytest.param(
            "flow", lambda x: x.where(x.index < 1000, -x), slice(1000, None), ["speed", "flow"], id="relation"
        ),
        pytest.param("cycle", lambda x: x.where(x.index < 1000, 0), slice(1050, 2950), ["cycle"], id="stuck"),
    ],
)
def test_a_fault_stays_flagged_and_is_put_down_to_its_channel(model, channel, change, flagged, named):
    frame = machine()[NORMAL : NORMAL + 3000].reset_index(drop=True)
    is_moved = (change(frame[channel]) - frame[channel]).abs() > 0.1  # a mirror leaves a zero as it is
    frame[channel] = change(frame[channel])
    scores = model.score(frame)
    assert scores["anomaly"][flagged][is_moved].mean() > 0.9
    events = scores.events
    during = events[(events["end"] >= flagged.start) & (events["start"] <= flagged.start + 20)]
    assert during["top_channel"].iloc[0] in named


def test_the_starts_of_stretches_do_not_alarm(model):
    frame = machine()[NORMAL:]
    frame = frame.assign(time=pd.to_datetime(frame.index + frame.index // 207 * 1000, unit="s"))
    assert model.score(frame)["anomaly"].mean() <= 0.002


def test_a_broken_relation_in_training_does_not_blind_the_model():
    frame = machine()[:12_000]
    frame.loc[2000:2049, "flow"] *= -1
    frame.loc[11_000:, "flow"] *= -1
    assert tsad.train(frame[:10_000]).score(frame)["anomaly"][11_000:].mean() > 0.8


def test_a_weekday_that_looks_like_a_weekend_is_found():
    day, hour = np.divmod(np.arange(24 * 7 * 16), 24)
    working = (day % 7 < 5) & (day != 100) & (hour >= 8) & (hour < 18)
    load = working + np.random.default_rng(0).normal(0, 0.05, len(day))
    worst = tsad.train(load[: 24 * 7 * 12]).score(load).events.iloc[0]
    assert worst["start"] <= 24 * 100 + 12 <= worst["end"]


def test_detect_with_no_method_ranks_the_fault_first(tmp_path):
    frame = machine()[:4000]
    frame.loc[2500:2560, "cycle"] = 0.0
    detection = tsad.detect(frame)
    best = detection.findings.iloc[0]
    assert best["start"] <= 2530 < best["end"]
    assert best["channel"] == "cycle"
    assert tsad.write_report(detection, data=frame, out=tmp_path / "report.html").read_text().count("shapes")


def test_with_labels_both_later_stretches_of_ecg_108_are_flagged(public_data):
    frame = pd.read_csv(public_data / "papers/ecg_108.csv")
    later = frame[8640:].reset_index(drop=True)
    figures = tsad.evaluate(tsad.train(frame[:8640], label="label").score(later), later["label"].to_numpy())
    assert figures["event_recall"] == 1
    assert figures["f1"] > 2 * figures["flag_all_f1"]
