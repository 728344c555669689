import errno
import os
from contextlib import suppress
from itertools import count
from unittest import mock

import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_events, assert_same_scores, faulty, fleet, write
from tests.series import BRIEF, timed, waves
from tsad.archive import small_files
from tsad.archive.manifest import Manifest
from tsad.archive.small_files import SmallFiles, gathered
from tsad.archive.tasks import ScoreTask
from tsad.model.fitted import FittedModel


def test_small_files_share_a_pass_and_a_bad_one_fails_alone(model, tmp_path):
    files = [write(faulty(rows, seed=rows), tmp_path / "in" / f"{rows}.csv") for rows in (1100, 1300, 1500)]
    bad = write(faulty(300).drop(columns="b"), tmp_path / "in" / "1200.csv")
    with mock.patch.object(FittedModel, "_scored", autospec=True, side_effect=FittedModel._scored) as passes:
        job = tsad.score(model, tmp_path / "in", out=tmp_path / "out", workers=1)
    assert passes.call_count == 1
    assert list(job.failed) == [bad]
    for file in files:
        ours = pd.read_parquet(job.files.set_index("source")["result"][file])
        assert_same_scores(ours, model.score(file))


def test_each_file_of_a_fleet_keeps_its_own_rows(fleet_model, tmp_path):
    files = [write(fleet(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (200, 300, 400, 500)]
    job = tsad.score(fleet_model, files, out=tmp_path / "out", series="unit", workers=1, chunk_rows=900)
    for file, result in zip(job.files["source"], job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), fleet_model.score(file, series="unit"))


def test_files_like_the_first_are_read_by_its_plan(model, tmp_path):
    frames = [timed(waves(300 + day, seed=day), start=f"2024-01-0{day}") for day in range(1, 7)]
    frames[1].loc[100:130, "a"] += 3
    frames[3].loc[150:, "time"] += pd.Timedelta("2h")
    files = [write(frame, tmp_path / "in" / f"{day}.parquet") for day, frame in enumerate(frames)]
    with mock.patch.object(ScoreTask, "open", autospec=True, side_effect=ScoreTask.open) as opened:
        job = tsad.score(model, files, out=tmp_path / "out", workers=1)
    assert [call.args[0].recording for call in opened.call_args_list] == [files[0], files[3], files[4]]
    for file, result in zip(files, job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), model.score(file))
    events = job.events[job.events["file"] == "1.parquet"].reset_index(drop=True)
    assert_same_events(events, model.score(files[1]).events)


def test_a_file_keeps_its_clock_beside_files_with_another_or_none(tmp_path):
    member = {"kind": "encoder_decoder", "aligned": True, "window": 40}
    model = tsad.train(timed(waves(2000)), config=[BRIEF, {"members": [member]}])
    dated, bare = timed(waves(613, seed=2))[13:], waves(600, seed=3)
    frames = [dated, dated, bare, bare.assign(time=range(0, 36_000, 60)), dated]
    files = [write(frame, tmp_path / "in" / f"{at}.parquet") for at, frame in enumerate(frames)]
    job = tsad.score(model, files, out=tmp_path / "out", workers=1)
    for file, result in zip(files, job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), model.score(file))


def test_files_that_could_not_be_synced_are_written_again(model, tmp_path, monkeypatch):
    files = [write(faulty(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (300, 400)]
    synced = mock.Mock(side_effect=[None, OSError(errno.EIO, "lost"), None, OSError(errno.EIO, "lost")])
    monkeypatch.setattr(os, "fsync", synced)
    job = tsad.score(model, files, out=tmp_path / "out", workers=1)
    assert job.files["status"].tolist() == ["scored", "failed"]
    assert [path.name for path in (tmp_path / "out").rglob("*.parquet")] == ["300.parquet"]


@pytest.mark.parametrize(("rewrites", "status"), [(1, "scored"), (2, "failed")])
def test_a_file_rewritten_while_it_is_scored_is_read_again_once(model, tmp_path, rewrites, status):
    files = [write(faulty(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (300, 400)]
    versions, scored = [faulty(350 - 50 * number, seed=5) for number in range(rewrites)], FittedModel._scored

    def rewriting(*arguments):
        if versions:
            write(versions.pop(0), files[1])
        return scored(*arguments)

    with mock.patch.object(FittedModel, "_scored", rewriting):
        job = tsad.score(model, files, out=tmp_path / "out", workers=1)
    assert job.files["status"].tolist() == ["scored", status]
    if status == "scored":
        assert_same_scores(pd.read_parquet(job.files["result"][1]), model.score(files[1]))


def test_a_file_that_is_moved_away_once_it_is_read_gets_its_result(model, tmp_path):
    files = [write(faulty(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (300, 400, 500)]
    scored = FittedModel._scored

    def move_and_score(*arguments, **keywords):
        files[1].rename(tmp_path / "archived")
        return scored(*arguments, **keywords)

    with mock.patch.object(FittedModel, "_scored", move_and_score):
        job = tsad.score(model, files, out=tmp_path / "out", workers=1)
    assert job.files["rows"].tolist() == [300, 400, 500]


def test_an_unforeseen_error_in_publishing_is_not_lost(model, tmp_path):
    files = [write(faulty(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (300, 400)]
    with (
        mock.patch.object(Manifest, "publish", side_effect=ZeroDivisionError),
        pytest.raises(ZeroDivisionError),
    ):
        tsad.score(model, files, out=tmp_path / "out", workers=1)


@pytest.mark.parametrize(("rows", "groups"), [(900, [3] * 12), (30, [32, 4])])
def test_about_a_batch_of_rows_at_most_waits_to_be_written(model, tmp_path, rows, groups):
    files = [write(timed(waves(rows)), tmp_path / "in" / f"{at}.parquet") for at in range(36)]
    with mock.patch.object(small_files, "write_durably", side_effect=small_files.write_durably) as written:
        tsad.score(model, files, out=tmp_path / "out", workers=1, chunk_rows=2000)
    assert [len(call.args[0]) for call in written.call_args_list] == groups


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError])
def test_files_written_before_a_fault_are_not_scored_again(model, tmp_path, fault):
    files = [write(timed(waves(900)), tmp_path / "in" / f"{at}.parquet") for at in range(18)]
    passes, scored = count(), FittedModel._scored

    def failing(*arguments):
        if next(passes) == 15:
            raise fault
        return scored(*arguments)

    with mock.patch.object(FittedModel, "_scored", failing), suppress(KeyboardInterrupt):
        tsad.score(model, files, out=tmp_path / "out", workers=1, chunk_rows=2000)
    statuses = tsad.score(model, files, out=tmp_path / "out", workers=1).files["status"].tolist()
    assert statuses[:9] == ["skipped"] * 9
    assert statuses[-1] == ("skipped" if fault is RuntimeError else "scored")
    assert next(passes) < 26


def test_one_file_that_cannot_be_scored_sends_few_others_through_alone(model, tmp_path):
    files = [
        write(timed(waves(100) + 50 * (at == 11)), tmp_path / "in" / f"{at}.parquet") for at in range(64)
    ]
    scored = FittedModel._scored

    def failing(model, chunk, readings, *others):
        if readings.values.max() > 40:
            raise RuntimeError("unforeseen")
        return scored(model, chunk, readings, *others)

    with mock.patch.object(FittedModel, "_scored", autospec=True, side_effect=failing) as passes:
        assert list(tsad.score(model, files, out=tmp_path / "out", workers=1).failed) == [files[11]]
    assert passes.call_count < 16


def test_a_file_too_long_to_share_a_pass_is_scored_alone(model, tmp_path):
    files = [write(faulty(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (300, 2500, 400)]
    job = tsad.score(model, files, out=tmp_path / "out", workers=1, chunk_rows=2000)
    for file, result in zip(files, job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), model.score(file))


@pytest.mark.parametrize(("workers", "lengths"), [(1, [300]), (5, [15] * 20), (100, [])])
def test_small_files_are_shared_among_all_workers(tmp_path, workers, lengths):
    large, *small = (
        ScoreTask(tmp_path, [], [], tmp_path / "none", {}, size, {}) for size in [1e9] + [1e4] * 300
    )
    first, *rest = gathered([*small, large], workers, print)
    assert first is large
    assert all(bool(getattr(task, "publish", None)) == (workers == 1) for task in rest)
    assert [len(task.tasks) for task in rest if isinstance(task, SmallFiles)] == lengths
    assert [each for task in rest for each in getattr(task, "tasks", [task])] == small
