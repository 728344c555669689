"""How tsad speaks to its user: one exception for mistakes, one logger for notes and warnings."""

import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("tsad")

# Control codes but for tab and line feed, overrides of the writing direction, and bytes that were no UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Text that a terminal shows and does not obey. Names in a user's data may hold anything."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1].replace("\\udc", "\\x"), text)


def _reword(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(record.getMessage()), ()
    return True


log.addFilter(_reword)


class TsadError(ValueError):
    """A mistake in the input or the options. The message is one line, and names the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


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


@contextmanager
def resumable(how: str) -> Iterator[None]:
    """Say how to go on, if a signal ends the block."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        log.warning(f"interrupted; {how}")
        raise


@contextmanager
def muted(level: int) -> Iterator[None]:
    """Drop the messages of one level, which do not apply to the work at hand."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno != level

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)
