"""Format-3 files of a fleet of two, with the default preset, and work that was left half done.

In `fleet/rows.csv`, north has a harmless rise in its bearing twice, a loss of power that settles, and then a
fault in flow. South has an outage, a flow sensor that is off and is replaced, and a bearing past its limit.
The model was told of the first rise, of the outage and of north's fault in flow. The stream and the service
were stopped during south's last fault.
"""

import json
import shutil

import pandas as pd
import pytest

import tsad
from serving.receiver import Receiver
from tests.conftest import ROOT
from tests.released import resumed_job
from tests.series import assert_agree
from tsad.api.model import fitted_of
from tsad.archive import journal
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import options_for
from tsad.service.service import Service

SAVED = ROOT / "tests/fixtures/format-3/fleet"
MODEL, REPAIRS = SAVED / "default.tsad", SAVED / "repairs.csv"
ROWS = pd.read_csv(SAVED / "rows.csv", parse_dates=["time"])
SAVED_AT = 2 * 30 * 24
"""The rows that the stream and the service had taken."""


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "saved")


def assert_as_released(scores):
    both = scores.merge(pd.read_parquet(SAVED / "scores.parquet"), on=["series", "time"])
    assert len(both) == len(scores) > 0
    assert_agree(both["score_x"], both["score_y"], 1)
    assert both["anomaly_x"].tolist() == both["anomaly_y"].tolist()
    assert both["reason_x"].dropna().tolist() == both["reason_y"].dropna().tolist()


def assert_events_as_released(events):
    expected = pd.read_csv(SAVED / "events.csv", parse_dates=["start", "end"])
    for column in ("series", "start", "end", "top_channel", "reason", "incident"):
        assert events[column].tolist() == expected[column].tolist()


def assert_assets_as_released(assets):
    expected = pd.read_csv(SAVED / "assets.csv")
    for column in ("series", "state", "events"):
        assert assets[column].tolist() == expected[column].tolist()


@pytest.mark.parametrize("how", [{}, {"backend": "torch", "chunk_rows": 333}])
def test_a_model_gives_its_scores_events_and_assets(how):
    scores = tsad.load(MODEL).score(ROWS, repairs=REPAIRS, **how)
    assert {"score", "limit", "shift"} <= set(scores["reason"].dropna())
    assert_as_released(scores)
    assert_events_as_released(scores.events)
    assert_assets_as_released(scores.assets)


def test_a_model_learns_on_from_its_replay_buffer_and_feedback():
    parent = tsad.load(MODEL)
    child = tsad.update(parent, ROWS[: 2 * 7 * 24])
    assert child.describe()["parent"] == parent.describe()["digest"]
    assert child.describe()["kept_rows"] > parent.describe()["kept_rows"] > 0
    assert child.describe()["feedback"] == parent.describe()["feedback"] == {"normal": 2, "fault": 1}


def test_a_result_gives_its_events():
    assert_events_as_released(tsad.events(SAVED / "scores.parquet"))


def test_a_stream_goes_on_with_its_baseline_repairs_and_open_events(saved):
    stream = tsad.Stream(MODEL, state=saved / "stream.state", events=saved / "stream.jsonl")
    assert {"limit", "shift"} <= set(stream.open_events["reason"])
    rest = pd.concat([stream.push(ROWS[SAVED_AT - 10 :]), stream.finish()])
    assert len(rest) == len(ROWS) - SAVED_AT + 2 * tsad.load(MODEL).describe()["look_ahead"]
    assert_as_released(rest)
    lines = pd.read_json(saved / "stream.jsonl", lines=True).query("event in ('open', 'clear')")
    stories = [tuple(each) for _, each in lines.groupby("id")["event"]]
    assert stream.open_events["top_channel"].tolist() == ["power", "power"]  # the alarm, and its shift
    assert sorted(stories) == [("open",)] * 2 + [("open", "clear")] * 3


def test_a_service_goes_on_and_sends_the_messages_that_waited(saved):
    folder, fitted = saved / "service", fitted_of(MODEL)
    waiting = [json.loads(path.read_text()) for path in sorted(folder.glob("stream.state.outbox/*.json"))]
    engine, options = select_engine("cpu", "auto"), options_for(fitted, {})
    with Receiver() as receiver:
        service = Service(fitted, engine, options, folder, wait=10, webhook=receiver.url)
        assert set(service.scores) == {"north", "south"}
        rest = service.take(ROWS[SAVED_AT - 10 :].to_csv(index=False).encode())
        receiver.wait_for(lambda: len(receiver.taken) > len(waiting))
        service.close()
    assert receiver.taken[:2] == waiting
    assert service.rows["repeated"] == 10
    assert_as_released(rest)
    assert_assets_as_released(service.assets())


def test_an_unfinished_job_goes_on_from_its_page(saved, monkeypatch):
    pages, read_page = [], journal._read_page
    monkeypatch.setattr(journal, "_read_page", lambda path: pages.append(read_page(path)) or pages[-1])
    job = resumed_job(saved, "default.tsad", monkeypatch)
    assert job.files["status"].tolist() == ["skipped", "scored"]
    assert any(pages)
    anew = tsad.score(MODEL, saved / "in", out=saved / "anew", workers=1)
    pd.testing.assert_frame_equal(job.events.loc[:, :"reason"], anew.events.loc[:, :"reason"], rtol=1e-3)
    ours, theirs = (pd.read_parquet(saved / out / "2.parquet") for out in ("unfinished-job", "anew"))
    assert_agree(ours["score"], theirs["score"], 1)


def test_an_unfinished_run_goes_on_from_its_checkpoints(saved):
    run, reading = saved / "unfinished-run", {"series": "unit", "inputs": "load"}
    trained = (curves := run / "checkpoints/cred.curves/best.ckpt").read_bytes()
    model = tsad.train(saved / "train.csv", config=saved / "recipe.toml", run_dir=run, resume=True, **reading)
    assert curves.read_bytes() == trained
    assert tsad.export(run).describe() == model.describe()
