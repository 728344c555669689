"""Cards that fail, and workers that share them. The cards and their errors are made up."""

import threading
from unittest import mock

import pytest
import torch

import tsad
from tests.archive.recordings import faulty, write
from tests.series import HUNG
from tsad.archive import cards, workers
from tsad.archive.tasks import ScoreTask
from tsad.archive.worker_context import WorkerContext
from tsad.errors import log
from tsad.model.fitted import FittedModel
from tsad.scoring.passes import CardFull

FATAL = RuntimeError("CUDA error: an illegal memory access was encountered\nCUDA kernel errors might be...")


@pytest.fixture
def archive(tmp_path):
    for number in range(5):
        write(faulty(300, number), tmp_path / f"in/{number}.csv")
    return tmp_path / "in"


@pytest.fixture
def break_card(monkeypatch):
    """Fails every task of the worker that `is_broken`, and holds the others back until it has had one."""
    run, failed, has_failed = ScoreTask.run, [], threading.Event()

    def arrange(is_broken):
        def running(*arguments):
            if is_broken():
                failed.append(arguments[0])
                has_failed.set()
                raise FATAL
            assert has_failed.wait(HUNG)
            return run(*arguments)

        monkeypatch.setattr(ScoreTask, "run", running)
        return failed

    return arrange


class ThreadWorker(workers.Worker):
    def start(self):
        return True

    def perform(self, task, tick):
        return WorkerContext(self._setup).perform(task, tick)


@pytest.mark.parametrize("is_own", [False, True])
def test_a_worker_whose_card_fails_leaves_its_task_to_the_other(
    model, archive, tmp_path, monkeypatch, break_card, caplog, is_own
):
    monkeypatch.setattr(workers, "Worker", ThreadWorker)
    failed = break_card(lambda: (threading.current_thread() is threading.main_thread()) == is_own)
    job = tsad.score(model, archive, out=tmp_path / "out", workers=2)
    assert (len(failed), job.files["status"].tolist()) == (1, ["scored"] * 5)
    assert "illegal memory access" in caplog.text


def test_the_job_stops_when_its_last_card_fails(model, archive, tmp_path):
    with (
        mock.patch.object(FittedModel, "_scored", side_effect=FATAL) as passes,
        pytest.raises(tsad.TsadError, match="no worker is left"),
    ):
        tsad.score(model, archive, out=tmp_path / "out")
    assert passes.call_count == 1


def test_a_cluster_retires_a_worker_whose_card_fails(
    model, archive, tmp_path, break_card, monkeypatch, caplog
):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(log, "handlers", [])  # the workers are threads here, and would leave theirs
    caplog.set_level("INFO", log.name)
    failed = break_card(lambda: distributed.get_worker().name == 0)
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
    ) as local:
        job = tsad.score(model, archive, out=tmp_path / "out", scheduler=local.scheduler_address)
        assert [each.name for each in local.scheduler.workers.values()] == [1]
    assert failed
    assert job.files["status"].tolist() == ["scored"] * 5


@pytest.mark.parametrize(
    ("error", "is_fatal"),
    [
        (RuntimeError("cudaErrorECCUncorrectable: uncorrectable ECC error encountered"), True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), True),
        (RuntimeError("CUDA error: out of memory"), True),
        (CardFull("cuda:0 is out of memory even for 64 rows at once"), True),
        (RuntimeError("DefaultCPUAllocator: not enough memory"), False),
        (RuntimeError("shapes cannot be multiplied"), False),
        (tsad.TsadError("no column 'CUDA error count'"), False),
    ],
)
def test_only_a_lasting_error_or_a_lack_of_room_is_the_cards(error, is_fatal):
    assert (cards.card_failure(error, "cuda:0") is not None) == is_fatal


def test_the_workers_of_each_machine_take_its_cards_in_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [cards.claim_device("auto", tmp_path) for _ in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    monkeypatch.setattr(cards.socket, "gethostname", lambda: "another")
    assert cards.claim_device("cuda", tmp_path) == "cuda:0"
    assert cards.claim_device("cuda:0", tmp_path) == "cuda:0"
