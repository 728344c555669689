"""Reading and writing go on while a batch is scored."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, faulty, write
from tests.series import HUNG
from tsad.archive import tasks, worker_context
from tsad.io.overlap import behind, mapped_on
from tsad.io.results.writer import ResultWriter
from tsad.model.fitted import FittedModel


def test_a_pass_overlaps_with_reading_and_with_writing(model, tmp_path, monkeypatch):
    """Neither a later chunk is read nor the first result written until the second pass has begun."""
    scoring, read, written, passes = threading.Event(), threading.Event(), threading.Event(), []

    def pieces(*arguments, original=tasks.named_chunks):
        for number, piece in enumerate(original(*arguments)):
            if number == 3:
                assert scoring.wait(HUNG)
                read.set()
            yield piece

    def writing(writer, scored, original=ResultWriter.write):
        assert scoring.wait(HUNG)
        original(writer, scored)
        written.set()

    def score(*arguments, original=FittedModel.score):
        passes.append(original(*arguments))
        if len(passes) == 2:
            scoring.set()
            assert read.wait(HUNG)
            assert written.wait(HUNG)
        return passes[-1]

    monkeypatch.setattr(tasks, "named_chunks", pieces)
    monkeypatch.setattr(ResultWriter, "write", writing)
    monkeypatch.setattr(FittedModel, "score", score)
    data = write(faulty(9000)[:6000].drop(columns="time"), tmp_path / "long.parquet")
    tsad.score(model, data, out=tmp_path / "scores.parquet", chunk_rows=1000)
    assert read.is_set()


@pytest.mark.parametrize("files", [1, 12])
def test_two_passes_at_once_change_no_score(model, tmp_path, monkeypatch, files):
    threads = set()

    def scored(*arguments, original=FittedModel._scored):
        threads.add(threading.current_thread().name.split("_")[0])
        return original(*arguments)

    paths = [write(faulty(24_000 // files, seed), tmp_path / f"{seed}.parquet") for seed in range(files)]
    with monkeypatch.context() as patch:
        patch.setattr(worker_context, "pair_of_threads", lambda card: ThreadPoolExecutor(2, "pair"))
        patch.setattr(FittedModel, "_scored", scored)
        job = tsad.score(model, paths, out=tmp_path / "out", chunk_rows=8000, workers=1, device="cpu")
    assert threads == {"pair"}
    for path, result in zip(paths, job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), model.score(path))


def test_the_threads_of_a_machine_with_many_cores_change_no_result(model, tmp_path, monkeypatch):
    def start(context, *arguments, original=worker_context.WorkerContext.__init__):
        original(context, *arguments)
        context.spare_threads = 3

    def part(*arguments, original=worker_context.WorkerContext.part):
        threads.add(threading.current_thread())
        return original(*arguments)

    path, threads = write(faulty(24_000), tmp_path / "long.parquet"), set()
    plain = tsad.score(model, path, out=tmp_path / "plain.parquet", chunk_rows=2000, workers=1)
    monkeypatch.setattr("pyarrow.cpu_count", lambda: 8)
    monkeypatch.setattr(worker_context.WorkerContext, "__init__", start)
    monkeypatch.setattr(worker_context.WorkerContext, "part", part)
    job = tsad.score(model, path, out=tmp_path / "scores.parquet", chunk_rows=2000, workers=1)
    assert threads - {threading.current_thread()}
    assert len(job.events)
    pd.testing.assert_frame_equal(job.events, plain.events)
    assert_same_scores(*(pd.read_parquet(tmp_path / name) for name in ("scores.parquet", "plain.parquet")))


def test_nothing_is_written_after_a_failure():
    done = []

    def hand_over_all():
        with behind(lambda number: done.append(6 // number)) as hand_over:
            for number in 1, 2, 0, 3:
                hand_over(number)

    with pytest.raises(ZeroDivisionError):
        hand_over_all()
    assert done == [6, 3]


@pytest.mark.parametrize("threads", [0, 1, 3])
def test_threads_that_share_a_map_keep_its_order_and_take_few_items_early(threads):
    taken = []
    for number, square in enumerate(mapped_on(threads, lambda x: x * x, map(taken_by(taken), range(50)))):
        assert square == number**2
        assert len(taken) <= number + 2 * threads + 1
    assert len(taken) == 50
    with pytest.raises(ZeroDivisionError):
        list(mapped_on(threads, lambda x: 1 / x, [2, 1, 0, 1]))


def taken_by(taken):
    return lambda item: taken.append(item) or item
