"""Catching the rows around chosen places while a recording streams past."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tsad.io.chunk import Chunk, join, places


@dataclass(frozen=True)
class ExcerptRequest:
    """Rows of one stretch around an anchor. There are fewer where the stretch ends sooner."""

    anchor: Any
    """A place; the first row at or after it is the anchor."""
    before: int
    after: int
    deliver: Callable[[Chunk, int], None]
    """Takes the rows, and the anchor's index among them."""
    by_row: bool = False
    """Whether `anchor` is instead the number of a row in its source."""


@dataclass
class _Catch:
    request: ExcerptRequest
    parts: list[Chunk]
    anchor: int
    lacking: int


class Excerpts:
    """Meets the requests about one series. It holds only the rows that one could still need."""

    def __init__(self, requests: Iterable[ExcerptRequest]) -> None:
        self._waiting = list(requests)
        self._catches: list[_Catch] = []
        self._past: deque[Chunk] = deque()

    def add(self, chunk: Chunk) -> None:
        if chunk.offset == 0:
            self.finish()
        for request, row in self._anchored(chunk):
            past = chunk[:row] if row >= request.before else join([*self._past, chunk[:row]])
            past = past[max(0, len(past) - request.before) :]
            self._catches.append(_Catch(request, [past], len(past), request.after + 1))
        for catch in self._catches:
            taken = catch.parts[0].offset + sum(map(len, catch.parts)) - chunk.offset
            catch.parts.append(chunk[taken : taken + catch.lacking])
            catch.lacking -= len(catch.parts[-1])
        self._deliver(lambda catch: catch.lacking == 0)
        self._remember(chunk)

    def finish(self) -> None:
        """End the stretch."""
        self._deliver(lambda catch: True)
        self._past.clear()

    def _anchored(self, chunk: Chunk) -> list[tuple[ExcerptRequest, int]]:
        at, found, waiting = places(chunk), [], []
        latest = at.max()
        for request in self._waiting:
            if request.by_row and request.anchor in chunk.rows:
                found.append((request, int((chunk.rows == request.anchor).argmax())))
            elif not request.by_row and latest >= request.anchor:
                found.append((request, int((at >= request.anchor).argmax())))
            else:
                waiting.append(request)
        self._waiting = waiting
        return found

    def _deliver(self, is_ready: Callable[[_Catch], bool]) -> None:
        for catch in filter(is_ready, self._catches):
            catch.request.deliver(join(catch.parts), catch.anchor)
        self._catches = [catch for catch in self._catches if not is_ready(catch)]

    def _remember(self, chunk: Chunk) -> None:
        needed = max((request.before for request in self._waiting), default=0)
        self._past.append(join([chunk[max(0, len(chunk) - needed) :]]))
        end = chunk.offset + len(chunk)
        while self._past and end - (self._past[0].offset + len(self._past[0])) >= needed:
            self._past.popleft()
