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

from tsad.archive.cards import CardFailed, claim_device
from tsad.archive.messages import LogBuffer, Setup, TaskOutcome, Tick
from tsad.archive.worker_context import Task, WorkerContext
from tsad.archive.workers import Finished
from tsad.errors import TsadError, log, on_command_line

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
    retired: set[str] = set()
    results = as_completed(loop=client.loop)
    while waiting or submitted:
        while waiting and len(submitted) < _MOST_SUBMITTED:
            task = waiting.popleft()
            future = client.submit(_perform, _version(), job, sent_setup, pickle.dumps(task), pure=False)
            submitted[future] = task
            results.add(future)
        future = next(results)
        try:
            worker, outcome = pickle.loads(future.result())
        except KilledWorker:
            outcome = TaskOutcome(error=TsadError("several workers died on it; give them more memory"))
        except TsadError:
            raise
        except Exception as error:
            raise TsadError(
                f"the cluster failed ({type(error).__name__}: {error}); "
                "check that it runs and has this tsad, then give the same command to go on"
            ) from error
        task = submitted.pop(future)
        if isinstance(outcome.error, CardFailed):
            _retire(worker, outcome.error, retired, client)
            waiting.appendleft(task)
        else:
            waiting.extendleft(reversed(list(finished(task, outcome))))


def _retire(worker: str, failure: CardFailed, retired: set[str], client: Any) -> None:
    """Close a worker whose card has failed. Several tasks may have met that before the first came back."""
    if worker not in retired:
        log.warning(f"{failure}; its worker {worker} is retired, and its task is left to the others")
        retired.add(worker)
    if not set(client.nthreads()) - retired:
        raise failure.with_no_worker_left()
    client.retire_workers([worker], close_workers=True)


@on_command_line()  # messages go home as written, to be worded there
def _perform(version: str, job: str, setup: bytes, task: bytes) -> bytes:
    """Runs on a worker. What it is sent stays packed until its version is known to be the same."""
    from distributed import get_worker

    if version != _version():
        raise TsadError(f"a worker has tsad {_version()} and this machine {version}; install the same")
    if getattr(_threads, "job", None) != job:
        _threads.context, _threads.job = _worker_context(pickle.loads(setup)), job
    unsent, sent_at = [0, 0.0], time.monotonic()

    def tick(rows: int, size: float, now: bool = False) -> None:
        nonlocal unsent, sent_at
        unsent = [unsent[0] + rows, unsent[1] + size]
        if now or time.monotonic() - sent_at > _TICK_SECONDS:
            get_worker().log_event(job, unsent)
            unsent, sent_at = [0, 0.0], time.monotonic()

    log_buffer = _log_buffer()
    outcome = _threads.context.perform(pickle.loads(task), tick)
    tick(0, 0, now=True)
    return pickle.dumps((get_worker().address, log_buffer.packed(outcome)))


def _worker_context(setup: Setup) -> WorkerContext:
    if not setup.model.is_file():
        raise TsadError(
            f"a worker cannot see {setup.model.parent}; "
            "every machine must have the inputs and the output under the same paths"
        )
    return WorkerContext(replace(setup, device=claim_device(setup.device, setup.model.parent)))


@cache
def _version() -> str:
    return metadata.version("tspme-ad")


@cache
def _log_buffer() -> LogBuffer:
    return LogBuffer()
