"""How tsad speaks to its user: one exception for mistakes, one logger for notes and warnings."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("tsad")


class TsadError(ValueError):
    """A mistake in the input or the options. The message is one line, and names the remedy."""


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
