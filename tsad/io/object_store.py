"""Objects in an S3 store, as paths that can be read."""

import errno
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tsad.errors import TsadError

if TYPE_CHECKING:
    _SystemPath = Path
else:
    _SystemPath = type(Path())  # before Python 3.12, Path itself cannot be subclassed

_READ_AHEAD_BYTES = 1 << 20
"""Each read is a request, so none should be small."""
_SCHEME = "s3:"
_REMEDIES = {
    "NO_SUCH_BUCKET": "no such bucket; check its name, and AWS_ENDPOINT_URL",
    "configured region|HTTP status 301": "the bucket is in another region; set AWS_REGION to it",
    "ACCESS_DENIED|ACCESS_KEY|SIGNATURE|Token|status 40[13]": (
        "the store denies access; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
        "or AWS_PROFILE, and what they may read"
    ),
    "NETWORK_CONNECTION": "the store cannot be reached; check AWS_ENDPOINT_URL and the network",
}


class ObjectPath(_SystemPath):
    """`s3://bucket/key`. Each process that it is sent to makes its own connection."""

    _object: Any = None
    """As Arrow opened it for the latest `stat`, which saves each reader a request for its size."""

    def __str__(self) -> str:
        return f"{_SCHEME}//{self._key}" if self.parts[:1] == (_SCHEME,) else super().__str__()

    @property
    def _key(self) -> str:
        return "/".join(self.parts[1:])

    def absolute(self) -> Self:
        return self

    def exists(self, **_: Any) -> bool:
        return self._kind() != "NotFound"

    def is_dir(self, **_: Any) -> bool:
        return self._kind() == "Directory"

    def is_file(self, **_: Any) -> bool:
        return self._kind() == "File"

    def stat(self, **_: Any) -> os.stat_result:
        """A store's times are whole seconds, so `st_ctime_ns` stands for the ETag, which shows any change."""
        with self._store() as store:
            self._object = store.open_input_file(self._key)
        size, facts = self._object.size(), self._object.metadata()
        revision = zlib.crc32(facts.get("ETag") or facts.get("Last-Modified", b""))
        fields = (stat.S_IFREG, 0, 0, 1, 0, 0, size, 0, 0, 0)
        return os.stat_result(fields, {"st_mtime_ns": 0, "st_ctime_ns": revision})

    def open(self, mode: str = "rb", *_: Any, **__: Any) -> Any:
        if mode != "rb":
            raise io.UnsupportedOperation(f"{self} can only be read, as bytes")
        if self._object is None:
            self.stat()
        with self._store() as store:
            if self._object.size() > _READ_AHEAD_BYTES:
                return io.BufferedReader(store.open_input_file(self._key), _READ_AHEAD_BYTES)
            return io.BufferedReader(io.BytesIO(_whole(self._object)))

    def objects(self) -> list[Self]:
        """All below this prefix, at any depth."""
        from pyarrow.fs import FileSelector

        with self._store() as store:
            listing = store.get_file_info(FileSelector(self._key, recursive=True, allow_not_found=True))
        return [type(self)(_SCHEME, each.path) for each in listing if each.is_file]

    def check_bucket(self) -> None:
        if len(self.parts) < 2 or not re.fullmatch(r"[\w.-]+", self.parts[1]):
            raise TsadError(f"{self}: names no bucket; write it like s3://bucket/folder/file.csv")
        with self._store() as store:
            if store.get_file_info(self.parts[1]).type.name == "NotFound":
                raise OSError("AWS Error NO_SUCH_BUCKET")

    def _kind(self) -> str:
        self._object = None  # each listing starts afresh
        with self._store() as store:
            return str(store.get_file_info(self._key).type.name)

    @contextmanager
    def _store(self) -> Iterator[Any]:
        settings = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
        try:
            yield _connect(settings)
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "no such object", str(self)) from None
        except (OSError, ValueError, ImportError) as error:  # Arrow can be built without S3
            raise store_failure(self, error) from None


def as_path(given: str | os.PathLike[str]) -> Path:
    """An `ObjectPath` for `s3://...`, and for the `s3:/...` that `Path` makes of it."""
    if isinstance(given, ObjectPath) or (isinstance(given, Path) and given.parts[:1] != (_SCHEME,)):
        return given
    path = Path(given)
    return ObjectPath(path) if path.parts and path.parts[0] == _SCHEME else path


def real_name(given: str | os.PathLike[str]) -> str:
    """The one name that a file or object has, whatever the links to it and the working folder."""
    path = as_path(given)
    return str(path) if isinstance(path, ObjectPath) else os.path.realpath(path)


def store_failure(path: object, error: BaseException) -> TsadError:
    """The one line for a request that a store did not fulfil."""
    cause = " ".join(str(error).split())
    answer = cause[max(0, cause.find("AWS Error")) :]  # without the key, which may hold any word
    remedy = next((remedy for sign, remedy in _REMEDIES.items() if re.search(sign, answer)), None)
    return TsadError(f"{path}: {remedy or f'cannot be read ({answer[:160]}); check the path and the store'}")


@lru_cache(maxsize=1)
def _whole(small: Any) -> bytes:
    """A file is opened several times in a row, to find out what it is and then to read it."""
    return bytes(small.read_at(small.size(), 0))


@lru_cache(maxsize=1)
def _connect(settings: frozenset[tuple[str, str]]) -> Any:
    """Arrow finds credentials where AWS's own tools do."""
    from pyarrow.fs import S3FileSystem

    given = dict(settings)
    return S3FileSystem(
        endpoint_override=given.get("AWS_ENDPOINT_URL_S3") or given.get("AWS_ENDPOINT_URL") or None,
        region=given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION") or None,
        connect_timeout=10,
        request_timeout=60,
    )
