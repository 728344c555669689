"""The chunk loop, which is the only way rows are scored: chunks in, results out, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored, join
from tsad.kernels.engine import Engine
from tsad.kernels.precision import full_precision_on

_VALUES_AT_ONCE = 1 << 19
_MOST_HELD = 8  # passes' worth of rows, over all the series of a fleet
_LEAST_BATCH = 64


class Scorable(Protocol):
    """What the loop needs of a model."""

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def look_back(self) -> int: ...

    @property
    def look_ahead(self) -> int: ...

    def to(self, device: torch.device) -> Self: ...

    def series_of(self, chunk: Chunk) -> str: ...

    def score(self, chunk: Chunk, engine: Engine) -> Scored: ...


class Held(NamedTuple):
    """Rows that a scorer holds, as the arguments of the `push` that would put them there."""

    chunk: Chunk
    halo: bool


@dataclass
class _Stretch:
    """The rows of one series that are not yet scored, and the scored ones that they look back on."""

    past: Chunk | None = None
    waiting: deque[Held] = field(default_factory=deque)
    rows: int = 0


class Scorer:
    """Holds each row back until its look-ahead has come, so that where chunks end changes nothing.

    Within a series results come in the order of the rows, and each lies within one chunk that was pushed.
    """

    def __init__(self, fitted: Scorable, engine: Engine, batch_rows: int | None = None) -> None:
        """`batch_rows` is how many rows one pass scores; small chunks are gathered up to it."""
        if batch_rows is not None and batch_rows < 1:
            raise TsadError(f"--chunk-rows must be at least 1, not {batch_rows}")
        self._fitted = fitted.to(engine.device)
        self._engine = engine
        self.batch_rows = batch_rows or default_batch_rows(fitted, engine)
        self._stretches: dict[str | None, _Stretch] = {}
        self._held = 0

    def score(self, chunks: Iterable[Chunk]) -> Iterator[Scored]:
        """The results for all the chunks of a recording."""
        for chunk in chunks:
            yield from self.push(chunk)
        yield from self.finish()

    def push(self, chunk: Chunk, halo: bool = False) -> Iterator[Scored]:
        """Take a chunk, and yield whatever whole batches are then ready.

        `halo` rows get no result and cost no work: they are only what other rows look back or ahead
        on. Of their offsets it matters only which are 0, so scoring can start anywhere in a stretch.
        """
        self._fitted.series_of(chunk)
        if chunk.offset == 0 or not chunk.active:
            yield from self._close(chunk.series)
        if not chunk.active and not halo:
            yield unscored(chunk)
        elif chunk.active and len(chunk):
            stretch = self._stretches.setdefault(chunk.series, _Stretch())
            stretch.waiting.append(Held(chunk, halo))
            stretch.rows += len(chunk)
            self._held += len(chunk)
            self._advance(stretch, 0)
            while stretch.rows >= self.batch_rows + self._fitted.look_ahead:
                yield from self._pass(stretch, self.batch_rows)
            unready = 2 * self._fitted.look_ahead * len(self._stretches)
            if self._held > _MOST_HELD * self.batch_rows + unready:
                yield from self.flush()

    def flush(self) -> Iterator[Scored]:
        """Score every row whose look-ahead has come, however few they are."""
        for stretch in self._stretches.values():
            yield from self._drain(stretch, keep=self._fitted.look_ahead)

    def finish(self) -> Iterator[Scored]:
        """End every stretch, and score the rows that were held back."""
        for series in list(self._stretches):
            yield from self._close(series)

    def held(self) -> list[Held]:
        """All that this scorer remembers. Pushed into a new one, it makes that one go on alike."""
        held: list[Held] = []
        for stretch in self._stretches.values():
            held += [Held(stretch.past, True)] if stretch.past else []
            held += stretch.waiting
        return held

    def _close(self, series: str | None) -> Iterator[Scored]:
        if stretch := self._stretches.pop(series, None):
            yield from self._drain(stretch, keep=0)

    def _drain(self, stretch: _Stretch, keep: int) -> Iterator[Scored]:
        while stretch.rows > keep:
            yield from self._pass(stretch, min(stretch.rows - keep, self.batch_rows))

    def _pass(self, stretch: _Stretch, rows: int) -> list[Scored]:
        """Score the next `rows` waiting rows; or none, if memory calls for a smaller batch."""
        parts = _first_rows(stretch.waiting, rows)
        while parts[-1].halo:
            rows -= len(parts.pop().chunk)
        past = [stretch.past] if stretch.past else []
        ahead = _first_rows(stretch.waiting, rows + self._fitted.look_ahead)
        at, results = sum(map(len, past)), []
        first = parts[0].chunk
        span = replace(
            join(past + [part.chunk for part in ahead]),
            offset=first.offset - at,
            origin=None if first.origin is None else first.origin - at,
        )
        try:
            with full_precision_on(self._engine.device):
                scored = self._fitted.score(span, self._engine)
        except (torch.OutOfMemoryError, MemoryError):  # CuPy's is a MemoryError
            self._halve(rows)
            return []
        for chunk, halo in parts:
            if not halo:
                results.append(scored.part(slice(at, at + len(chunk)), chunk))
            at += len(chunk)
        self._advance(stretch, rows)
        return results

    def _advance(self, stretch: _Stretch, rows: int) -> None:
        """Move `rows` waiting rows into the past, and any borrowed ones that then come first."""
        passed = []
        while stretch.waiting and (rows > 0 or stretch.waiting[0].halo):
            chunk, halo = stretch.waiting.popleft()
            if not halo and rows < len(chunk):
                stretch.waiting.appendleft(Held(chunk[rows:], False))
                chunk = chunk[:rows]
            passed.append(chunk)
            rows -= len(chunk)
            stretch.rows -= len(chunk)
            self._held -= len(chunk)
        if passed and self._fitted.look_back:
            past = [stretch.past] if stretch.past else []
            stretch.past = join(_last_rows(past + passed, self._fitted.look_back))

    def _halve(self, rows: int) -> None:
        device = self._engine.device
        if rows <= _LEAST_BATCH:
            remedy = "free some, or use --device cpu" if device.type == "cuda" else "free some"
            raise TsadError(f"{device} is out of memory even for {rows} rows at once; {remedy}") from None
        self.batch_rows = rows // 2
        log.info(f"{device} ran out of memory; going on with {self.batch_rows:,} rows at once")


def default_batch_rows(fitted: Scorable, engine: Engine) -> int:
    """Few enough rows to keep memory small, and enough that the rows around them are a small extra."""
    values = _VALUES_AT_ONCE * (16 if engine.device.type == "cuda" else 1)
    return max(values // max(len(fitted.channels), 8), 8 * (fitted.look_back + fitted.look_ahead))


def unscored(chunk: Chunk) -> Scored:
    """The empty result for stopped or excluded rows."""
    rows = len(chunk)
    return Scored(chunk, np.full(rows, np.nan), np.zeros(rows, bool), np.full(rows, -1))


def _first_rows(waiting: Iterable[Held], rows: int) -> list[Held]:
    parts = []
    for chunk, halo in waiting:
        if rows <= 0:
            break
        parts.append(Held(chunk[:rows], halo))
        rows -= len(chunk)
    return parts


def _last_rows(chunks: list[Chunk], rows: int) -> list[Chunk]:
    parts: list[Chunk] = []
    while chunks and rows > 0:
        parts.append(chunks.pop()[-rows:])
        rows -= len(parts[-1])
    return parts[::-1]
