"""A progress bar for each step of training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tsad.io.progress import watched_progress


@contextmanager
def progress_bar(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar. The bar is gone when its work is done."""
    with watched_progress() as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)
