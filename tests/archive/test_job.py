"""`tsad score` in one process: outputs, names, bad files and what is skipped."""

import errno
import json
import os

import pandas as pd
import pyarrow.parquet as pq
import pytest

import tsad
from tests.archive.recordings import assert_same_events, assert_same_scores, faulty, fleet, write
from tsad.archive import journal
from tsad.io import output
from tsad.io.results.files import read_results
from tsad.model.fitted import FittedModel


@pytest.fixture
def archive(tmp_path):
    for seed, name in enumerate(["a.parquet", "2024/b.csv", "2024/c.1.csv.gz"]):
        write(faulty(2500, seed), tmp_path / "in" / name)
    return tmp_path / "in"


def visible(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(path.as_posix() for path in paths if path.parts[0] != ".tsad")


def statuses(job):
    return dict(zip((path.name for path in job.files["source"]), job.files["status"], strict=True))


@pytest.mark.parametrize("name", ["scores.csv", "scores.parquet"])
def test_one_file_gives_what_memory_gives_and_leaves_nothing_else(cli, model, model_path, tmp_path, name):
    data = write(faulty(5000), tmp_path / "data.csv")
    done = cli("score", model_path, data, "--out", tmp_path / name, "--events", tmp_path / "events.parquet")
    expected = model.score(data)
    assert_same_scores(pd.concat(read_results(tmp_path / name)), expected)
    assert_same_events(pd.read_parquet(tmp_path / "events.parquet"), expected.events)
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", name, "events.parquet"}
    assert done.status == 0
    assert f"5,000 rows: {expected['anomaly'].sum():,} flagged" in done.out
    assert str(expected.events["start"][0]) in done.out


def test_a_folder_is_mirrored(model, archive, tmp_path):
    job = tsad.score(model, archive, out=tmp_path / "out", chunk_rows=700)
    assert visible(tmp_path / "out") == ["2024/b.parquet", "2024/c.1.parquet", "a.parquet"]
    for file in job.files.itertuples():
        expected = model.score(file.source)
        assert_same_scores(pd.read_parquet(file.result), expected)
        own = job.events[job.events["file"] == file.source.relative_to(archive).as_posix()]
        assert_same_events(own.reset_index(drop=True), expected.events)
        assert (file.rows, file.flagged, file.events) == (2500, expected["anomaly"].sum(), len(own))
        metadata = pq.read_schema(file.result).metadata
        assert json.loads(metadata[b"threshold"]) == model.threshold
        assert json.loads(metadata[b"source"]) == str(file.source)


def test_only_what_changed_is_redone(model, fleet_model, archive, tmp_path, spans):
    out = tmp_path / "out"
    first = tsad.score(model, archive, out=out)
    spans.clear()
    again = tsad.score(model, archive, out=out, chunk_rows=900)
    assert not spans
    assert set(again.files["status"]) == {"skipped"}
    pd.testing.assert_frame_equal(again.events, first.events)
    pd.testing.assert_frame_equal(again.files.drop(columns="status"), first.files.drop(columns="status"))

    changed = archive / "2024/b.csv"
    before = changed.stat()
    changed.write_text(changed.read_text().replace("0.5", "0.6"))
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    (out / "a.parquet").write_bytes((out / "a.parquet").read_bytes()[:-9])
    with (out / ".tsad/manifest.jsonl").open("a") as manifest:
        manifest.write('{"format": 1, "resu')
    expected = {"a.parquet": "scored", "b.csv": "scored", "c.1.csv.gz": "skipped"}
    assert statuses(tsad.score(model, archive, out=out)) == expected
    assert set(tsad.score(model, archive, out=out).files["status"]) == {"skipped"}
    assert set(tsad.score(model, archive, out=out, missing=-1).files["status"]) == {"scored"}
    other = tsad.calibrate(model, faulty(2500), accept="all")
    assert set(tsad.score(other, archive, out=out, missing=-1).files["status"]) == {"scored"}


def test_bad_files_are_listed_and_the_rest_scored(cli, model_path, archive, tmp_path):
    (archive / "cut.parquet").write_bytes((archive / "a.parquet").read_bytes()[:5000])
    write(faulty(500).drop(columns="b"), archive / "narrow.csv")
    done = cli("score", model_path, archive, "--out", tmp_path / "out")
    assert done.status == 1
    assert "5 files: 3 scored, 2 failed" in done.out
    assert "cut.parquet: damaged" in done.err
    assert "narrow.csv: no column for the channel 'b'" in done.err
    assert len(visible(tmp_path / "out")) == 3

    alone = cli("score", model_path, archive / "narrow.csv", "--out", tmp_path / "one/scores.csv")
    assert "narrow.csv: no column" in alone.refusal
    assert not list((tmp_path / "one").iterdir())


def test_a_full_disk_leaves_no_result(model, archive, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(output.os, "fsync", full)
        job = tsad.score(model, archive, out=tmp_path / "out")
    assert ["No space left" in problem for problem in job.failed.values()] == [True] * 3
    assert [path.name for path in (tmp_path / "out").rglob("*.*")] == [".tsad"]
    assert not tsad.score(model, archive, out=tmp_path / "out").failed


def test_results_and_events_are_never_inputs(model, tmp_path):
    for name in "ab":
        write(faulty(1200), tmp_path / f"{name}.csv")
    for status in ("scored", "skipped"):
        job = tsad.score(model, tmp_path, out=tmp_path, events=tmp_path / "events.csv")
        assert statuses(job) == {"a.csv": status, "b.csv": status}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("in in/a.parquet twin/a.csv --out out", "would both be written"),
        ("in --out in", "is an input"),
        ("in/a.parquet --out in/a.parquet", "is an input"),
        ("in --out out --events in/a.parquet", "is an input"),
        ("in --out out --events out/a.parquet", "both scores and events"),
        ("in --out out --events events.txt", ".csv or .parquet"),
        ("in --out twin/a.csv", "need a folder"),
        ("in --out out --workers 0", "--workers must be at least 1"),
        ("in --out out --chunk-rows 0", "--chunk-rows must be at least 1"),
        ("nowhere --out out", "no such file"),
    ],
)
def test_mistakes_are_refused_before_any_work(cli, model_path, archive, monkeypatch, arguments, words):
    monkeypatch.chdir(archive.parent)
    write(faulty(300), archive.parent / "twin/a.csv")
    assert words in cli("score", model_path, *arguments.split()).refusal
    assert not (archive.parent / "out").exists()


def test_files_of_one_day_settle_their_dates_together(model, tmp_path):
    for day in (3, 4, 5):
        frame = faulty(600, start=f"2024-02-0{day}")
        write(frame, tmp_path / f"in/{day}.csv", date_format="%d/%m/%Y %H:%M")
    job = tsad.score(model, tmp_path / "in", out=tmp_path / "out")
    firsts = [str(pd.read_parquet(path)["time"][0].date()) for path in job.files["result"]]
    assert firsts == ["2024-02-03", "2024-02-04", "2024-02-05"]


def test_clocks_of_different_kinds_share_one_events_file(model, tmp_path):
    frame = faulty(1200)
    write(frame.drop(columns="time"), tmp_path / "in/rows.parquet")
    write(frame.assign(time=frame["time"].dt.tz_localize("Asia/Tokyo")), tmp_path / "in/zoned.parquet")
    tsad.score(model, tmp_path / "in", out=tmp_path / "out", events=tmp_path / "events.parquet")
    starts = pd.read_parquet(tmp_path / "events.parquet").groupby("file")["start"].first()
    assert starts["rows.parquet"].isdigit()
    assert starts["zoned.parquet"].endswith("+09:00")


@pytest.mark.parametrize("is_fleet", [False, True])
def test_a_long_file_goes_on_part_way(model, fleet_model, tmp_path, monkeypatch, spans, is_fleet):
    model = fleet_model if is_fleet else model
    data = write(fleet(10_000) if is_fleet else faulty(20_000), tmp_path / "long.csv")
    out = tmp_path / "scores.parquet"
    monkeypatch.setattr(journal, "PAGE_ROWS", 1000)
    original = FittedModel.score

    def interrupted(*arguments):
        if len(spans) == 17:
            raise KeyboardInterrupt
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(FittedModel, "score", interrupted)
        with pytest.raises(KeyboardInterrupt):
            tsad.score(model, data, out=out, chunk_rows=1000)
    assert not out.exists()
    latest = max(tmp_path.rglob("*.npz"), key=lambda page: page.stat().st_mtime_ns)
    latest.write_bytes(latest.read_bytes()[:-100])
    spans.clear()
    job = tsad.score(model, data, out=out, chunk_rows=3333)
    assert 0 < sum(spans) < 16_000
    expected = model.score(data)
    assert_same_scores(pd.read_parquet(out), expected)
    assert_same_events(job.events, expected.events)
    assert {path.name for path in tmp_path.iterdir()} == {"long.csv", "scores.parquet"}
