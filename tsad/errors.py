"""How tsad speaks to its user: one exception for mistakes, one logger for notes and warnings.

Messages are written in the command line's words. Outside a command they are read in Python's:
`--max-gap 5min` becomes `max_gap="5min"`, and `tsad train` becomes `tsad.train`.
"""

import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("tsad")

# Control codes but for tab and line feed, overrides of the writing direction, and bytes that were no UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_KEYWORDS = {"from": "start", "to": "end", "channel-level": "channel_levels"}
_SWITCHES = ("continuous", "details", "keep-index", "resume", "skip-seen")
_FUNCTIONS = {"report": "write_report", "stream": "Stream"}
_VALUE = r"""
    '[^']*'                                                         # quoted
  | -?\d(?:[\w:+-]|\.\w)*(?:\ \d\d:[\d:+-]*\d)?                     # a number, a duration or a time
  | [A-Z][A-Z\d]+\b                                                 # a placeholder
  | (?:all|cpu|torch|none|folder|dmy|mdy|ymd|camdats|dasrs|hotsax|zscore)\b
  | \w+(?:,\w+)*(?=$|[,;)])                                         # a lone word that ends its clause
  | [.,](?=\ |$)                                                    # a decimal mark
"""
_WORDS = re.compile(
    rf"""
    (?<!\w)'[^']*'(?!\w)                                            # a user's own text, which stays
  | `tsad\ (?!doctor|demo)(?P<command>[a-z]+)(?P<arguments>[^`]*)`
  | (?<![^\s(])--(?P<flag>[a-z][a-z-]*)(?![\w-]|\.\w)(?P<rest>\ (?P<value>{_VALUE}))?
    """,
    re.VERBOSE,
)
_commands: list[None] = []
"""One item for each `on_command_line` that is open, in any thread."""


@contextmanager
def on_command_line() -> Iterator[None]:
    """Leave messages as they were written."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def worded(message: str) -> str:
    """A message as its reader is to see it."""
    return printable(message if _commands else _WORDS.sub(_in_python, message))


def _in_python(found: re.Match[str]) -> str:
    if command := found["command"]:
        words = _WORDS.sub(_in_python, found["arguments"]).split()
        return f"`tsad.{_FUNCTIONS.get(command, command)}" + (f"({', '.join(words)})`" if words else "`")
    if not (flag := found["flag"]):
        return found[0]
    keyword, value = _KEYWORDS.get(flag, flag.removeprefix("no-").replace("-", "_")), found["value"] or ""
    if (flag in _SWITCHES or flag.startswith("no-")) and not found.string.startswith(" must", found.end()):
        return f"{keyword}={flag in _SWITCHES}{found['rest'] or ''}"
    is_literal = re.fullmatch(r"|'.*'|[A-Z\d]+|-?[\d.]*\d(e[+-]?\d+)?", value)
    return f"{keyword}={value}" if is_literal else f'{keyword}="{value}"'


def printable(text: str) -> str:
    """Text that a terminal shows and does not obey. Names in a user's data may hold anything."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1].replace("\\udc", "\\x"), text)


def _reword(record: logging.LogRecord) -> bool:
    record.msg, record.args = worded(record.getMessage()), ()
    return True


log.addFilter(_reword)


class TsadError(ValueError):
    """A mistake in the input or the options. The message is one line, and names the remedy.

    Example:
        >>> try:
        ...     tsad.generate(rows=0)
        ... except tsad.TsadError as error:
        ...     print(error)
        rows= must be a whole number from 1 to 7,000,000,000, not 0
    """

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
