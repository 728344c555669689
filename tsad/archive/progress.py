"""A job's progress bar, shown on stderr to someone who is watching."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn

from tsad.archive.messages import Tick
from tsad.io.progress import watched_progress


@contextmanager
def progress_bar(size: float) -> Iterator[Tick]:
    """It counts bytes of input, since rows are not known before every file is opened."""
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

    with watched_progress(*columns) as bar:
        task = bar.add_task("reading", total=size)
        yield tick
