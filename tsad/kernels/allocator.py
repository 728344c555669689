"""Letting the C library keep the memory that one pass frees for the next."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_KEPT = 32 << 20


@cache
def reuse_freed_memory() -> None:
    """Gives glibc the highest thresholds that it would ever choose by itself.

    Under lower ones, such as the `MALLOC_TRIM_THRESHOLD_` that Dask sets, each tensor costs fresh pages.
    """
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, _LARGEST_KEPT)
        set_option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
