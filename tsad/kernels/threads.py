"""Compiling CPU kernels, and running them on as many threads as torch uses."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch


def compiled(signature: str | None = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached on disk wherever Numba finds a folder it may write to.

    Numba renews a cache only when the function's own file changes. After editing a file of helpers,
    delete the `__pycache__` folder.
    """
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return numba.njit(signature, cache=True, **settings)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
            return numba.njit(signature, **settings)(function)

    return decorate


def in_parallel(kernel: Callable[..., object], count: int, *arguments: Any, grain: int = 1) -> None:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `range(count)` once.

    The kernel must release the GIL and give the same results however the range is cut. No range is
    shorter than `grain`, which should be about 0.2 ms of work.
    """
    threads = min(torch.get_num_threads(), count // max(grain, 1))
    if threads <= 1:
        kernel(0, count, *arguments)
        return
    cuts = [count * part // threads for part in range(threads + 1)]
    others = [_pool().submit(kernel, cuts[part], cuts[part + 1], *arguments) for part in range(1, threads)]
    kernel(0, cuts[1], *arguments)
    for other in others:
        other.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "tsad-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
