"""Progress bars on stderr, shown only to someone who is watching."""

import logging

from rich.console import Console
from rich.progress import Progress, ProgressColumn

from tsad.errors import log


def watched_progress(*columns: str | ProgressColumn) -> Progress:
    """A display that is gone when its work is done."""
    console = Console(stderr=True)
    watched = console.is_terminal and log.isEnabledFor(logging.INFO)
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not watched)
