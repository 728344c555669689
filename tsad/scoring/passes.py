"""Running passes on a device: short spans are queued to share one, and one too large is halved."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from itertools import accumulate, groupby
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored
from tsad.io.repairs import Repairs
from tsad.kernels.engine import Engine, is_out_of_memory
from tsad.scoring.baseline import Baselines, History, Part, Settling

_LEAST_BATCH = 64
_FEWEST_JOINED = 4  # a span waits for others if a batch holds this many like it
_NARROW = 0.85  # of a span's rows: leaving out the others pays for preparing these twice
_MOST_BEGUN = 3  # passes, of which one waits so that neither thread of a pair has to


class CardFull(TsadError):
    """Not even the smallest batch fits on a card."""


class Scorable(Protocol):
    """What the loop needs of a model."""

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def look_back(self) -> int: ...

    @property
    def look_ahead(self) -> int: ...

    @property
    def settling(self) -> Settling | None: ...

    @property
    def errors_digest(self) -> str: ...

    def to(self, device: torch.device) -> Self: ...

    def series_of(self, chunk: Chunk) -> str: ...

    def score(self, chunk: Chunk, engine: Engine, baselines: Baselines | None = None) -> Scored: ...


@runtime_checkable
class Joining(Protocol):
    """A model that can score several stretches in one pass, and do most of a pass with less of a halo."""

    @property
    def inner_reach(self) -> tuple[int, int]: ...

    def score(
        self, chunk: Chunk, engine: Engine, baselines: Baselines | None = None, around: Chunk | None = None
    ) -> Scored: ...

    def can_join(self, chunk: Chunk) -> bool: ...

    def score_together(
        self, chunks: Sequence[Chunk], engine: Engine, baselines: Baselines | None = None
    ) -> Scored: ...


class Held(NamedTuple):
    """Rows for a scorer, as the arguments of its `push`."""

    chunk: Chunk
    halo: bool


class Work(NamedTuple):
    """The parts' rows to score, within a span that has all that they look back and ahead on."""

    span: Chunk
    start: int
    rows: int
    parts: list[Held]
    history: History | None = None

    def halves(self, look_back: int, look_ahead: int) -> list["Work"]:
        first = first_rows(self.parts, half := self.rows // 2)
        cut, *whole = self.parts[len(first) - 1 :]
        rest, middle = cut.chunk[len(first[-1].chunk) :], self.start + half
        second, past = [Held(rest, cut.halo)] * bool(len(rest)) + whole, min(look_back, middle)
        return [
            Work(self.span[: middle + look_ahead], self.start, half, first, self.history),
            Work(self.span[middle - past :], past, self.rows - half, second, self.history),
        ]

    def narrowed(self, back: int, ahead: int) -> "Work":
        """With at most so many rows before and after its own."""
        start = min(back, self.start)
        span = self.span[self.start - start : self.start + self.rows + ahead]
        return self._replace(span=replace(span, halo=(start, len(span) - start - self.rows)), start=start)

    def results(self, scored: Scored, span_start: int) -> Iterator[Scored]:
        at = span_start + self.start
        for chunk, halo in self.parts:
            start, at = at, at + len(chunk)
            if not halo:
                yield scored.part(slice(start, at), chunk)


class Passes:
    """Each call returns the results that are then ready, in the order in which their work came.

    A pass costs as much as a thousand rows, whatever its size.
    """

    def __init__(self, fitted: Scorable, engine: Engine, batch_rows: int, pair: Executor | None) -> None:
        self.batch_rows, self.repairs = batch_rows, Repairs()
        self._fitted, self._engine, self._pair = fitted, engine, pair
        self._joining = fitted if isinstance(fitted, Joining) else None
        self._queue: list[Work] = []
        self._queued = self._pushed_since = 0
        self._begun = deque[Future[list[Scored]]]()

    @property
    def rows(self) -> int:
        """In one pass."""
        return -(-self.batch_rows // 2) if self._pair else self.batch_rows

    def add(self, work: Work) -> list[Scored]:
        """Rows that get no score wait too, if there are others before them."""
        length = len(work.span)
        if work.span.active and not (self._joining and _FEWEST_JOINED * length <= self.rows):
            return self._begin_queue() + self._begin([work])
        is_unlike = self._queue and _clock(work.span) != _clock(self._queue[0].span)
        results = self._begin_queue() if is_unlike else []  # a pass has one array of times
        self._queue.append(work)
        # Each stretch is padded to its members' grids, so that a very short one still takes room.
        self._queued += length + (self._fitted.look_back + self._fitted.look_ahead) // 4
        is_due = self._queued >= self.rows or not self._queue[0].span.active
        return results + self._begin_queue() if is_due else results

    def after(self, pushed: int) -> list[Scored]:
        """So many more rows have come to the scorer. Queued work waits for a batch of them at most."""
        self._pushed_since += pushed if self._queue else 0
        return self._begin_queue() if self._pushed_since >= self.batch_rows else self._ended(_MOST_BEGUN)

    def flush(self) -> list[Scored]:
        return self._begin_queue() + self._ended(0)

    def _begin_queue(self) -> list[Scored]:
        queue, self._queue = self._queue, []
        self._queued = self._pushed_since = 0
        return self._begin(queue) if queue else []

    def _begin(self, works: list[Work]) -> list[Scored]:
        """The results that are ready, which with a pair of threads are those of earlier passes."""
        if not self._pair:
            return self._in_runs(works, None)
        self._begun.append(self._pair.submit(self._in_runs, works, self._begun[-1] if self._begun else None))
        return self._ended(_MOST_BEGUN)

    def _ended(self, most_left: int) -> list[Scored]:
        results = []
        while self._begun and (len(self._begun) > most_left or self._begun[0].done()):
            results += self._begun.popleft().result()
        return results

    def _in_runs(self, works: list[Work], before: Future[list[Scored]] | None) -> list[Scored]:
        """Those that can be joined share a pass. A baseline needs them in order, after `before`."""
        model, active = self._joining, [work for work in works if work.span.active]
        joins = {id(work): bool(model and model.can_join(work.span)) for work in active}
        if not any(work.history for work in active):
            active.sort(key=lambda work: joins[id(work)])
        results: dict[int, list[Scored]] = {}
        for is_joined, run in groupby(active, lambda work: joins[id(work)]):
            for each in [list(run)] if is_joined else [[work] for work in run]:
                results |= dict(zip(map(id, each), self._in_halves(each, before), strict=True))
        if before:  # or a later pass would wait only for this one, which may have had no baseline
            before.result()
        return [
            each
            for work in works
            for each in results.get(id(work), () if work.span.active else [unscored(work.span)])
        ]

    def _in_halves(self, works: list[Work], before: Future[list[Scored]] | None) -> list[list[Scored]]:
        """Each work's results, from one pass unless memory runs out."""
        try:
            return self._results(works, before)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
        if len(works) == 1:
            self._halve(works[0].rows)
            halves = works[0].halves(self._fitted.look_back, self._fitted.look_ahead)
            return [[each for half in halves for each in self._in_halves([half], before)[0]]]
        self._halve(max(sum(len(work.span) for work in works), 2 * _LEAST_BATCH))
        middle = len(works) // 2
        return self._in_halves(works[:middle], before) + self._in_halves(works[middle:], before)

    def _results(self, works: list[Work], before: Future[list[Scored]] | None) -> list[list[Scored]]:
        around = works[0].span
        if self._joining and not works[1:] and self._engine.device.type == "cpu":
            inner = works[0].narrowed(*self._joining.inner_reach)
            works = [inner] if len(inner.span) <= _NARROW * len(around) else works
        spans, baselines = [work.span for work in works], None
        parts = [
            Part(span, history, start, start + rows) for span, start, rows, _, history in works if history
        ]
        if parts and (settling := self._fitted.settling):
            wait = before.result if before else tuple
            baselines = Baselines(settling, parts, self._fitted.look_back, wait, self.repairs)
        if self._joining and spans[1:]:
            scored = self._joining.score_together(spans, self._engine, baselines)
        elif self._joining and spans[0] is not around:
            scored = self._joining.score(spans[0], self._engine, baselines, around)
        else:
            scored = self._fitted.score(spans[0], self._engine, baselines)
        starts = accumulate(map(len, spans), initial=0)
        results = [list(work.results(scored, at)) for work, at in zip(works, starts, strict=False)]
        if baselines:
            baselines.keep()
        return results

    def _halve(self, rows: int) -> None:
        device = self._engine.device
        if rows <= _LEAST_BATCH:
            problem = f"{device} is out of memory even for {rows} rows at once; free some"
            raise CardFull(f"{problem}, or use --device cpu") if device.type == "cuda" else TsadError(problem)
        if rows // 2 < self.batch_rows:
            self.batch_rows = rows // 2
            log.info(f"{device} ran out of memory; going on with {rows // 2:,} rows at once")


def unscored(chunk: Chunk) -> Scored:
    """The empty result for stopped or excluded rows."""
    rows = len(chunk)
    return Scored(chunk, np.full(rows, np.nan), np.zeros(rows, bool), np.full(rows, -1))


def first_rows(waiting: Iterable[Held], rows: int) -> list[Held]:
    parts = []
    for held in waiting:
        if rows <= 0:
            break
        parts.append(held if rows >= (length := len(held.chunk)) else Held(held.chunk[:rows], held.halo))
        rows -= length
    return parts


def _clock(chunk: Chunk) -> str | None:
    return None if chunk.time is None else chunk.time.dtype.kind
