"""Progress bars on stderr, shown only to someone who is watching."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from tsad.errors import log


@contextmanager
def progress_bar(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar. The bar is gone when its work is done."""
    console = Console(stderr=True)
    watched = console.is_terminal and log.isEnabledFor(logging.INFO)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not watched) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)
