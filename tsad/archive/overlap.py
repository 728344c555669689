"""Reading ahead of the scoring and writing behind it, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def ahead(items: Iterator[T], depth: int = 2) -> Iterator[Iterator[T]]:
    """The same items, made by another thread a few before they are wanted."""

    def fetched() -> Iterator[T]:
        coming = deque(thread.submit(next, items, None) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))
            yield item

    thread = ThreadPoolExecutor(1, "tsad-read")
    try:
        yield fetched()
    finally:
        thread.shutdown(cancel_futures=True)


@contextmanager
def behind(consume: Callable[[T], None], depth: int = 8) -> Iterator[Callable[[T], None]]:
    """A function that hands items to `consume` in another thread, in order. Its errors come back here."""
    going: deque[Future[None]] = deque()

    def in_turn(item: T, earlier: Future[None] | None) -> None:
        if earlier is not None:
            earlier.result()  # after a failure, nothing later may be written
        consume(item)

    def hand_over(item: T) -> None:
        going.append(thread.submit(in_turn, item, going[-1] if going else None))
        if len(going) > depth:
            going.popleft().result()

    thread = ThreadPoolExecutor(1, "tsad-write")
    try:
        yield hand_over
        if going:
            going[-1].result()
    finally:
        thread.shutdown(cancel_futures=True)
