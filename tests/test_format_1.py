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
from tests.released import as_fleet, as_then, assert_same_but_for_rules, resumed_job
from tsad.scoring.scorer import Scorer

SAVED = ROOT / "tests/fixtures/format-1"


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED / "rules", tmp_path / "saved")


def rows(name="default"):
    frame = pd.read_csv(SAVED / "rules/rows.csv", parse_dates=["time"])
    return as_fleet(frame, 1000) if name == "fleet" else frame


def assert_as_released(scores, name="default", first=0):
    expected = pd.read_parquet(SAVED / f"rules/{name}.scores.parquet")[first:].reset_index(drop=True)
    scores = scores.reset_index(drop=True)
    assert list(scores.columns.drop("reason", errors="ignore")) == list(expected.columns)
    assert scores["anomaly"].tolist() == expected["anomaly"].tolist()
    threshold = tsad.load(SAVED / f"rules/{name}.tsad").threshold
    threshold = expected["series"].map(threshold) if name == "fleet" else threshold
    assert_same_but_for_rules(scores["score"], expected["score"], threshold)
    flagged = expected["anomaly"].to_numpy(bool)
    assert scores["top_channel"][flagged].tolist() == expected["top_channel"][flagged].tolist()


def assert_events_as_released(events, name="default"):
    expected = pd.read_csv(SAVED / f"rules/{name}.events.csv", parse_dates=["start", "end"])
    columns = ["start", "end", "rows", "top_channel"]
    ours, theirs = (
        each.sort_values("start")[columns].to_numpy().tolist() for each in (as_then(events), expected)
    )
    assert ours == theirs


@pytest.mark.parametrize("name", ["default", "others", "fleet", "lowest"])
@pytest.mark.parametrize("how", [{}, {"backend": "torch", "chunk_rows": 333}])
def test_a_model_gives_its_scores_flags_and_events(name, how):
    scores = tsad.load(SAVED / f"rules/{name}.tsad").score(rows(name), **how)
    assert_as_released(scores, name)
    assert_events_as_released(scores.events, name)
    assert scores["reason"].notna().tolist() == scores["anomaly"].astype(bool).tolist()


def test_a_model_that_is_saved_again_is_the_same_model(saved):
    tsad.load(saved / "default.tsad").save(saved / "again.tsad")
    stream = tsad.Stream(saved / "again.tsad", state=saved / "default.state")
    waiting = stream.waiting
    assert_as_released(pd.concat([stream.push(rows()[940:]), stream.finish()]), first=940 - waiting)


def test_an_unfinished_run_is_trained_again_by_its_own_recipe(saved, caplog):
    model = tsad.train(saved / "train.csv", run_dir=saved / "unfinished-run", resume=True)
    assert "its networks are trained again" in caplog.text
    assert [(each["name"], each["hidden"]) for each in model.describe()["members"]] == [
        ("stacked_lstm", 4),
        ("cred", 4),
    ]
    assert tsad.export(saved / "unfinished-run").score(rows()).equals(model.score(rows()))


def test_resuming_a_finished_run_keeps_its_model(saved):
    run = shutil.copytree(SAVED / "rules/finished-run", saved / "again")
    before = tsad.export(run).score(rows())
    resumed = tsad.train(saved / "train.csv", config=saved / "recipe.toml", run_dir=run, resume=True)
    assert resumed.score(rows()).equals(before)
    with pytest.raises(tsad.TsadError, match="the data changed"):
        tsad.train(rows(), run_dir=run, resume=True)
    with pytest.raises(tsad.TsadError, match="the config changed"):
        tsad.train(saved / "train.csv", run_dir=run, resume=True, false_alarm_rate=0.1)
    assert tsad.export(run).score(rows()).equals(before)


def test_a_model_learns_new_rows_if_it_is_given_its_training_rows_too(saved):
    parent = tsad.export(saved / "finished-run")
    child = tsad.update(parent, [saved / "train.csv", rows()[:200]], accept="all").describe()
    assert [each["name"] for each in child["members"]] == ["stacked_lstm", "cred"]
    assert child["kept_rows"] > parent.describe()["rows"]


def test_the_members_of_its_presets_give_way_to_todays():
    assert tsad.load(SAVED / "rules/default.tsad")._fitted.provenance.recipe["preset"] == "default"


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
