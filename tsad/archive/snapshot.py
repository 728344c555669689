"""Telling an input that grew while it was scored from one that was rewritten."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from tsad.errors import TsadError
from tsad.io.object_store import ObjectPath

_SAMPLES, _SAMPLE_BYTES = 64, 4096


class Stamp(NamedTuple):
    """It changes whenever the file does, even if its time of modification is set back."""

    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, path: Path) -> Self:
        facts = path.stat()
        return cls(facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)


def has_changed(stamps: Mapping[Path, Stamp]) -> bool:
    """Whether any of the files has. One that was moved away has not."""
    for path, stamp in stamps.items():
        with suppress(OSError, TsadError):
            if Stamp.of(path) != stamp:
                return True
    return False


def as_listed(stamps: Mapping[Path, Stamp]) -> set[Path]:
    """The files that bear their stamps now. A stamp returns if a link or an object is rolled back."""
    found = set()
    for path, stamp in stamps.items():
        with suppress(OSError, TsadError):
            if Stamp.of(path) == stamp:
                found.add(path)
    return found


@dataclass(frozen=True)
class Snapshot:
    """A file as it was before any of it was read."""

    path: Path
    stamp: Stamp
    checksum: int
    """Of samples from end to end, so that it costs the same at any size."""

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """None for a file that cannot be read, which its reader reports."""
        try:
            stamp = Stamp.of(path)
            return cls(path, stamp, _checksum(path, stamp.size))
        except (OSError, TsadError):
            return None

    def is_rewritten(self) -> bool:
        """Whether the file has changed other than by growing. One that was moved away has not."""
        try:
            then, now = self.stamp, Stamp.of(self.path)
            if now.size < then.size or (now.size == then.size and now.modified != then.modified):
                return True
            return _checksum(self.path, then.size) != self.checksum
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
