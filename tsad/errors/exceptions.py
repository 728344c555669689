"""The one exception for a user's mistake, and its kind for a full disk."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from tsad.errors.wording import printable, worded


class TsadError(ValueError):
    """A mistake in the input or the options. The message is one line, and names the remedy.

    Example:
        >>> try:
        ...     tsad.generate(rows=0)
        ... except tsad.TsadError as error:
        ...     print(error)
        rows= must be a whole number from 1 to 7,000,000,000, not 0
    """

    __module__ = "tsad.errors"  # as a traceback shows it

    def __str__(self) -> str:
        return worded(super().__str__())


class WriteError(TsadError, OSError):
    """There is no room for a file. It is an OSError too, with the system's `errno`."""

    def __str__(self) -> str:
        return printable(f"cannot write {self.filename} ({self.strerror}); free some space there")

    def __reduce__(self) -> tuple[object, ...]:
        return _write_error, (self.errno, self.filename)


def _write_error(code: int | None, path: object) -> WriteError:
    error = WriteError()
    error.errno, error.strerror, error.filename = code, os.strerror(code or errno.ENOSPC), str(path)
    return error


def out_of_room(error: BaseException | None) -> OSError | None:
    """The full disk or quota behind an error, which a library may have wrapped in one of its own."""
    while isinstance(error, Exception):
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return error
        error = error.__cause__ or error.__context__
    return None


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Name `path` if the block runs out of room, since the system's error for a write names no file."""
    try:
        yield
    except Exception as error:
        if (full := out_of_room(error)) is None:
            raise
        raise (full if isinstance(full, WriteError) else _write_error(full.errno, path)) from None
