"""A stream's saved state: JSON whose arrays lie beside it in one safetensors file."""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from tsad.errors import TsadError, writing
from tsad.io.output import atomic
from tsad.persistence.container import FORMAT, STATE, Parts, read_parts
from tsad.persistence.migrations import stream_states

_WAIT_SECONDS = 0.5


class StateFile:
    """One stream's hold on a state, which no two may go on from.

    A stream in Python is never closed, and so cannot keep the lock between calls. It finds out at its next
    call whether another has saved meanwhile.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        real = Path(os.path.realpath(path))
        self._lock = FileLock(real.with_name(f".{real.name[:200]}.lock"), thread_local=False)
        self._content: bytes | None = None
        """A digest of the file as this stream last read or wrote it."""

    def load(self) -> dict[str, Any] | None:
        """None if there is nothing to go on from."""
        with self._locked():
            self._content = self._on_disk()
            if self._content is None and self.path.exists():
                raise TsadError(
                    f"{self.path} is empty, so whatever a stream saved there is gone; "
                    "restore it from a backup, or remove it to start afresh"
                )
            return None if self._content is None else _load(self.path)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other streams out, having checked that none has been here."""
        with self._locked():
            if self._on_disk() not in (None, self._content):  # one that was lost is written anew
                raise TsadError(
                    f"{self.path}: another stream has saved to it since this one did; "
                    "give each its own --state, or start this one again"
                )
            yield

    def save(self, state: dict[str, Any]) -> None:
        """Call this while the file is held."""
        content = _packed(state)
        with atomic(self.path) as temporary:
            temporary.write_bytes(content)
        self._content = hashlib.sha256(content).digest()
        if os.name == "posix":  # or a power cut could undo the renaming
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _on_disk(self) -> bytes | None:
        content = self.path.read_bytes() if self.path.exists() else b""
        return hashlib.sha256(content).digest() if content else None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with writing(self.path):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._lock.acquire(timeout=_WAIT_SECONDS)
        except Timeout:
            raise TsadError(
                f"another stream is using {self.path}; stop it, or give another --state"
            ) from None
        try:
            yield
        finally:
            self._lock.release()


def _packed(state: dict[str, Any]) -> bytes:
    """A fleet has thousands of small arrays, and a tensor for each would take longer than scoring."""
    cells = bytearray()

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        cells.extend(value.tobytes())
        return {"$cells": [value.dtype.str, value.shape, len(cells) - value.nbytes]}

    text = json.dumps(state, default=set_aside, check_circular=False)
    return Parts(FORMAT, text, {"cells": torch.from_numpy(np.frombuffer(cells, np.uint8))}, STATE).packed()


def _load(path: Path) -> dict[str, Any]:
    def put_back(value: dict[str, Any]) -> Any:
        if "$cells" not in value:
            return stream_states.array_or_same(value, parts.tensors)
        kind, shape, start = value["$cells"]
        return (
            np.frombuffer(parts.tensors["cells"].numpy(), kind, math.prod(shape), start).reshape(shape).copy()
        )

    parts = read_parts(path, STATE)
    return stream_states.upgraded(dict(json.loads(parts.description, object_hook=put_back)), parts.format)
