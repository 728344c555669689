"""The one logger, for notes and warnings."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from tsad.errors.wording import worded

log = logging.getLogger("tsad")


def _reword(record: logging.LogRecord) -> bool:
    record.msg, record.args = worded(record.getMessage()), ()
    return True


log.addFilter(_reword)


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
