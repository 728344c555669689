"""Running tasks on a Dask cluster whose machines see the job's files under the same paths."""

import pickle
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

from tsad.archive.workbench import Courier, Outcome, Setup, Task, Tick, Workbench
from tsad.archive.workers import Finished, devices
from tsad.errors import TsadError, log

CONNECT_SECONDS = 15
_MOST_SUBMITTED = 512
_TICK_SECONDS = 1.0
_threads = threading.local()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise TsadError("--scheduler needs Dask; install it with: pip install 'tspme-ad[cluster]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise TsadError(
            f"no Dask scheduler answers at {address}; give the address that `dask scheduler` prints"
        ) from None
    with client:
        yield client


def run_on_cluster(tasks: Iterable[Task], finished: Finished, tick: Tick, setup: Setup, client: Any) -> None:
    """Carry out tasks and all that follow from them. Dask gives a lost worker's tasks to the others."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        log.info("The cluster has no workers yet; waiting for one")
    job, sent_setup = f"tsad-{secrets.token_hex(8)}", pickle.dumps(setup)
    client.subscribe_topic(job, lambda event: tick(*event[1]))
    waiting, submitted = deque(tasks), dict[Any, Task]()
    results = as_completed(loop=client.loop)
    while waiting or submitted:
        while waiting and len(submitted) < _MOST_SUBMITTED:
            task = waiting.popleft()
            future = client.submit(_perform, _version(), job, sent_setup, pickle.dumps(task), pure=False)
            submitted[future] = task
            results.add(future)
        future = next(results)
        try:
            outcome = pickle.loads(future.result())
        except KilledWorker:
            outcome = Outcome(error=TsadError("several workers died on it; give them more memory"))
        except TsadError:
            raise
        except Exception as error:
            raise TsadError(
                f"the cluster failed ({type(error).__name__}: {error}); "
                "check that it runs and has this tsad, then give the same command to go on"
            ) from error
        waiting.extendleft(reversed(list(finished(submitted.pop(future), outcome))))


def _perform(version: str, job: str, setup: bytes, task: bytes) -> bytes:
    """Runs on a worker. What it is sent stays packed until its version is known to be the same."""
    from distributed import get_worker

    if version != _version():
        raise TsadError(f"a worker has tsad {_version()} and this machine {version}; install the same")
    if getattr(_threads, "job", None) != job:
        _threads.bench, _threads.job = _workbench(pickle.loads(setup)), job
    unsent, sent_at = [0, 0.0], time.monotonic()

    def tick(rows: int, size: float, now: bool = False) -> None:
        nonlocal unsent, sent_at
        unsent = [unsent[0] + rows, unsent[1] + size]
        if now or time.monotonic() - sent_at > _TICK_SECONDS:
            get_worker().log_event(job, unsent)
            unsent, sent_at = [0, 0.0], time.monotonic()

    courier = _courier()
    outcome = _threads.bench.perform(pickle.loads(task), tick)
    tick(0, 0, now=True)
    return pickle.dumps(courier.packed(outcome))


def _workbench(setup: Setup) -> Workbench:
    if not setup.model.is_file():
        raise TsadError(
            f"a worker cannot see {setup.model.parent}; "
            "every machine must have the inputs and the output under the same paths"
        )
    return Workbench(replace(setup, device=devices(setup.device, 1)[0]))


@cache
def _version() -> str:
    return metadata.version("tspme-ad")


@cache
def _courier() -> Courier:
    return Courier()
