"""Jobs in several processes, and jobs that are killed."""

import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
import torch

import tsad
from tests.archive.recordings import assert_same_events, assert_same_scores, faulty, write
from tests.series import HUNG
from tsad.archive import cluster, processes, workers
from tsad.archive.messages import Setup
from tsad.archive.planner import Planner
from tsad.archive.tasks import ScoreTask
from tsad.archive.worker_context import WorkerContext
from tsad.io.options import ReadOptions

SMALL_PAGES = (
    "from tsad.archive import journal, planner; from tsad.cli import main; "
    "journal.PAGE_ROWS, planner.SECTION_ROWS, planner.SPLIT_BYTES = 2000, 1009, 0; main()"
)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for seed, (name, rows) in enumerate({"a.csv": 30_000, "b.parquet": 60_000, "c.csv": 1500}.items()):
        write(faulty(rows, seed), folder / name)
    return folder


@pytest.fixture(scope="module")
def undisturbed(model, archive, tmp_path_factory):
    return tsad.score(model, archive, out=tmp_path_factory.mktemp("undisturbed"))


def assert_as(undisturbed, out, events):
    assert sorted(path.name for path in out.iterdir()) == [".tsad", "a.parquet", "b.parquet", "c.parquet"]
    assert sorted(path.name for path in (out / ".tsad").iterdir() if path.name != "lock") == [
        "manifest.jsonl"
    ]
    for result in undisturbed.files["result"]:
        assert_same_scores(pd.read_parquet(out / result.name), pd.read_parquet(result))
    assert_same_events(events, undisturbed.events)


def until(condition, seconds=HUNG):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def start_job(model_path, archive, out, *more):
    command = [sys.executable, "-c", SMALL_PAGES, "score", model_path, archive, "--out", out, *more]
    return subprocess.Popen([*command, "--chunk-rows", "500"], stdout=subprocess.DEVNULL)


def test_two_workers_agree_with_one_though_one_dies(
    model, archive, undisturbed, tmp_path, small_parts, monkeypatch, caplog
):
    sent, perform, perform_here = [], workers.Worker.perform, WorkerContext.perform

    def dying_once(worker, task, tick):
        if len(sent) == 2:
            worker._process.kill()
        sent.append(task)
        return perform(worker, task, tick)

    def after_the_other(context, task, tick):
        until(lambda: len(sent) > 5 or not isinstance(task, ScoreTask))
        return perform_here(context, task, tick)

    monkeypatch.setattr(workers.Worker, "perform", dying_once)
    monkeypatch.setattr(WorkerContext, "perform", after_the_other)
    threads, children = torch.get_num_threads(), psutil.Process().children()
    job = tsad.score(model, archive, out=tmp_path, workers=2)
    assert_as(undisturbed, tmp_path, job.events)
    assert "died" in caplog.text
    assert (torch.get_num_threads(), psutil.Process().children()) == (threads, children)


def test_killed_jobs_leave_no_worker_and_are_finished_by_the_next(
    model, model_path, archive, undisturbed, tmp_path
):
    def progress():
        try:
            return {*tmp_path.glob("*.parquet"), *tmp_path.glob(".tsad/unfinished/*/*/[!.]*.npz")}
        except FileNotFoundError:
            return set()

    chance = random.Random(0)
    for count in "121":
        before = progress()
        with start_job(model_path, archive, tmp_path, "--workers", count) as job:
            try:
                until(lambda: len(progress() - before) > 1 or job.poll() is not None)  # noqa: B023
                time.sleep(chance.uniform(0, 0.15))
                helpers = psutil.Process(job.pid).children()
            finally:
                job.kill()
        assert len(helpers) == int(count) - 1
        until(lambda: all(map(has_ended, helpers)))  # noqa: B023
        for result in tmp_path.glob("*.parquet"):
            pd.read_parquet(result)
    job = tsad.score(model, archive, out=tmp_path)
    assert "scored" in set(job.files["status"])
    assert_as(undisturbed, tmp_path, job.events)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_second_job_waits_for_the_first(model, model_path, archive, undisturbed, tmp_path):
    with start_job(model_path, archive, tmp_path) as first:
        until((tmp_path / ".tsad/scratch").exists)
        second = tsad.score(model, archive, out=tmp_path)
    assert first.returncode == 0
    assert set(second.files["status"]) == {"skipped"}
    assert_as(undisturbed, tmp_path, second.events)


@pytest.mark.parametrize(
    ("sizes", "threads", "reading", "count"),
    [
        ([10**5] * 400, 8, {}, 1),
        ([10**5] * 1000, 2, {}, 2),
        ([10**5] * 9000, 64, {}, 4),
        ([10**5] * 1000 + [10**10], 8, {}, 1),
        ([10**5] * 1000, 8, {"continuous": True}, 1),
    ],
)
def test_on_a_cpu_only_many_small_files_get_workers_unasked(monkeypatch, sizes, threads, reading, count):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert workers_for({"a.csv": sizes}, "cpu", **reading) == count


@pytest.mark.parametrize(
    ("files", "device", "cores", "count"),
    [
        ({"a.parquet": [10**8]}, "auto", 16, 1),
        ({"a.parquet": [10**11]}, "auto", 64, 8),
        ({"a.parquet": [10**11]}, "cuda:1", 64, 4),
        ({"a.parquet": [10**11]}, "cuda", 6, 3),
        ({"a.parquet": [10**11]}, "cuda", 1, 1),
        ({"a.csv": [10**11], "b.parquet": [10**9]}, "cuda", 16, 1),
        ({"a.csv": [10**11] * 3}, "cuda", 16, 3),
        ({"a.csv": [10**4] * 5000}, "cuda", 16, 5),
    ],
)
def test_cards_get_as_many_workers_as_have_work(monkeypatch, files, device, cores, count):
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert workers_for(files, device) == count


def workers_for(files, device, **reading):
    inputs = [SimpleNamespace(path=Path(name), size=size) for name, sizes in files.items() for size in sizes]
    return workers.workers_for(inputs, Setup("", ReadOptions.of(**reading), None, device, "auto"))


def test_workers_for_a_folder_of_small_files_start_early_and_are_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    for number in range(500):
        (tmp_path / f"{number}.csv").touch()
    before = len(psutil.Process().children())
    for asked, more in ((None, 1), (1, 0)):
        with processes.head_start(asked, [tmp_path, tmp_path / "missing"]):
            assert len(psutil.Process().children()) == before + more
    assert len(psutil.Process().children()) == before


def test_a_quick_import_leaves_the_collector_on_and_the_users_spin_count_alone():
    script = (
        "import gc, os; from tsad.archive.processes import import_quickly; import_quickly('wave'); "
        "assert gc.isenabled() and gc.get_freeze_count() and os.environ['GOMP_SPINCOUNT'] == '7'"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"GOMP_SPINCOUNT": "7"}, check=True)


def test_workers_take_the_cards_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert workers.devices("auto", 3) == ["cuda:0", "cuda:1", "cuda:0"]
    assert workers.devices("cuda:1", 2) == ["cuda:1", "cuda:1"]
    assert workers.devices("cpu", 2) == ["cpu", "cpu"]


def test_a_cluster_agrees_with_one_process_though_it_loses_a_worker(
    model, archive, undisturbed, tmp_path, small_parts, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    finished, lost = Planner.finished, []

    def losing_a_worker(planner, task, outcome):
        if not lost and isinstance(task, ScoreTask):
            lost.append(next(iter(local.workers.values())).pid)
            psutil.Process(lost[0]).kill()
        return finished(planner, task, outcome)

    monkeypatch.setattr(Planner, "finished", losing_a_worker)
    monkeypatch.chdir(archive.parent)
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
    ) as local:
        job = tsad.score(model, archive.name, out=tmp_path / "out", scheduler=local.scheduler_address)
        with local.get_client() as client:
            assert not any(client.run(lambda: "pytorch_lightning" in __import__("sys").modules).values())
    assert lost
    assert_as(undisturbed, tmp_path / "out", job.events)


def test_an_absent_scheduler_is_a_mistake(cli, model_path, archive, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = cli("score", model_path, archive, "--out", tmp_path, "--scheduler", address)
    assert f"no Dask scheduler answers at {address}" in done.refusal
