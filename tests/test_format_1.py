"""Format-1 files that trip every alarm rule, and work that format 1 left half done.

`rules/rows.csv` has, in turn: a constant that moves, a stuck sensor, a switch at 2, a command that was never
sent, a broken relation that one member sees alone, gaps, a spike, and a drift out of range. `lowest` takes
the lowest of its members, so that only its rule sees the constant move.
"""

import shutil

import pandas as pd
import pytest

import tsad
from tests.conftest import ROOT
from tests.released import as_fleet, resumed_job
from tests.series import assert_agree
from tsad.scoring.scorer import Scorer

SAVED = ROOT / "tests/fixtures/format-1"


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED / "rules", tmp_path / "saved")


def rows(name="default"):
    frame = pd.read_csv(SAVED / "rules/rows.csv", parse_dates=["time"])
    return as_fleet(frame, 1000) if name == "fleet" else frame


def assert_as_released(scores, name="default", first=0):
    expected = pd.read_parquet(SAVED / f"rules/{name}.scores.parquet")[first:]
    assert list(scores.columns) == list(expected.columns)
    assert_agree(scores["score"], expected["score"], 1)
    assert scores["anomaly"].tolist() == expected["anomaly"].tolist()
    flagged = expected["anomaly"].to_numpy(bool)
    assert scores["top_channel"][flagged].tolist() == expected["top_channel"][flagged].tolist()


def assert_events_as_released(events, name="default"):
    expected = pd.read_csv(SAVED / f"rules/{name}.events.csv", parse_dates=["start", "end"])
    assert list(events.columns) == list(expected.columns)
    for column in expected.columns.drop(["peak", "score"]):
        assert events[column].tolist() == expected[column].tolist()


@pytest.mark.parametrize("name", ["default", "others", "fleet", "lowest"])
@pytest.mark.parametrize("how", [{}, {"backend": "torch", "chunk_rows": 333}])
def test_a_model_gives_its_scores_flags_and_events(name, how):
    scores = tsad.load(SAVED / f"rules/{name}.tsad").score(rows(name), **how)
    assert_as_released(scores, name)
    assert_events_as_released(scores.events, name)


def test_a_model_that_is_saved_again_is_the_same_model(saved):
    tsad.load(saved / "default.tsad").save(saved / "again.tsad")
    stream = tsad.Stream(saved / "again.tsad", state=saved / "default.state")
    waiting = stream.waiting
    assert_as_released(pd.concat([stream.push(rows()[940:]), stream.finish()]), first=940 - waiting)


def test_an_unfinished_run_goes_on(saved):
    finished = saved / "unfinished-run/checkpoints/stacked_lstm/best.ckpt"
    before = finished.read_bytes()
    model = tsad.train(
        saved / "train.csv", config=saved / "recipe.toml", run_dir=saved / "unfinished-run", resume=True
    )
    assert finished.read_bytes() == before
    assert tsad.export(saved / "unfinished-run").score(rows()).equals(model.score(rows()))


def test_resuming_a_finished_run_keeps_its_model(saved):
    run = shutil.copytree(SAVED / "rules/finished-run", saved / "again")
    before = tsad.export(run).score(rows())
    resumed = tsad.train(saved / "train.csv", config=saved / "recipe.toml", run_dir=run, resume=True)
    assert resumed.score(rows()).equals(before)
    assert tsad.export(run).describe()["format"] == 1


def test_an_unfinished_job_goes_on(saved, monkeypatch):
    push, scored = Scorer.push, []

    def counting(self, chunk, halo=False):
        scored.append(0 if halo else len(chunk))
        return push(self, chunk, halo)

    monkeypatch.setattr(Scorer, "push", counting)
    job = resumed_job(saved, "default.tsad", monkeypatch)
    assert job.files["status"].tolist() == ["skipped", "scored"]
    assert 0 < sum(scored) < len(rows())
    for name in ("1", "2"):
        assert_as_released(pd.read_parquet(saved / f"unfinished-job/{name}.parquet"))
        assert_events_as_released(job.events[job.events["file"] == f"{name}.csv"].drop(columns="file"))
