"""Catching the rows around chosen places while a recording streams past."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tsad.data.chunk import Chunk, join
from tsad.report.axis import places


@dataclass(frozen=True)
class Wish:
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
    wish: Wish
    parts: list[Chunk]
    anchor: int
    lacking: int


class Excerpts:
    """Grants the wishes about one series. It holds only the rows that a wish could still need."""

    def __init__(self, wishes: Iterable[Wish]) -> None:
        self._waiting = list(wishes)
        self._catches: list[_Catch] = []
        self._past: deque[Chunk] = deque()

    def add(self, chunk: Chunk) -> None:
        if chunk.offset == 0:
            self.finish()
        for wish, row in self._anchored(chunk):
            past = chunk[:row] if row >= wish.before else join([*self._past, chunk[:row]])
            past = past[max(0, len(past) - wish.before) :]
            self._catches.append(_Catch(wish, [past], len(past), wish.after + 1))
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

    def _anchored(self, chunk: Chunk) -> list[tuple[Wish, int]]:
        at, found, waiting = places(chunk), [], []
        latest = at.max()
        for wish in self._waiting:
            if wish.by_row and wish.anchor in chunk.rows:
                found.append((wish, int((chunk.rows == wish.anchor).argmax())))
            elif not wish.by_row and latest >= wish.anchor:
                found.append((wish, int((at >= wish.anchor).argmax())))
            else:
                waiting.append(wish)
        self._waiting = waiting
        return found

    def _deliver(self, is_ready: Callable[[_Catch], bool]) -> None:
        for catch in filter(is_ready, self._catches):
            catch.wish.deliver(join(catch.parts), catch.anchor)
        self._catches = [catch for catch in self._catches if not is_ready(catch)]

    def _remember(self, chunk: Chunk) -> None:
        needed = max((wish.before for wish in self._waiting), default=0)
        self._past.append(join([chunk[max(0, len(chunk) - needed) :]]))
        end = chunk.offset + len(chunk)
        while self._past and end - (self._past[0].offset + len(self._past[0])) >= needed:
            self._past.popleft()
