"""The chunk loop, which is the only way rows are scored: chunks in, results out, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored, join
from tsad.io.repairs import Repairs
from tsad.kernels.allocator import reuse_freed_memory
from tsad.kernels.engine import Engine, is_out_of_memory
from tsad.scoring.baseline import Baselines, History, Part, Settling, clock_of

_VALUES_AT_ONCE = 1 << 19
_MOST_HELD = 8  # passes' worth of rows, over all the series of a fleet
_LEAST_BATCH = 64
_FEWEST_JOINED = 4  # a span waits for others if a batch holds this many like it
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
    """A model that can score several stretches in one pass."""

    def can_join(self, chunk: Chunk) -> bool: ...

    def score_together(
        self, chunks: Sequence[Chunk], engine: Engine, baselines: Baselines | None = None
    ) -> Scored: ...


class Held(NamedTuple):
    """Rows for a scorer, as the arguments of its `push`."""

    chunk: Chunk
    halo: bool


@dataclass
class _Stretch:
    """The rows of one series that are not yet scored, and the scored ones that they look back on."""

    past: Chunk | None = None
    waiting: deque[Held] = field(default_factory=deque)
    rows: int = 0
    is_open: bool = True
    history: History | None = None
    """Its series' baseline, if it has one. Halo rows then add to that, and so are scored too."""


class _Work(NamedTuple):
    """Rows to score, within a span that has all that they look back and ahead on."""

    span: Chunk
    start: int
    parts: list[Held]
    history: History | None = None

    @classmethod
    def of(cls, past: Chunk | None, parts: list[Held], ahead: list[Chunk]) -> Self:
        """`ahead` starts with the parts' rows. The past may be a halo, whose own offset says little."""
        if past is None:
            return cls(join(ahead) if ahead[1:] else ahead[0], 0, parts)
        start, first = len(past), ahead[0]
        offset, origin = first.offset - start, None if first.origin is None else first.origin - start
        if (past.offset, past.origin) != (offset, origin):
            past = replace(past, offset=offset, origin=origin)
        return cls(join([past, *ahead]), start, parts)

    @property
    def rows(self) -> int:
        return sum(len(part.chunk) for part in self.parts)

    def halves(self, look_back: int, look_ahead: int) -> list["_Work"]:
        first = _first_rows(self.parts, self.rows // 2)
        cut, *whole = self.parts[len(first) - 1 :]
        rest = cut.chunk[len(first[-1].chunk) :]
        middle = self.start + self.rows // 2
        past = min(look_back, middle)
        return [
            _Work(self.span[: middle + look_ahead], self.start, first, self.history),
            _Work(
                self.span[middle - past :],
                past,
                [Held(rest, cut.halo)] * bool(len(rest)) + whole,
                self.history,
            ),
        ]

    def results(self, scored: Scored, span_start: int = 0) -> Iterator[Scored]:
        at = span_start + self.start
        for chunk, halo in self.parts:
            if not halo:
                yield scored.part(slice(at, at + len(chunk)), chunk)
            at += len(chunk)


class Scorer:
    """Holds each row back until its look-ahead has come, so that where chunks end changes nothing.

    Within a series results come in the order of the rows, and each lies within one chunk that was pushed.
    Short spans are queued, and scored in one pass, since a pass costs as much as a thousand rows.
    """

    def __init__(
        self, fitted: Scorable, engine: Engine, batch_rows: int | None = None, pair: Executor | None = None
    ) -> None:
        """`batch_rows` are scored at once, and small chunks are gathered up to that.

        With a `pair` of threads, each scores half of them, and results may come a few pushes later.
        """
        if batch_rows is not None and batch_rows < 1:
            raise TsadError(f"--chunk-rows must be at least 1, not {batch_rows}")
        reuse_freed_memory()
        self._fitted = fitted.to(engine.device)
        self._engine = engine
        self.batch_rows = batch_rows or default_batch_rows(fitted, engine)
        self._stretches: dict[str | None, _Stretch] = {}
        self.repairs = Repairs()
        """After each, a baseline starts anew."""
        self._histories: dict[str | None, History] = {}
        self._held = 0
        self._joining = self._fitted if isinstance(self._fitted, Joining) else None
        self._queue: list[_Work] = []
        self._queued = self._pushed_since = 0
        self._pair, self._begun = pair, deque[Future[list[Scored]]]()

    @property
    def _pass_rows(self) -> int:
        return -(-self.batch_rows // 2) if self._pair else self.batch_rows

    def score(self, chunks: Iterable[Chunk]) -> Iterator[Scored]:
        """The results for all the chunks of a recording."""
        for chunk in chunks:
            yield from self.push(chunk)
        yield from self.finish()

    def push(self, chunk: Chunk, halo: bool = False) -> Iterator[Scored]:
        """Take a chunk, and yield whatever whole batches are then ready.

        `halo` rows get no result: they are only what other rows look back or ahead on, and what the
        baseline is warmed up on. So scoring can start anywhere in a stretch.
        """
        self._fitted.series_of(chunk)
        if chunk.offset == 0 or not chunk.active:
            yield from self._close(chunk.series)
        if not chunk.active and not halo:
            yield from self._enqueue(_Work(chunk, 0, [Held(chunk, False)]))
        elif chunk.active and len(chunk):
            if (stretch := self._stretches.get(chunk.series)) is None:
                stretch = self._stretches[chunk.series] = _Stretch(history=self._history_for(chunk))
            if stretch.waiting and _end(stretch.waiting[-1].chunk) != chunk.offset:
                self._pass_halo(stretch, is_early=True)
            stretch.waiting.append(Held(chunk, halo))
            stretch.rows += len(chunk)
            self._held += len(chunk)
            self._pass_halo(stretch)
            while stretch.rows >= self._pass_rows + self._fitted.look_ahead:
                yield from self._pass(stretch, self._pass_rows)
            unready = 2 * self._fitted.look_ahead * len(self._stretches)
            if self._held > _MOST_HELD * self.batch_rows + unready:
                yield from self.flush()
        self._pushed_since += len(chunk) if self._queue else 0
        if self._pushed_since >= self.batch_rows:
            yield from self._score_queue()
        yield from self._ended(_MOST_BEGUN)

    def flush(self) -> Iterator[Scored]:
        """Score every row whose look-ahead has come, however few they are."""
        for stretch in self._stretches.values():
            yield from self._drain(stretch, keep=self._fitted.look_ahead)
        yield from self._score_queue()
        yield from self._ended(0)

    def finish(self) -> Iterator[Scored]:
        """End every stretch, and score the rows that were held back."""
        yield from self.end_stretches()
        yield from self._score_queue()
        yield from self._ended(0)

    def end_stretches(self) -> Iterator[Scored]:
        """As at the end of a recording. Short ones still wait, to share a pass with the next recording's."""
        for series in list(self._stretches):
            yield from self._close(series)
        self._histories = {}

    def release(self, series: str | None) -> Iterator[Scored]:
        """Score the held rows of a series that has fallen silent. Should it go on, so does its stretch."""
        if stretch := self._stretches.get(series):
            yield from self._drain(stretch, keep=0)

    @property
    def waiting(self) -> int:
        """How many rows are held back, after a `flush`."""
        held = (each for stretch in self._stretches.values() for each in stretch.waiting)
        return sum(len(chunk) for chunk, halo in held if not halo)

    def state(self) -> dict[str, Any]:
        """All that this scorer remembers after a `flush`, as JSON values and arrays."""
        stretches = [
            {
                "series": series,
                "past": None if stretch.past is None else vars(stretch.past),
                "waiting": [[vars(chunk), halo] for chunk, halo in stretch.waiting],
            }
            for series, stretch in self._stretches.items()
        ]
        histories = [
            [series, each.blocks, each.sums.cpu().numpy()]
            for series, each in self._histories.items()
            if each.sums is not None
        ]
        return {"stretches": stretches, "baselines": {self._fitted.errors_digest: histories}}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the `state` of a scorer of this model, or of one that this model was made from."""
        for series, blocks, sums in state.get("baselines", {}).get(self._fitted.errors_digest, ()):
            self._histories[series] = History(blocks, torch.tensor(sums, device=self._engine.device))
        for saved in state["stretches"]:
            waiting = deque(Held(Chunk(**chunk), halo) for chunk, halo in saved["waiting"])
            rows = sum(len(each.chunk) for each in waiting)
            past = Chunk(**saved["past"]) if saved["past"] and self._fitted.look_back else None
            self._stretches[saved["series"]] = stretch = _Stretch(past, waiting, rows)
            if latest := waiting[-1].chunk if waiting else past:
                stretch.history = self._history_for(latest)
            self._held += rows

    def _history_for(self, chunk: Chunk) -> History | None:
        """Rows with no clock tell nothing of the time between stretches, so each starts afresh."""
        if (settling := self._fitted.settling) is None or settling.clock != clock_of(chunk):
            return None
        if chunk.series not in self._histories or (
            chunk.time is None and chunk.series not in self._stretches
        ):
            self._histories[chunk.series] = History()
        return self._histories[chunk.series]

    def _close(self, series: str | None) -> Iterator[Scored]:
        if stretch := self._stretches.pop(series, None):
            stretch.is_open = False
            yield from self._drain(stretch, keep=0)

    def _drain(self, stretch: _Stretch, keep: int) -> Iterator[Scored]:
        while stretch.rows > keep:
            yield from self._pass(stretch, min(stretch.rows - keep, self._pass_rows))

    def _pass(self, stretch: _Stretch, rows: int) -> Iterator[Scored]:
        """Score the next `rows` waiting rows."""
        parts = _first_rows(stretch.waiting, rows)
        while parts[-1].halo and not stretch.history:
            rows -= len(parts.pop().chunk)
        ahead = _first_rows(stretch.waiting, rows + self._fitted.look_ahead)
        work = _Work.of(stretch.past, parts, [part.chunk for part in ahead])._replace(history=stretch.history)
        self._advance(stretch, work, rows)
        if self._joining and _FEWEST_JOINED * len(work.span) <= self._pass_rows:
            yield from self._enqueue(work)
        else:
            yield from self._score_queue()
            yield from self._begin([work])

    def _enqueue(self, work: _Work) -> Iterator[Scored]:
        """Rows that get no score wait too, if there are others before them."""
        if self._queue and _clock(work.span) != _clock(self._queue[0].span):  # a pass has one array of times
            yield from self._score_queue()
        self._queue.append(work)
        # Each stretch is padded to its members' grids, so that a very short one still takes room.
        self._queued += len(work.span) + (self._fitted.look_back + self._fitted.look_ahead) // 4
        if self._queued >= self._pass_rows or not self._queue[0].span.active:
            yield from self._score_queue()

    def _score_queue(self) -> list[Scored]:
        queue, self._queue = self._queue, []
        self._queued = self._pushed_since = 0
        return self._begin(queue) if queue else []

    def _begin(self, works: list[_Work]) -> list[Scored]:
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

    def _in_runs(self, works: list[_Work], before: Future[list[Scored]] | None) -> list[Scored]:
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

    def _in_halves(self, works: list[_Work], before: Future[list[Scored]] | None) -> list[list[Scored]]:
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

    def _results(self, works: list[_Work], before: Future[list[Scored]] | None) -> list[list[Scored]]:
        spans, baselines = [work.span for work in works], None
        parts = [
            Part(each.span, each.history, each.start, each.start + each.rows)
            for each in works
            if each.history
        ]
        if parts and (settling := self._fitted.settling):
            wait = before.result if before else tuple
            baselines = Baselines(settling, parts, self._fitted.look_back, wait, self.repairs)
        if self._joining and spans[1:]:
            scored = self._joining.score_together(spans, self._engine, baselines)
        else:
            scored = self._fitted.score(spans[0], self._engine, baselines)
        starts = np.cumsum([0, *map(len, spans)]).tolist()
        results = [list(work.results(scored, at)) for work, at in zip(works, starts, strict=False)]
        if baselines:
            baselines.keep()
        return results

    def _advance(self, stretch: _Stretch, work: _Work, rows: int) -> None:
        """Move the first `rows` waiting rows, which are the work's, into the past."""
        for part in work.parts:
            chunk, halo = stretch.waiting.popleft()
            if len(part.chunk) < len(chunk):
                stretch.waiting.appendleft(Held(chunk[len(part.chunk) :], halo))
        stretch.rows -= rows
        self._held -= rows
        if (back := self._fitted.look_back) and (stretch.is_open or stretch.waiting):
            past = work.span[max(work.start + rows - back, 0) : work.start + rows]
            may_hold_more = len(work.span) > 2 * back or not work.start  # a first span may be a view
            stretch.past = join([past]) if may_hold_more else past
        self._pass_halo(stretch)

    def _pass_halo(self, stretch: _Stretch, *, is_early: bool = False) -> None:
        """Halo rows that come first need no scoring, unless for a baseline.

        Those that `is_early` lie before its warm-up, and have no true offsets.
        """
        while stretch.waiting and stretch.waiting[0].halo and (is_early or not stretch.history):
            chunk = stretch.waiting.popleft().chunk
            stretch.rows -= len(chunk)
            self._held -= len(chunk)
            if self._fitted.look_back:
                past = [stretch.past] if stretch.past else []
                stretch.past = join(_last_rows([*past, chunk], self._fitted.look_back))

    def _halve(self, rows: int) -> None:
        if rows <= _LEAST_BATCH:
            raise self._out_of_memory(rows)
        if rows // 2 < self.batch_rows:
            self.batch_rows = rows // 2
            log.info(f"{self._engine.device} ran out of memory; going on with {rows // 2:,} rows at once")

    def _out_of_memory(self, rows: int) -> TsadError:
        device = self._engine.device
        problem = f"{device} is out of memory even for {rows} rows at once; free some"
        return CardFull(f"{problem}, or use --device cpu") if device.type == "cuda" else TsadError(problem)


def default_batch_rows(fitted: Scorable, engine: Engine) -> int:
    """Few enough rows to keep memory small, and enough that the rows around them are a small extra."""
    values = _VALUES_AT_ONCE * (16 if engine.device.type == "cuda" else 1)
    rows, halo = values // max(len(fitted.channels), 8), fitted.look_back + fitted.look_ahead
    return max(rows, min(16 * halo, 4 * rows), 8 * halo)


def unscored(chunk: Chunk) -> Scored:
    """The empty result for stopped or excluded rows."""
    rows = len(chunk)
    return Scored(chunk, np.full(rows, np.nan), np.zeros(rows, bool), np.full(rows, -1))


def _end(chunk: Chunk) -> int:
    return chunk.offset + len(chunk)


def _clock(chunk: Chunk) -> str | None:
    return None if chunk.time is None else chunk.time.dtype.kind


def _first_rows(waiting: Iterable[Held], rows: int) -> list[Held]:
    parts = []
    for chunk, halo in waiting:
        if rows <= 0:
            break
        parts.append(Held(chunk[:rows] if rows < len(chunk) else chunk, halo))
        rows -= len(chunk)
    return parts


def _last_rows(chunks: list[Chunk], rows: int) -> list[Chunk]:
    parts: list[Chunk] = []
    while chunks and rows > 0:
        parts.append(chunks.pop()[-rows:])
        rows -= len(parts[-1])
    return parts[::-1]
