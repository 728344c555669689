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
from tests.released import as_then, resumed_job
from tests.series import assert_agree
from tsad.persistence.container import read_parts
from tsad.persistence.migrations.recipes import upgraded_recipe
from tsad.training.recipe import load_recipe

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
        assert as_then(scores.events)[column].tolist() == expected[column].tolist()


@pytest.mark.parametrize("name", ["default.tsad", "run"])
def test_saving_again_moves_the_rows_out_of_the_model_and_changes_nothing_else(name, tmp_path):
    old = tsad.export(SAVED / name, out=tmp_path / "new.tsad")
    new = tsad.load(tmp_path / "new.tsad")
    assert not [key for key in read_parts(tmp_path / "new.tsad").tensors if key.startswith("memory")]
    assert new.describe() == old.describe()
    assert new._fitted.replay.rows == 600
    assert new._fitted.replay.stretches[0].values[0].tolist() == [20.006, 5.06]


def test_an_update_trains_todays_version_of_the_preset_at_the_same_rate():
    child = tsad.update(SAVED / "default.tsad", ROWS[ROWS["time"] < "2024-01-01 06:30"])
    todays = load_recipe("default").model_dump(mode="json", exclude_unset=True)["members"]
    assert child._fitted.provenance.recipe["members"] == todays
    assert child.describe()["threshold_rule"] == "one false alarm in 7d"
    assert child.describe()["kept_rows"] > 700


def test_a_stored_recipe_is_translated():
    members = [{"kind": "chart", "name": "chart"}]
    stored = {"members": members, "ensemble": {"solo": False}, "rules": {"score": {"thresholds": {"": 2}}}}
    recipe = load_recipe("default", base=upgraded_recipe(stored))
    assert [each.kind for each in recipe.members] == ["chart"]
    assert (recipe.rules.member.enabled, recipe.rules.score.thresholds) == (False, {})


def test_an_update_that_replaces_the_members_does_not_drop_what_labels_tuned_unasked():
    with pytest.raises(tsad.TsadError, match=r"tuned on labels.*false_alarm_rate=0.001"):
        tsad.update(SAVED / "tuned.tsad", ROWS[:100])


def test_a_result_gives_its_events():
    expected = pd.read_csv(SAVED / "run.events.csv", parse_dates=["start"])
    assert as_then(tsad.events(SAVED / "run.scores.parquet"))["start"].tolist() == expected["start"].tolist()


def test_a_stream_goes_on_from_its_state(saved):
    stream = tsad.Stream(saved / "tuned.tsad", state=saved / "tuned.state")
    rest = pd.concat([stream.push(ROWS[700:]), stream.finish()])
    assert len(rest) == len(ROWS) - 316  # which had their results before the state was saved
    assert_as_released(rest, "tuned")


def test_an_unfinished_job_goes_on(saved, monkeypatch):
    job = resumed_job(saved, "tuned.tsad", monkeypatch)
    assert job.files["status"].tolist() == ["skipped", "scored"]
    anew = tsad.score(saved / "tuned.tsad", saved / "in", out=saved / "anew")
    pd.testing.assert_frame_equal(job.events.loc[:, :"reason"], anew.events.loc[:, :"reason"], rtol=1e-3)
    assert_as_released(pd.read_parquet(saved / "unfinished-job/2.parquet"), "tuned")


def test_a_new_asset_is_scored_once_calibrating_has_shown_how_assets_differ():
    model, north = (
        tsad.load(SAVED / "default.tsad"),
        pd.read_csv(SAVED / "train.csv").query("unit == 'north'"),
    )
    with pytest.raises(tsad.TsadError, match="has not seen series 'east'"):
        model.score(north.assign(unit="east"))
    wider = tsad.calibrate(model, north.assign(unit="west"))
    assert wider.score(north.assign(unit="east"))["anomaly"].mean() < 0.01
    assert_as_released(wider.score(ROWS), "default")
