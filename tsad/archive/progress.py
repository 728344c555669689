"""A job's progress bar, shown on stderr to someone who is watching."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from tsad.archive.workbench import Tick
from tsad.errors import log


@contextmanager
def progress_bar(size: float) -> Iterator[Tick]:
    """It counts bytes of input, since rows are not known before every file is opened."""
    console = Console(stderr=True)
    watched = console.is_terminal and log.isEnabledFor(logging.INFO)
    columns = (
        "Scoring",
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.description}"),
        TimeRemainingColumn(),
    )
    scored, started, lock = 0, time.monotonic(), Lock()

    def tick(rows: int, size: float) -> None:
        nonlocal scored
        with lock:
            scored += rows
            rate = scored / max(time.monotonic() - started, 1e-3)
            bar.update(task, advance=size, description=f"{scored:,} rows, {rate:,.0f} rows/s, time left")

    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not watched
    ) as bar:
        task = bar.add_task("reading", total=size)
        yield tick
