"""Keeping a GPU from trading float32 digits for speed while it scores."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

_lock = threading.Lock()
_users = 0
_undo: list[tuple[Any, str, Any]] = []


def full_precision_on(device: torch.device) -> AbstractContextManager[None]:
    return full_precision() if device.type == "cuda" else nullcontext()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 off, whose errors near 1e-3 would change scores.

    The switches are global, so they are restored when the last thread leaves.
    """
    global _users
    with _lock:
        if not _users:
            for owner, name, off, on in _switches_that_are_on():
                setattr(owner, name, off)
                _undo.append((owner, name, on))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _undo and not _users:
                setattr(*_undo.pop())


def _switches_that_are_on() -> Iterator[tuple[Any, str, Any, Any]]:
    """Torch 2.9 added `fp32_precision`. Once that has been set, reading `allow_tf32` can raise."""
    cudnn: Any = torch.backends.cudnn
    matmul: Any = torch.backends.cuda.matmul
    recent = hasattr(getattr(cudnn, "rnn", None), "fp32_precision")
    for layers in (cudnn.rnn, cudnn.conv) if recent else ():
        if layers.fp32_precision == "tf32":
            yield layers, "fp32_precision", "ieee", "tf32"
    if not recent and cudnn.allow_tf32:
        yield cudnn, "allow_tf32", False, True
    if matmul.fp32_precision == "tf32" if recent else matmul.allow_tf32:
        yield matmul, "allow_tf32", False, True
