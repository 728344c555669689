import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.series import HUNG
from tsad.kernels import threads
from tsad.kernels.threads import compiled, in_parallel, pair_of_threads


@pytest.fixture(params=["openmp", "pool"])
def team(request, three_threads, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_openmp_team", lambda: None)


@pytest.mark.parametrize(("count", "grain"), [(0, 1), (2, 0), (7, 3), (1000, 1), (1000, 600)])
def test_ranges_cover_everything_once(team, count, grain):
    ranges = []
    in_parallel(lambda start, stop, found: found.append(range(start, stop)), count, ranges, grain=grain)
    assert sorted(index for part in ranges for index in part) == list(range(count))
    assert min(map(len, ranges)) >= min(grain, count)


def test_all_of_torchs_threads_work_at_once(team):
    meeting, met = threading.Barrier(3, timeout=HUNG), []
    in_parallel(lambda start, stop: met.append(meeting.wait()), 3)
    assert sorted(met) == [0, 1, 2]


def test_a_one_thread_worker_stays_at_one_thread(team):
    torch.set_num_threads(1)
    callers = []
    in_parallel(lambda start, stop: callers.append(threading.get_ident()), 1000)
    assert callers == [threading.get_ident()]


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_reaches_the_caller(team, failure):
    def kernel(start, stop):
        if start:
            raise failure

    with pytest.raises(failure):
        in_parallel(kernel, 100)


def test_a_pair_divides_torchs_threads_and_gives_them_back(three_threads):
    with pair_of_threads() as pair:
        assert pair.submit(torch.get_num_threads).result() == 1
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the batch policy")
def test_only_the_pair_is_scheduled_as_a_batch(three_threads):
    own = os.sched_getscheduler(0)
    with pair_of_threads() as pair:
        theirs = pair.submit(os.sched_getscheduler, 0).result()
    assert (os.sched_getscheduler(0), theirs) == (own, os.SCHED_BATCH if own == os.SCHED_OTHER else own)


def test_one_thread_makes_no_pair(three_threads):
    torch.set_num_threads(1)
    with pair_of_threads() as pair:
        assert pair is None


def test_a_kernel_compiles_where_it_cannot_be_cached():
    assert compiled("i8(i8)")(eval("lambda x: x + 1"))(1) == 2


def test_the_pause_to_compile_is_told_once(caplog):
    threads._tell_of_compiling.cache_clear()
    with caplog.at_level("INFO", "tsad"):
        for _ in range(2):
            assert threads.compiled("i8(i8)")(eval("lambda number: number + 1"))(1) == 2  # no file, no cache
    assert ["compiling" in message for message in caplog.messages] == [True]
