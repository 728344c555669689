"""The chunk loop, which is the only way rows are scored: chunks in, verdicts out, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tsad.data.chunk import Chunk, Scored, join
from tsad.ensemble.ensemble import Ensemble
from tsad.errors import TsadError
from tsad.kernels.engine import Engine

_VALUES_AT_ONCE = 1 << 19
_MOST_HELD = 8  # passes' worth of rows, over all the series of a fleet


@dataclass
class _Stretch:
    """The rows of one series that are not yet scored, and the scored ones that they look back on."""

    past: Chunk | None = None
    waiting: deque[Chunk] = field(default_factory=deque)
    rows: int = 0


class Scorer:
    """Holds each row back until its look-ahead has come, so that where chunks end changes nothing.

    Within a series verdicts come in the order of the rows, and each lies within one chunk that was pushed.
    """

    def __init__(self, ensemble: Ensemble, engine: Engine, batch_rows: int | None = None) -> None:
        """`batch_rows` is how many rows one pass scores; small chunks are gathered up to it."""
        if batch_rows is not None and batch_rows < 1:
            raise TsadError(f"--chunk-rows must be at least 1, not {batch_rows}")
        self._ensemble = ensemble.to(engine.device)
        self._engine = engine
        self.batch_rows = batch_rows or default_batch_rows(ensemble, engine)
        self._stretches: dict[str | None, _Stretch] = {}
        self._held = 0

    def score(self, chunks: Iterable[Chunk]) -> Iterator[Scored]:
        """The verdicts on all the chunks of a recording."""
        for chunk in chunks:
            yield from self.push(chunk)
        yield from self.finish()

    def push(self, chunk: Chunk) -> Iterator[Scored]:
        """Take a chunk, and yield whatever whole batches are then ready."""
        self._ensemble.series_of(chunk)
        if chunk.offset == 0 or not chunk.active:
            yield from self._close(chunk.series)
        if not chunk.active:
            yield unscored(chunk)
        elif len(chunk):
            stretch = self._stretches.setdefault(chunk.series, _Stretch())
            stretch.waiting.append(chunk)
            stretch.rows += len(chunk)
            self._held += len(chunk)
            while stretch.rows >= self.batch_rows + self._ensemble.look_ahead:
                yield from self._pass(stretch, self.batch_rows)
            if self._held > _MOST_HELD * self.batch_rows + 2 * self._ensemble.look_ahead * len(
                self._stretches
            ):
                yield from self.flush()

    def flush(self) -> Iterator[Scored]:
        """Score every row whose look-ahead has come, however few they are."""
        for stretch in self._stretches.values():
            yield from self._drain(stretch, keep=self._ensemble.look_ahead)

    def finish(self) -> Iterator[Scored]:
        """End every stretch, and score the rows that were held back."""
        for series in list(self._stretches):
            yield from self._close(series)

    def _close(self, series: str | None) -> Iterator[Scored]:
        if stretch := self._stretches.pop(series, None):
            yield from self._drain(stretch, keep=0)

    def _drain(self, stretch: _Stretch, keep: int) -> Iterator[Scored]:
        while stretch.rows > keep:
            yield from self._pass(stretch, min(stretch.rows - keep, self.batch_rows))

    def _pass(self, stretch: _Stretch, rows: int) -> list[Scored]:
        """Score the next `rows` waiting rows."""
        past = [] if stretch.past is None else [stretch.past]
        span = join(past + _first_rows(stretch.waiting, rows + self._ensemble.look_ahead))
        verdict = self._ensemble.judge(span, self._engine)
        at, results = sum(map(len, past)), []
        for part in _first_rows(stretch.waiting, rows):
            if len(rest := stretch.waiting.popleft()[len(part) :]):
                stretch.waiting.appendleft(rest)
            results.append(_verdict_on(part, verdict, slice(at, at + len(part))))
            at += len(part)
        stretch.past = join([span[max(0, at - self._ensemble.look_back) : at]])
        stretch.rows -= rows
        self._held -= rows
        return results


def default_batch_rows(ensemble: Ensemble, engine: Engine) -> int:
    """Few enough rows to keep memory small, and enough that the rows around them are a small extra."""
    values = _VALUES_AT_ONCE * (16 if engine.device.type == "cuda" else 1)
    return max(values // max(len(ensemble.channels), 8), 8 * (ensemble.look_back + ensemble.look_ahead))


def unscored(chunk: Chunk) -> Scored:
    """The empty verdict on stopped or excluded rows."""
    rows = len(chunk)
    return Scored(chunk, np.full(rows, np.nan), np.zeros(rows, bool), np.full(rows, -1))


def _first_rows(chunks: Iterable[Chunk], rows: int) -> list[Chunk]:
    parts = []
    for chunk in chunks:
        if rows <= 0:
            break
        parts.append(chunk[:rows])
        rows -= len(chunk)
    return parts


def _verdict_on(chunk: Chunk, verdict: Scored, rows: slice) -> Scored:
    shares = None if verdict.shares is None else verdict.shares[rows]
    return Scored(chunk, verdict.score[rows], verdict.anomaly[rows], verdict.top_channel[rows], shares)
