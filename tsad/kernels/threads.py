"""Compiling CPU kernels, and running them on as many threads as torch uses."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch

from tsad.errors import log

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def compiled(
    signature: str | list[str] | None = None, *, allocates: bool = True, **options: Any
) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached on disk wherever Numba finds a folder it may write to.

    Unless a kernel `allocates`, Numba need not count references, which takes a lock for each slice.
    Numba renews a cache only when the function's own file changes. After editing a file of helpers,
    delete the `__pycache__` folder.
    """
    import numba
    from numba.core import event

    class Notice(event.Listener):
        def on_start(self, _: object) -> None:
            _tell_of_compiling()

        def on_end(self, _: object) -> None:
            """Numba asks for this."""

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        settings |= {} if allocates else {"_nrt": False}
        with event.install_listener("numba:compile", Notice()):
            try:
                return numba.njit(signature, cache=True, **settings)(function)
            except RuntimeError as error:
                if "cannot cache" not in str(error):
                    raise
                return numba.njit(signature, **settings)(function)

    return decorate


@cache
def _tell_of_compiling() -> None:
    log.info("compiling the kernels for this CPU, which takes some seconds; later runs skip this")


def in_parallel(kernel: Callable[..., object], count: int, *arguments: Any, grain: int = 1) -> None:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `range(count)` once.

    The kernel must release the GIL and give the same results however the range is cut. No range is
    shorter than `grain`, which should be about 0.2 ms of work.
    """
    grains = count // max(grain, 1)
    threads = min(torch.get_num_threads(), grains)
    if threads <= 1:
        kernel(0, count, *arguments)
        return
    pieces = threads * min(1 + grains // (8 * threads), 4)
    waiting, failures = iter(range(pieces)), list[BaseException]()

    def drain(_: object = None) -> None:
        try:
            for piece in waiting:
                if not failures:
                    kernel(count * piece // pieces, count * (piece + 1) // pieces, *arguments)
        except BaseException as failure:  # it cannot pass through OpenMP, and may be a Ctrl-C
            failures.append(failure)

    if (on_team := _openmp_team()) is not None:
        on_team(_Task(drain), None, torch.get_num_threads(), 0)  # a smaller team would end threads
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(drain)
            drain()
    if failures:
        raise failures[0]


@contextmanager
def pair_of_threads(card: torch.device | None = None) -> Iterator[Executor | None]:
    """Two threads that divide torch's between them, for tasks of many short operations. None on one core.

    Threads that share an operation wait for one another at its end, and so for any that was displaced.
    On a `card` each has a stream of its own, so that one's copies overlap with the other's kernels.
    """
    if (threads := torch.get_num_threads()) < 2:
        yield None
        return
    if card is not None:  # their streams do not wait for what this thread has begun
        torch.cuda.synchronize(card)
    streams = [] if card is None else [*_streams_of(card)]
    pair = ThreadPoolExecutor(2, "tsad-score", _join_pair, (threads // 2, streams))
    try:
        yield pair
    finally:
        pair.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the latest number is that of any thread that starts later


@cache
def _streams_of(card: torch.device) -> tuple[torch.cuda.Stream, ...]:
    """Always the same two, since torch keeps the memory that each stream has freed for that stream alone."""
    return torch.cuda.Stream(card), torch.cuda.Stream(card)


def _join_pair(threads: int, streams: list[torch.cuda.Stream]) -> None:
    """Under Linux's batch policy, this thread does not displace every thread that lets go of the GIL."""
    torch.set_num_threads(threads)
    if streams:
        torch.cuda.set_stream(streams.pop())
    with suppress(OSError):
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@cache
def _openmp_team() -> Any:
    """The function that runs a task on each of torch's own threads, if its OpenMP library exports one.

    Those threads spin for milliseconds after every torch operation, so a second pool would only get the
    cores once a typical call is over. `prange` shares them on some installations only, and on others is not
    safe to call from two Python threads.
    """
    try:
        on_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    on_team.argtypes, on_team.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return on_team
