"""Letting the C library keep the memory that one pass frees for the next."""

import ctypes
import os
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MOST_ARENAS = -1, -3, -8
_LARGEST_KEPT = 32 << 20


@cache
def reuse_freed_memory() -> None:
    """Gives glibc the highest thresholds that it would ever choose by itself.

    Under lower ones, such as the `MALLOC_TRIM_THRESHOLD_` that Dask sets, each tensor costs fresh pages.
    The command line also asks for one heap, which glibc reads only at a process's start. In heaps of their
    own, what one thread frees is of no use to the others; but a user's threads must not queue for one.
    """
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, _LARGEST_KEPT)
        set_option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
        if os.environ.get("MALLOC_ARENA_MAX") == "1":
            set_option(_MOST_ARENAS, 1)
