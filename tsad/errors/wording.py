"""Messages are written in the command line's words. Outside a command they are read in Python's.

`--max-gap 5min` becomes `max_gap="5min"`, and `tsad train` becomes `tsad.train`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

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
