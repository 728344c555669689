"""Format-2 files of a fleet of two, made from the presets as they were released.

In `fleet/rows.csv`, north has a harmless rise in heat twice and then a fault in flow; south has an outage
and then a fault in heat. `default` was told of the first rise, of north's fault and of the outage. `run` is
of the preset `fast`, and `tuned` is its model after labels tuned it.
"""

import shutil

import pandas as pd
import pytest

import tsad
from tests.conftest import ROOT
from tests.released import resumed_job
from tests.series import assert_agree

SAVED = ROOT / "tests/fixtures/format-2/fleet"
ROWS = pd.read_csv(SAVED / "rows.csv", parse_dates=["time"])


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "saved")


def assert_as_released(scores, name):
    both = scores.merge(pd.read_parquet(SAVED / f"{name}.scores.parquet"), on=["series", "time"])
    assert len(both) == len(scores)
    assert_agree(both["score_x"], both["score_y"], 1)
    assert both["anomaly_x"].tolist() == both["anomaly_y"].tolist()
    assert both["reason_x"].dropna().tolist() == both["reason_y"].dropna().tolist()


@pytest.mark.parametrize("name", ["default.tsad", "tuned.tsad", "run"])
def test_a_model_gives_its_scores_reasons_and_events(name):
    scores, name = tsad.export(SAVED / name).score(ROWS), name.removesuffix(".tsad")
    assert_as_released(scores, name)
    expected = pd.read_csv(SAVED / f"{name}.events.csv", parse_dates=["start", "end"])
    for column in ("series", "start", "end", "top_channel", "reason"):
        assert scores.events[column].tolist() == expected[column].tolist()


def test_a_result_gives_its_events():
    expected = pd.read_csv(SAVED / "run.events.csv", parse_dates=["start"])
    assert tsad.events(SAVED / "run.scores.parquet")["start"].tolist() == expected["start"].tolist()


def test_a_stream_goes_on_from_its_state(saved):
    stream = tsad.Stream(saved / "tuned.tsad", state=saved / "tuned.state")
    rest = pd.concat([stream.push(ROWS[700:]), stream.finish()])
    assert len(rest) == len(ROWS) - 316  # which had their results before the state was saved
    assert_as_released(rest, "tuned")


def test_an_unfinished_job_goes_on(saved, monkeypatch):
    job = resumed_job(saved, "tuned.tsad", monkeypatch)
    assert job.files["status"].tolist() == ["skipped", "scored"]
    assert_as_released(pd.read_parquet(saved / "unfinished-job/2.parquet"), "tuned")
