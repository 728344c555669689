"""The chunk loop, which is the only way rows are scored: chunks in, results out, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored, join
from tsad.io.repairs import Repairs
from tsad.kernels.allocator import reuse_freed_memory
from tsad.kernels.engine import Engine
from tsad.scoring.baseline import History, clock_of
from tsad.scoring.passes import Held as Held
from tsad.scoring.passes import Passes, Scorable, Work, first_rows
from tsad.scoring.passes import unscored as unscored

_VALUES_AT_ONCE = 1 << 19
_MOST_HELD = 8  # passes' worth of rows, over all the series of a fleet


@dataclass
class _Stretch:
    """The rows of one series that are not yet scored, and the scored ones that they look back on."""

    past: Chunk | None = None
    waiting: deque[Held] = field(default_factory=deque)
    rows: int = 0
    is_open: bool = True
    history: History | None = None
    """Its series' baseline, if it has one. Halo rows then add to that, and so are scored too."""


class Scorer:
    """Holds each row back until its look-ahead has come, so that where chunks end changes nothing.

    Within a series results come in the order of the rows, and each lies within one chunk that was pushed.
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
        self._passes = Passes(self._fitted, engine, batch_rows or default_batch_rows(fitted, engine), pair)
        self._stretches: dict[str | None, _Stretch] = {}
        self._histories: dict[str | None, History] = {}
        self._held = 0

    @property
    def batch_rows(self) -> int:
        """Running out of memory lowers it."""
        return self._passes.batch_rows

    @property
    def repairs(self) -> Repairs:
        """After each, a baseline starts anew."""
        return self._passes.repairs

    @repairs.setter
    def repairs(self, repairs: Repairs) -> None:
        self._passes.repairs = repairs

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
        rows = len(chunk)
        if chunk.offset == 0 or not chunk.active:
            yield from self._close(chunk.series)
        if not chunk.active and not halo:
            yield from self._passes.add(Work(chunk, 0, rows, [Held(chunk, False)]))
        elif chunk.active and rows:
            if (stretch := self._stretches.get(chunk.series)) is None:
                stretch = self._stretches[chunk.series] = _Stretch(history=self._history_for(chunk))
            if stretch.waiting and _end(stretch.waiting[-1].chunk) != chunk.offset:
                self._pass_halo(stretch, is_early=True)
            stretch.waiting.append(Held(chunk, halo))
            stretch.rows += rows
            self._held += rows
            self._pass_halo(stretch)
            while stretch.rows >= self._passes.rows + self._fitted.look_ahead:
                yield from self._pass(stretch, self._passes.rows)
            unready = 2 * self._fitted.look_ahead * len(self._stretches)
            if self._held > _MOST_HELD * self.batch_rows + unready:
                yield from self.flush()
        yield from self._passes.after(rows)

    def flush(self) -> Iterator[Scored]:
        """Score every row whose look-ahead has come, however few they are."""
        for stretch in self._stretches.values():
            yield from self._drain(stretch, keep=self._fitted.look_ahead)
        yield from self._passes.flush()

    def finish(self) -> Iterator[Scored]:
        """End every stretch, and score the rows that were held back."""
        yield from self.end_stretches()
        yield from self._passes.flush()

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
        for series, blocks, sums in state["baselines"].get(self._fitted.errors_digest, ()):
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
            yield from self._pass(stretch, min(stretch.rows - keep, self._passes.rows))

    def _pass(self, stretch: _Stretch, rows: int) -> list[Scored]:
        """Score the next `rows` waiting rows."""
        parts = first_rows(stretch.waiting, rows)
        while parts[-1].halo and not stretch.history:
            rows -= len(parts.pop().chunk)
        ahead = [part.chunk for part in first_rows(stretch.waiting, rows + self._fitted.look_ahead)]
        start = 0 if stretch.past is None else len(stretch.past)
        work = Work(_span(stretch.past, ahead, rows), start, rows, parts, stretch.history)
        self._advance(stretch, work, rows)
        return self._passes.add(work)

    def _advance(self, stretch: _Stretch, work: Work, rows: int) -> None:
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


def default_batch_rows(fitted: Scorable, engine: Engine) -> int:
    """Few enough rows to keep memory small, and enough that the rows around them are a small extra."""
    values = _VALUES_AT_ONCE * (16 if engine.device.type == "cuda" else 1)
    rows, halo = values // max(len(fitted.channels), 8), fitted.look_back + fitted.look_ahead
    return max(rows, min(16 * halo, 2 * rows - halo), 3 * halo // 2)


def _span(past: Chunk | None, ahead: list[Chunk], rows: int) -> Chunk:
    """Around the first `rows` that lie ahead. The past may be a halo, whose own offset says little."""
    after = sum(map(len, ahead)) - rows
    if past is None:
        return join(ahead, (0, after)) if ahead[1:] or after else ahead[0]
    start, first = len(past), ahead[0]
    offset, origin = first.offset - start, None if first.origin is None else first.origin - start
    if (past.offset, past.origin) != (offset, origin):
        past = replace(past, offset=offset, origin=origin)
    return join([past, *ahead], (start, after))


def _end(chunk: Chunk) -> int:
    return chunk.offset + len(chunk)


def _last_rows(chunks: list[Chunk], rows: int) -> list[Chunk]:
    parts: list[Chunk] = []
    while chunks and rows > 0:
        parts.append(chunks.pop()[-rows:])
        rows -= len(parts[-1])
    return parts[::-1]
