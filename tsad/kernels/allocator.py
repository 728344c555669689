"""Letting the C library keep the memory that one pass frees for the next."""

import ctypes
import os
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_KEPT = 32 << 20


@cache
def reuse_freed_memory() -> None:
    """Gives glibc the thresholds that it would grow into by itself, had the environment not fixed them.

    Dask sets `MALLOC_TRIM_THRESHOLD_` for every worker, and each tensor then costs fresh pages of zeros.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, _LARGEST_KEPT)
        set_option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
