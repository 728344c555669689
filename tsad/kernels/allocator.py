"""Letting the C library keep the memory that one pass frees for the next."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MOST_ARENAS = -1, -3, -8
_LARGEST_KEPT = 32 << 20


@cache
def reuse_freed_memory() -> None:
    """Gives glibc the highest thresholds that it would ever choose by itself.

    Under lower ones, such as the `MALLOC_TRIM_THRESHOLD_` that Dask sets, each tensor costs fresh pages.
    New threads also share one heap, since in heaps of their own what one frees is of no use to the others.
    """
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, _LARGEST_KEPT)
        set_option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
        set_option(_MOST_ARENAS, 1)
