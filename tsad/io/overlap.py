"""Stages that run in threads of their own, so that they overlap, in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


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


def mapped_on(threads: int, function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
    """As `map`, but so many threads share the work. With none, this one does it."""
    if not threads:
        yield from map(function, items)
        return
    begun: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads, "tsad-map") as pool:
        for item in items:
            begun.append(pool.submit(function, item))
            while begun and (len(begun) > 2 * threads or begun[0].done()):
                yield begun.popleft().result()
        yield from map(Future.result, begun)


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
