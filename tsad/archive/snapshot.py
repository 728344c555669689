"""Telling an input that grew while it was scored from one that was rewritten."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tsad.errors import TsadError
from tsad.io.object_store import ObjectPath

_SAMPLES, _SAMPLE_BYTES = 64, 4096


@dataclass(frozen=True)
class Snapshot:
    """A file as it was before any of it was read."""

    path: Path
    size: int
    modified: int
    checksum: int
    """Of samples from end to end, so that it costs the same at any size."""

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """None for a file that cannot be read, which its reader reports."""
        try:
            facts = path.stat()
            return cls(path, facts.st_size, facts.st_mtime_ns, _checksum(path, facts.st_size))
        except (OSError, TsadError):
            return None

    def is_rewritten(self) -> bool:
        """Whether the file has changed other than by growing. One that was moved away has not."""
        try:
            facts = self.path.stat()
            if facts.st_size <= self.size and (facts.st_size, facts.st_mtime_ns) != (
                self.size,
                self.modified,
            ):
                return True
            return _checksum(self.path, self.size) != self.checksum
        except (OSError, TsadError):
            return False


def _checksum(path: Path, size: int) -> int:
    if isinstance(path, ObjectPath):  # which cannot grow, and whose store keeps a checksum
        return path.stat().st_ctime_ns
    with path.open("rb", buffering=0) as file:
        if size <= _SAMPLES * _SAMPLE_BYTES:
            return zlib.crc32(file.read(size))
        checksum = 0
        for number in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * number // (_SAMPLES - 1))
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
        return checksum
