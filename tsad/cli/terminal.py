"""What commands print goes through here, so that no name in a user's data can drive the terminal."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from tsad.errors import WriteError, printable, writing

_NAME = "the standard output"


class _Screen:
    """Stands in for stdout, and shows as text whatever it cannot safely print."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        with writing(_NAME):
            self._stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with writing(_NAME):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class DataOut:
    """Stdout for a table's UTF-8, which another program gets exactly, and a terminal as printable text."""

    def write(self, data: Any) -> None:
        if sys.stdout.isatty():
            sys.stdout.write(bytes(data).decode())
        else:
            with writing(_NAME):
                sys.stdout.buffer.write(data)

    def flush(self) -> None:
        sys.stdout.flush()


@contextmanager
def guarded_stdout() -> Iterator[None]:
    if sys.stdout is None:  # it was closed before the command began
        yield
        return
    try:
        with redirect_stdout(_Screen(sys.stdout)) as screen:
            try:
                yield
            finally:
                screen.flush()
    except (BrokenPipeError, WriteError) as error:
        if isinstance(error, BrokenPipeError) or error.filename == _NAME:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit complains
        raise
