"""What scoring asks of the C library, which serves the whole of a user's process."""

from unittest import mock

import pytest

from tsad.kernels import allocator


@pytest.mark.parametrize("asked", ["", "4", "1"])
def test_threads_keep_their_own_heaps_unless_one_is_asked_for(monkeypatch, asked):
    monkeypatch.setenv("MALLOC_ARENA_MAX", asked)
    monkeypatch.setattr(allocator, "ctypes", ctypes := mock.Mock())
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc", "2.36"))
    allocator.reuse_freed_memory.__wrapped__()
    assert (mock.call(-8, 1) in ctypes.CDLL().mallopt.mock_calls) == (asked == "1")
