"""Format-2 files of a plant with inputs, a state, a counter and an angle, and work that was left half done.

`plant/rows.csv` has, in turn: an event like those that `default` was told are normal, an offset, a constant
that moves, a new state, a stuck sensor, a blank one, a counter's restart, a spike and a gap.
"""

import shutil

import pandas as pd
import pytest

import tsad
from tests.conftest import ROOT
from tests.released import as_fleet, as_then, resumed_job
from tests.series import assert_agree

SAVED = ROOT / "tests/fixtures/format-2/plant"


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "saved")


def rows(name="default"):
    frame = pd.read_csv(SAVED / "rows.csv", parse_dates=["time"])
    return as_fleet(frame, len(frame) // 2) if name == "fleet" else frame


def reasons(table):
    """These models gave the reason `member` above the threshold too, where it is now `score`."""
    return ["score" if each == "member" else each for each in table["reason"]]


def assert_as_released(scores, name, first=0):
    expected = pd.read_parquet(SAVED / f"{name}.scores.parquet")[first:]
    assert list(scores.columns)[: expected.shape[1]] == list(expected.columns)
    assert_agree(scores["score"], expected["score"], 1)
    assert scores["anomaly"].tolist() == expected["anomaly"].tolist()
    has_reason = expected["reason"].notna().to_numpy()
    assert scores["top_channel"][has_reason].tolist() == expected["top_channel"][has_reason].tolist()
    assert reasons(scores[has_reason]) == reasons(expected[has_reason])


def assert_events_as_released(events, name):
    events = as_then(events)
    expected = pd.read_csv(SAVED / f"{name}.events.csv", parse_dates=["start", "end"])
    for column in ("start", "end", "rows", "top_channel"):
        assert events[column].tolist() == expected[column].tolist()
    assert reasons(events) == reasons(expected)


@pytest.mark.parametrize("name", ["default", "live", "others", "fleet"])
@pytest.mark.parametrize("how", [{}, {"backend": "torch", "chunk_rows": 333}])
def test_a_model_gives_its_scores_reasons_and_events(name, how):
    scores = tsad.load(SAVED / f"{name}.tsad").score(rows(name), **how)
    assert_as_released(scores, name)
    assert_events_as_released(scores.events, name)


def test_a_model_learns_on_from_its_kept_rows_and_feedback():
    parent = tsad.load(SAVED / "default.tsad")
    child = tsad.update(parent, rows()[1000:])
    assert child.describe()["parent"] == parent.describe()["digest"]
    assert child.describe()["feedback"] == parent.describe()["feedback"] == {"normal": 2, "fault": 0}
    assert child.score(rows())["anomaly"][260:300].all()


def test_a_stream_clears_the_event_that_was_open(saved):
    stream = tsad.Stream(saved / "live.tsad", state=saved / "live.state", events=saved / "alarms.jsonl")
    assert stream.open_events["top_channel"].tolist() == ["supply"]
    assert_as_released(pd.concat([stream.push(rows()[280:]), stream.finish()]), "live", first=280)
    lines = pd.read_json(saved / "alarms.jsonl", lines=True)
    lines = lines[lines["event"] != "escalate"]
    assert {tuple(each) for _, each in lines.groupby("id")["event"]} == {("open", "clear")}


def test_an_unfinished_run_is_trained_again(saved, caplog):
    run = saved / "unfinished-run"
    model = tsad.train(saved / "train.csv", config=saved / "recipe.toml", run_dir=run, resume=True)
    assert "its networks are trained again" in caplog.text
    assert tsad.export(run).describe() == model.describe()


def test_an_unfinished_job_goes_on(saved, monkeypatch):
    job = resumed_job(saved, "live.tsad", monkeypatch)
    assert job.files["status"].tolist() == ["skipped", "scored"]
    for name in ("1", "2"):
        assert_as_released(pd.read_parquet(saved / f"unfinished-job/{name}.parquet"), "live")
        assert_events_as_released(job.events[job.events["file"] == f"{name}.csv"], "live")
