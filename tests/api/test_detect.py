import json

import numpy as np
import pandas as pd
import pytest

import tsad
from tsad.io.results.files import result_metadata

ROWS = 1200
FAULT = range(800, 860)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_method = pytest.mark.parametrize("method", ["camdats", "hotsax", "dasrs", "zscore"])


def recording(seed=0, faulty=True):
    wave = np.sin(np.arange(ROWS)[:, None] * np.pi / 10 + [0, 1])
    frame = pd.DataFrame(wave + np.random.default_rng(seed).normal(0, 0.05, wave.shape), columns=["a", "b"])
    if faulty:
        frame.loc[FAULT, "b"] = np.linspace(-6, -6.2, len(FAULT))
    return frame.assign(time=pd.date_range("2024-01-01", periods=ROWS, freq="min"))


def assert_finds(detection, rows):
    best = detection.findings.iloc[0]
    assert best["start"] <= max(rows) + 1
    assert best["end"] >= min(rows)
    assert best["channel"] == "b"
    flagged = detection[best["start"] : best["end"]].query("anomaly == 1")
    assert "b" in set(flagged["top_channel"])
    assert detection.findings["score"].is_monotonic_decreasing


@every_method
def test_finds_the_fault_and_its_channel(method):
    frame = recording()
    detection = tsad.detect(frame, method=method)
    assert list(detection) == ["time", "score", "anomaly", "top_channel"]
    assert (detection["time"] == frame["time"]).all()
    assert (detection.query("anomaly == 1")["score"] > detection.threshold).all()
    assert detection["anomaly"].mean() < 0.1
    assert detection.events["score"][0] == detection.findings["score"][0]
    assert_finds(detection, FAULT)
    best = detection.findings.iloc[0]
    assert [best["start_time"], best["end_time"]] == list(frame["time"][[best["start"], best["end"] - 1]])


@every_method
def test_newest_first_data_gives_the_same_scores_in_its_own_rows(method):
    forward, backward = (tsad.detect(recording()[::step], method=method) for step in (1, -1))
    np.testing.assert_array_equal(backward["score"][::-1], forward["score"])
    assert sorted(ROWS - backward.findings["end"]) == sorted(forward.findings["start"])
    if method == "zscore":
        np.testing.assert_array_equal(backward.channel_scores[::-1], forward.channel_scores)


@every_method
def test_missing_values_and_a_dead_channel_hide_nothing(method):
    frame = recording()
    frame.loc[::37, "a"] = np.nan
    frame.loc[600:, "a"] = np.nan
    frame.loc[300:339, ["a", "b"]] = np.nan
    detection = tsad.detect(frame, method=method)
    assert detection["score"][300:340].isna().all()
    assert detection["score"][350:].notna().all()
    assert_finds(detection, FAULT)


@every_method
def test_nothing_spans_a_gap(method):
    frame = recording()
    frame.loc[830:, "time"] += pd.Timedelta("3D")
    findings = tsad.detect(frame, method=method).findings
    assert len(findings)
    assert findings.query("start < 830 < end").empty


@every_method
def test_excluded_rows_are_neither_scored_nor_found(method):
    frame = recording()
    detection = tsad.detect(frame, method=method, exclude=[(frame["time"][795], frame["time"][865])])
    assert detection["score"][FAULT].isna().all()
    assert detection.findings.query("start < 860 and end > 800").empty


@every_method
def test_each_series_of_a_fleet_is_scored_alone(method, caplog):
    pumps = {"one": recording(), "two": recording(1, faulty=False), "new": recording()[:2]}
    pumps["two"][["a", "b"]] += 100
    fleet = pd.concat(frame.assign(pump=name) for name, frame in pumps.items())
    fleet = fleet.sort_values("time", kind="stable", ignore_index=True)
    detection, alone = (
        tsad.detect(fleet, method=method, series="pump"),
        tsad.detect(pumps["one"], method=method),
    )
    np.testing.assert_array_equal(detection.query("series == 'one'")["score"], alone["score"])
    best = detection.findings.query("series == 'one'").iloc[0]
    assert list(fleet.loc[best["start"], ["pump", "time"]]) == ["one", alone.findings["start_time"][0]]
    assert "series new" in caplog.text


@every_method
@pytest.mark.parametrize("level", [0.0, 0.1, 1e9])
def test_a_flat_series_has_no_findings(method, level):
    detection = tsad.detect(np.full(300, level), method=method)
    assert detection.findings.empty
    assert not detection["anomaly"].any()
    assert detection["score"][10:].notna().all()


@every_method
def test_a_single_row_gets_one_line(method):
    with pytest.raises(tsad.TsadError, match="give"):
        tsad.detect(recording()[:1], method=method)


@every_method
def test_the_command_prints_json_and_stores_it_in_parquet(cli, tmp_path, method):
    recording().to_csv(tmp_path / "pump.csv", index=False)
    printed = json.loads(
        cli("detect", tmp_path / "pump.csv", "--method", method, "--out", tmp_path / "o", "--json").out
    )
    expected = tsad.detect(recording(), method=method)
    assert [found["start"] for found in printed["findings"]] == list(expected.findings["start"])
    assert json.loads(result_metadata(tmp_path / "o/pump.parquet")["tsad.detection"]) == printed
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "o/pump.parquet")["score"], expected["score"])
    assert "Findings, best first" in cli("detect", tmp_path / "pump.csv", "--method", method, "--top", 1).out


def test_rows_are_counted_through_joined_files(tmp_path):
    recording()[:830].to_csv(tmp_path / "monday.csv", index=False)
    recording()[830:].to_csv(tmp_path / "tuesday.csv", index=False)
    joined = tsad.detect(tmp_path, method="camdats", continuous=True)
    assert joined["time"].is_monotonic_increasing
    pd.testing.assert_frame_equal(joined.findings, tsad.detect(recording(), method="camdats").findings)


def test_patterns_are_ranked_and_their_runs_cover_every_row():
    details = tsad.detect(recording(), method="camdats").details
    patterns, runs = details["patterns"], details["runs"]
    assert list(patterns["score"]) == sorted(ROWS / patterns["rows"], reverse=True)
    assert list((runs["end"] - runs["start"]).groupby(runs["pattern"]).sum()) == list(patterns["rows"])


def test_a_discord_names_the_window_it_is_measured_to():
    frame = recording()
    frame.loc[100:, "time"] += pd.Timedelta("3D")
    best = tsad.detect(frame, method="hotsax", window="30min", normalize=False).findings.iloc[0]
    own, other = (frame[["a", "b"]].to_numpy()[row : row + 30] for row in best[["start", "neighbour"]])
    assert np.linalg.norm(own - other) == pytest.approx(best["score"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method kmeans", "unknown method"),
        ("--method zscore --phi 2", "--method camdats"),
        ("--method dasrs --window 9", "does not apply"),
        ("--method hotsax --window 5000", "shorter --window"),
        ("--method camdats --window 5000", "shorter --window"),
        ("--method zscore --window 1500", "shorter window"),
        ("--method dasrs --probation 5000", "shorter --probation"),
        ("--method hotsax --window 1", "--window"),
        ("--method hotsax --top 0", "--top"),
        ("--method camdats --phi nan", "--phi"),
        ("--method zscore --combine sum", "'squares'"),
        ("--method zscore --channel-level c=4", "no channel 'c'"),
        ("--method zscore --channel-level 4", "flow=4.5"),
        ("--method zscore --out pump.csv", "is an input"),
    ],
)
def test_mistakes_get_one_line(cli, tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    recording().to_csv("pump.csv", index=False)
    assert words in cli("detect", "pump.csv", *flags.split()).refusal
