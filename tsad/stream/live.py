"""A running stream: a feed, what judges its rows, and the state of both."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from tsad.alarms.model import FittedModel
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.options import ReadOptions
from tsad.io.output import check_output
from tsad.io.plan import ReadPlan
from tsad.io.reading.dates import AmbiguousDates
from tsad.io.reading.formats import open_source
from tsad.io.reading.reader import Reader
from tsad.io.reading.rows import Rows
from tsad.io.reading.source import SAMPLE_ROWS, Block, Source
from tsad.io.results import results_frame
from tsad.persistence.reading import check_plan
from tsad.stream.feed import FEW_ROWS, Feed, Line, Memory
from tsad.stream.scorers import DasrsScorer, ModelScorer
from tsad.stream.state_file import load_state, save_state
from tsad.stream.text import Pipe, PipedSource, Stopped

_PIECE_BYTES = 4 << 20
_PLAN_FIELDS = ("channels", "clock", "zone", "fleet")


class LiveScoring:
    """Each call returns the result rows that are then ready. Saving is the caller's to time."""

    def __init__(
        self,
        scorer: ModelScorer | DasrsScorer,
        fitted: FittedModel | None,
        options: ReadOptions,
        state: Path | None,
        *,
        skip_seen: bool,
    ) -> None:
        if skip_seen and state is None:
            raise TsadError("--skip-seen needs to know what was seen; add --state FILE")
        self.scorer, self.options = scorer, options
        self._fitted, self._state = fitted, state
        self._reading = {"series": options.series is not None, "resample": options.resample}
        self._is_pace_checked = False
        memory = Memory()
        if state is not None:
            check_output(state, options.files)
            if state.exists() and state.stat().st_size:
                memory = self._restored(state)
        channels, step = (fitted.channels, fitted.provenance.step) if fitted else (None, None)
        self._feed = Feed(memory, options, channels, step)
        if skip_seen:
            self._feed.skip_seen()

    @property
    def channels(self) -> tuple[str, ...]:
        """Without a model, there are none until the first rows have come."""
        known = self._fitted or self._feed.memory.plan
        return known.channels if known else ()

    @property
    def has_begun(self) -> bool:
        """Whether any row has ever come, and so has settled the columns of the results."""
        return self._feed.memory.plan is not None

    def take_table(self, table: Any) -> pd.DataFrame:
        source = open_source(table, self.options)
        if not source.estimated_rows:
            return self._results([])
        reader = self._understand(source)
        return self._take(reader, source.blocks(reader.layout.wanted, self._feed.tally))

    def take_text(self, pipe: Pipe) -> Iterator[pd.DataFrame]:
        """The layout is judged anew until there are as many rows as a file is judged by."""
        pieces = _until_stopped(pipe)
        head, source = b"", None
        for lines in pieces:
            if (head := head + lines).strip():
                source = PipedSource(pipe, head, self.options)
                if not self._needs_more(source):
                    break
        if source is None or not source.body.strip():
            return
        reader = self._understand(source)
        yield self._take(reader, source.blocks(reader.layout.wanted, self._feed.tally))
        for lines in pieces:
            if max(head.count(b"\n"), head.count(b"\r")) <= SAMPLE_ROWS:
                source = PipedSource(pipe, head := head + lines, self.options)
                reader = self._understand(source)
            yield self._take(reader, [source.parse(lines, reader.layout.wanted, self._feed.tally)])

    def finish(self) -> pd.DataFrame:
        return self._results(self._feed.finish(), end=True)

    def save(self) -> None:
        memory = self._feed.memory
        if self._state is None or memory.plan is None:
            return
        lines = [
            [series, vars(line) | {name: _plain(getattr(line, name)) for name in ("cell", "last")}]
            for series, line in memory.lines.items()
        ]
        feed = vars(memory) | {
            "plan": {name: getattr(memory.plan, name) for name in _PLAN_FIELDS},
            "lines": lines,
        }
        state = {
            "judge": self.scorer.name,
            "reading": self._reading,
            "feed": feed,
            "held": self.scorer.state(),
        }
        save_state(state, self._state)

    def _restored(self, path: Path) -> Memory:
        try:
            state = load_state(path)
            if state["judge"] != self.scorer.name:
                owner = "DASRS" if state["judge"] == DasrsScorer.name else "another model"
                owner = "a model" if self._fitted is None else owner
                raise TsadError(f"it is the state of {owner}; go on with that, or name a new file")
            for key, value in self._reading.items():
                if state["reading"][key] != value:
                    raise TsadError(f"it was begun with another --{key}; give the same, or name a new file")
            self.scorer.restore(state["held"])
        except TsadError as error:
            raise TsadError(f"{path}: {error}") from None
        feed = state["feed"]
        plan = ReadPlan(**feed["plan"] | {"channels": tuple(feed["plan"]["channels"])})
        lines = {
            series: Line(**line | {name: line[name] and Rows(**line[name]) for name in ("cell", "last")})
            for series, line in feed["lines"]
        }
        return Memory(**feed | {"plan": plan, "lines": lines})

    def _needs_more(self, source: PipedSource) -> bool:
        """Whether the first rows may be too few or too blank to show the layout."""
        rows = len(source.body.splitlines())
        if rows >= FEW_ROWS:
            return False
        if not source.body.strip(source.delimiter.encode() + b" \r\n"):
            return True
        try:
            layout = self._feed.reader_of(source).layout
        except TsadError as error:  # without a model, the channels themselves are still to be seen
            return self._fitted is None and not isinstance(error, AmbiguousDates)
        may_wait = self._fitted is not None and not self.has_begun and rows <= self._fitted.look_ahead
        return may_wait and layout.clock is None

    def _understand(self, source: Source) -> Reader:
        reader, plan = self._feed.understand(source)
        if self._fitted and not self._is_pace_checked and reader.cadence.steps >= FEW_ROWS:
            self._is_pace_checked = True
            check_plan(self._fitted, plan, source.name)
        return reader

    def _take(self, reader: Reader, blocks: Iterable[Block]) -> pd.DataFrame:
        """All is read and checked first, so that rows that are refused leave the stream as it was."""
        parts, progress = self._feed.rows_of(reader, blocks)
        if self._fitted is not None:
            for part in parts:
                self._fitted.series_of(Chunk(part.values, part.place, series=part.series))
        return self._results(self._feed.chunks(parts, progress, reader.source.name))

    def _results(self, chunks: Iterable[Chunk], *, end: bool = False) -> pd.DataFrame:
        plan = self._feed.memory.plan or ReadPlan((), fleet=self.options.series is not None)
        return results_frame(self.scorer.score(chunks, end=end), plan, plan.channels)


def _until_stopped(pipe: Pipe) -> Iterator[bytes]:
    with suppress(Stopped):
        yield from pipe.pieces(_PIECE_BYTES)


def _plain(rows: Rows | None) -> dict[str, Any] | None:
    return None if rows is None else rows.arrays | {"series": rows.series}
