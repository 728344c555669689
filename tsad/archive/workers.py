"""Running tasks on this machine: in this process, and in as many others as were asked for."""

import os
import pickle
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import IO, Any

import pyarrow as pa
import torch

from tsad.archive import processes
from tsad.archive.cards import CardFailed, devices, feeders
from tsad.archive.messages import LogBuffer, Setup, TaskOutcome, Tick
from tsad.archive.naming import Input
from tsad.archive.worker_context import Task, WorkerContext
from tsad.errors import TsadError, log, on_command_line
from tsad.kernels.engine import select_engine, usable_cards
from tsad.model.fitted import FittedModel

Finished = Callable[[Task, TaskOutcome], Iterable[Task]]
"""Takes in a task's outcome, and returns the tasks that follow from it."""

_GONE = (EOFError, OSError, ValueError, pickle.UnpicklingError)


def run_here(
    tasks: Iterable[Task], finished: Finished, tick: Tick, setup: Setup, fitted: FittedModel, workers: int
) -> None:
    """Carry out tasks and all that follow from them. This process is one of the `workers`."""
    agenda = _Agenda(tasks, finished)
    own, *others = (replace(setup, device=device) for device in devices(setup.device, workers))
    threads = max(1, torch.get_num_threads() // workers)
    helpers = [Worker(each, threads) for each in others]
    drivers = [threading.Thread(target=_drive, args=(each, agenda, tick), daemon=True) for each in helpers]
    try:
        for driver in drivers:
            driver.start()
        with _limited_to(threads) if helpers else nullcontext():
            context = WorkerContext(own, fitted)
            agenda.work_off(lambda task: context.perform(task, tick))
        if agenda.card_failure is not None:  # it may have been this process's, and the others go on
            for driver in drivers:
                driver.join()
    finally:
        agenda.stop()
        for helper, driver in zip(helpers, drivers, strict=True):
            helper.dismiss()
            driver.join()
    if agenda.error is not None:
        raise agenda.error
    if agenda.card_failure is not None and agenda.waiting:
        raise agenda.card_failure.with_no_worker_left()


def workers_for(inputs: Sequence[Input], setup: Setup) -> int:
    """How many processes score these files, where the user did not say."""
    if setup.options.continuous:
        return 1
    device, cores = select_engine(setup.device).device, torch.get_num_threads()
    if device.type == "cuda":
        return feeders(inputs, usable_cards() if device.index is None else 1, cores)
    return processes.suited_to([file.size for file in inputs], cores)


class Worker:
    """Another process, which is started anew if it dies."""

    def __init__(self, setup: Setup, threads: int) -> None:
        self._setup, self._threads = setup, threads
        self._process: Any = None
        self._lock = threading.Lock()
        self.dismissed = False

    def start(self) -> bool:
        """Whether it came up."""
        with self._lock:
            self._end()
            if self.dismissed:
                return False
            self._process = processes.start(self._threads)
        try:
            _send((self._setup, self._threads), self._process.stdin)
            return bool(pickle.load(self._process.stdout))
        except _GONE:
            return False

    def perform(self, task: Task, tick: Tick) -> TaskOutcome | None:
        """None if the process died."""
        try:
            _send(task, self._process.stdin)
            while not isinstance(message := pickle.load(self._process.stdout), TaskOutcome):
                tick(*message)
        except _GONE:
            return None
        return message

    def dismiss(self) -> None:
        with self._lock:
            self.dismissed = True
            self._end()

    def _end(self) -> None:
        if self._process is not None:
            processes.end(self._process)


@on_command_line()
def serve() -> None:
    """A worker process's whole life. Its messages go home as written, to be worded there."""
    home = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not garble the messages
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                inbox.put(pickle.load(parent))
        finally:
            os._exit(0)

    def send(message: object) -> None:
        try:
            _send(message, home)
        except BrokenPipeError:
            os._exit(0)

    parent = os.fdopen(os.dup(0), "rb")
    threading.Thread(target=listen, daemon=True).start()
    setup, threads = inbox.get()
    log_buffer, context = LogBuffer(), WorkerContext(setup)
    if context.engine.preferred == "numba":  # now, while a large file is outlined and there is nothing to do
        processes.import_quickly("tsad.kernels.cpu.nearest")
    send(True)
    with _limited_to(threads):
        while True:
            send(log_buffer.packed(context.perform(inbox.get(), lambda *progress: send(progress))))


class _Agenda:
    """The tasks that wait. Those that follow from another go first, so that files get finished."""

    def __init__(self, tasks: Iterable[Task], finished: Finished) -> None:
        self.error: BaseException | None = None
        self.card_failure: CardFailed | None = None
        self.waiting, self._finished = deque(tasks), finished
        self._running, self._stopped = 0, False
        self._changed = threading.Condition()

    def work_off(self, perform: Callable[[Task], TaskOutcome | None]) -> None:
        """Take tasks until none is left, or until `perform` gives one back undone or loses its card."""
        while (task := self._take()) is not None:
            outcome = perform(task)
            if outcome is not None and isinstance(outcome.error, CardFailed):
                log.warning(f"{outcome.error}; its worker is retired, and its task is left to the others")
                self.card_failure, outcome = outcome.error, None
            with self._changed:
                if not self._stopped:
                    following = [task] if outcome is None else list(self._finished(task, outcome))
                    self.waiting.extendleft(reversed(following))
                self._running -= 1
                self._changed.notify_all()
            if outcome is None:
                return

    def stop(self, error: BaseException | None = None) -> None:
        with self._changed:
            self._stopped, self.error = True, self.error or error
            self._changed.notify_all()

    def _take(self) -> Task | None:
        with self._changed:
            self._changed.wait_for(lambda: self._stopped or self.waiting or not self._running)
            if self._stopped or not self.waiting:
                return None
            self._running += 1
            return self.waiting.popleft()


def _drive(worker: Worker, agenda: _Agenda, tick: Tick) -> None:
    """Keep a worker busy. A task that kills it twice fails, lest it kill this process too."""

    def started() -> bool:
        if not (is_up := worker.start()) and not worker.dismissed:
            log.warning("a worker process could not start; the others do its share")
        return is_up

    def perform(task: Task) -> TaskOutcome | None:
        for _ in range(2):
            if (outcome := worker.perform(task, tick)) is not None or not started():
                return outcome
            log.warning("a worker process died, and was started again")
        return TaskOutcome(error=TsadError("two workers died on it; if memory ran out, lower --workers"))

    try:
        if started():
            agenda.work_off(perform)
            worker.dismiss()
    except BaseException as error:
        agenda.stop(error)


@contextmanager
def _limited_to(threads: int) -> Iterator[None]:
    before = torch.get_num_threads(), pa.cpu_count()
    torch.set_num_threads(threads)
    pa.set_cpu_count(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        pa.set_cpu_count(before[1])


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
