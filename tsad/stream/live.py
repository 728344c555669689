"""A running stream: a feed, what scores its rows, and the state of both."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from tsad.alarms.builder import Change
from tsad.alarms.events import EventRules, events_table, written
from tsad.errors import TsadError
from tsad.io.formats.detection import open_source
from tsad.io.options import ReadOptions
from tsad.io.output import check_output
from tsad.io.plan import ReadPlan
from tsad.io.repairs import Repairs, RepairTable
from tsad.io.results.tables import Columns, position_field, results_frame
from tsad.io.rows import BLANK_SERIES
from tsad.io.source import SAMPLE_ROWS, Block
from tsad.io.tables.reader import Reader
from tsad.io.time.cadence import FEW_STEPS
from tsad.io.time.dates import AmbiguousDates
from tsad.model.fitted import FittedModel
from tsad.model.live import LivePipeline, LiveResults
from tsad.model.mismatch import LiveMismatch
from tsad.model.pipeline import Pipeline, ScoringStage, refusal_of
from tsad.persistence.model_file import model_digest
from tsad.persistence.reading import check_plan
from tsad.stream.event_log import Entry, EventLog, entry_of
from tsad.stream.feed import Batch, Feed
from tsad.stream.outbox import Outbox
from tsad.stream.state_file import StateFile
from tsad.stream.text import Pipe, PipedJson, PipedSource, Stopped, piped_source

_PIECE_BYTES = 4 << 20
_DASRS = "dasrs"
"""What a state names as its scorer, in place of a model's digest."""


class LiveScoring:
    """Each call returns the result rows that are then ready. Saving is the caller's to time."""

    def __init__(
        self,
        scorer: ScoringStage,
        fitted: FittedModel | None,
        options: ReadOptions,
        state: Path | None,
        *,
        skip_seen: bool | None,
        wait: int,
        events: Path | None = None,
        outbox: Outbox | None = None,
    ) -> None:
        if skip_seen and state is None:
            raise TsadError("--skip-seen needs to know what was seen; add --state FILE")
        if not str(wait).isdigit():
            raise TsadError(f"--wait must be a number of rows, 0 or more, not {wait!r}")
        self.options, self._fitted = options, fitted
        self._state = None if state is None else StateFile(state)
        self._scorer_name = _DASRS if fitted is None else model_digest(fitted)
        self._reading = {"series": options.series is not None, "resample": options.resample}
        self._zones: set[str | None] = set()
        scoring = Pipeline(scorer, fitted, options.notes, "the stream", strict=False)
        self.pipeline = LivePipeline(scoring, fitted.events if fitted else EventRules())
        self._mismatch = None if fitted is None else LiveMismatch(fitted, options.notes)
        channels = fitted.channels if fitted else None
        self._feed = Feed(self.pipeline, options, channels, skip_seen=skip_seen, wait=wait)
        self._log = None if events is None else _event_log(events, state, options)
        self.outbox = outbox
        self._sinks: list[EventLog | Outbox] = [each for each in (self._log, outbox) if each]
        self.kept: dict[str, Any] = {}
        """Whatever a driver wants saved with the rows."""
        saved = None
        if self._state is not None:
            check_output(self._state.path, options.files)
            if saved := self._state.load():
                self._restore(saved, self._state.path)
        self._mark_ends(saved)

    @property
    def channels(self) -> tuple[str, ...]:
        """Without a model, there are none until the first rows have come."""
        return (self._fitted or self._plan).channels

    @property
    def time_type(self) -> Any:
        return position_field(self._plan).type.to_pandas_dtype()

    @property
    def feed(self) -> Feed:
        """For a driver that checks a batch between reading it and `take`."""
        return self._feed

    @property
    def has_state(self) -> bool:
        return self._state is not None

    @property
    def has_begun(self) -> bool:
        """Whether any row has ever come, and so has settled the columns of the results."""
        return self._feed.settled.plan is not None

    def open_events(self) -> pd.DataFrame:
        events, fleet = self.pipeline.open_events, self._plan.fleet
        has_reason = self._fitted is not None and self._fitted.columns.reason
        events = [event for event in events if has_reason or not event.is_notice]
        return events_table(events, self.channels, self.time_type, fleet=fleet, reason=has_reason)

    def repair(self, table: RepairTable) -> None:
        repairs = Repairs.read(table, self.channels, self.options.series)
        self._results(self.pipeline.repair(repairs))
        if self._fitted is not None:
            self._fitted.warn_of_unknown(repairs, self.pipeline.series)

    def take_table(self, table: Any) -> pd.DataFrame:
        source = open_source(table, self.options)
        if not source.estimated_rows:
            return self._results(LiveResults([], []))
        reader = self._feed.understand(source)
        return self._take(reader, source.blocks(reader.layout.wanted, self._feed.tally), is_table=True)

    def take(self, batch: Batch, *, is_table: bool = True) -> pd.DataFrame:
        """All is checked first, so that rows that are refused leave the stream as it was.

        A caller in Python can go on when a table with a strange series is refused. On a pipe that would end
        the watch over all the others, so its rows are left unscored, unless there are no others.
        """
        if self._fitted is not None:
            names = {part.series for part in batch.parts} - {BLANK_SERIES}
            refusals = [each for name in names if (each := refusal_of(name, self._fitted))]
            if refusals and (is_table or (len(refusals) == len(names) and not self.has_begun)):
                raise refusals[0]
            if (plan := batch.recording.plan).zone not in self._zones:
                self._zones.add(plan.zone)
                check_plan(self._fitted, plan, batch.reader.source.name)
        return self._results(self._feed.take(batch, is_whole=is_table))

    def take_text(self, pipe: Pipe) -> Iterator[pd.DataFrame]:
        """The layout is worked out anew until there are as many rows as a file's sample has."""
        pieces = _until_stopped(pipe)
        head, source = b"", None
        for lines in pieces:
            if (head := head + lines).strip():
                source = piped_source(pipe, head, self.options)
                if not self._needs_more(source):
                    break
        if source is None or not source.body.strip():
            return
        reader = self._feed.understand(source)
        yield self._take(reader, source.blocks(reader.layout.wanted, self._feed.tally))
        for lines in pieces:
            if max(head.count(b"\n"), head.count(b"\r")) <= SAMPLE_ROWS:
                source = piped_source(pipe, head := head + lines, self.options)
                reader = self._feed.understand(source)
            yield self._take(reader, [source.parse(lines, reader.layout.wanted, self._feed.tally)])

    def finish(self) -> pd.DataFrame:
        output = self.pipeline.finish()
        self._feed.report()
        return self._results(output)

    def exclusive(self) -> AbstractContextManager[None]:
        """No other stream may use the state meanwhile. Rows are taken and saved within this."""
        return nullcontext() if self._state is None else self._state.held()

    def save(self) -> None:
        """Write the events, and then the state. Only then does the webhook hear of them."""
        for sink in self._sinks:
            sink.flush()
        if self._state is not None and self.has_begun:
            self._state.save(self._snapshot())
        if self.outbox is not None:
            self.outbox.release()

    def tell(self, change: Change) -> None:
        """Add a line to the events, and a message to the outbox."""
        for sink in self._sinks:
            sink.add(self.entry_of(change))

    def entry_of(self, change: Change) -> Entry:
        return entry_of(change, self.channels, self.time_type)

    @property
    def _plan(self) -> ReadPlan:
        return self._feed.settled.plan or ReadPlan((), fleet=self.options.series is not None)

    def _snapshot(self) -> dict[str, Any]:
        return {
            "scorer": self._scorer_name,
            "reading": self._reading,
            "feed": self._feed.state() if self.has_begun else None,
            "pipeline": self.pipeline.state(),
            "kept": self.kept,
        } | self._ends()

    def _ends(self) -> dict[str, Any]:
        return {"log": self._log and self._log.state(), "outbox": self.outbox and self.outbox.state()}

    def _mark_ends(self, saved: dict[str, Any] | None) -> None:
        """Save where the log and the outbox end, so that even a first batch is added to them only once."""
        if self._state is None or not self._sinks:
            return
        with self._state.held():
            saved = saved or self._snapshot() | {"log": None, "outbox": None}
            if self._log is not None and saved["log"]:
                self._log.restore(saved["log"])
            if self.outbox is not None:
                self.outbox.restore(saved["outbox"])
            self._state.save(saved | self._ends())
        if self.outbox is not None:
            self.outbox.release()

    def _restore(self, state: dict[str, Any], path: Path) -> None:
        """A model goes on from its own states, and from those of the models that it was made from."""
        ancestors = self._fitted.provenance.ancestors if self._fitted else ()
        try:
            if state["scorer"] not in (self._scorer_name, *ancestors):
                owner = "DASRS" if state["scorer"] == _DASRS else "another model"
                owner = "a model" if self._fitted is None else owner
                raise TsadError(f"it is the state of {owner}; go on with that, or name a new file")
            for key, value in self._reading.items():
                if state["reading"][key] != value:
                    raise TsadError(f"it was begun with another --{key}; give the same, or name a new file")
            self.pipeline.restore(state["pipeline"])
        except TsadError as error:
            raise TsadError(f"{path}: {error}") from None
        self.kept = state["kept"]
        if state["feed"]:
            self._feed.restore(state["feed"])

    def _needs_more(self, source: PipedSource) -> bool:
        """Whether the first rows may be too few or too blank to show the layout."""
        rows = len(source.body.splitlines())
        if rows >= FEW_STEPS:
            return False
        if not source.body.strip((source.delimiter or "").encode() + b" \r\n"):
            return True
        try:
            layout = self._feed.reader_of(source).layout
        except TsadError as error:  # without a model or a header, the channels are still to be seen
            may_show_more = self._fitted is None or isinstance(source, PipedJson)
            return may_show_more and not isinstance(error, AmbiguousDates)
        may_wait = self._fitted is not None and not self.has_begun and rows <= self._fitted.look_ahead
        return may_wait and layout.clock is None

    def _take(self, reader: Reader, blocks: Iterable[Block], *, is_table: bool = False) -> pd.DataFrame:
        return self.take(self._feed.read(reader, blocks), is_table=is_table)

    def _results(self, output: LiveResults) -> pd.DataFrame:
        for change in output.changes:
            self.tell(change)
        if self._mismatch is not None:
            for scored in output.results:
                self._mismatch.add(scored)
        if self._log is not None:
            self._log.clear_lost(self._latest_time)
        columns = Columns(self._plan.channels) if self._fitted is None else self._fitted.columns
        return results_frame([part for part in output.results if len(part.chunk)], self._plan, columns)

    def _latest_time(self, series: str | None) -> Any:
        latest = self.pipeline.events.latest(series)
        return None if latest is None else written([latest], self.time_type)[0]


def _event_log(path: Path, state: Path | None, options: ReadOptions) -> EventLog:
    check_output(path, options.files)
    if state is not None and path.resolve() == state.resolve():
        raise TsadError(f"{path} cannot be both the state and the events; give --events a file of its own")
    return EventLog(path)


def _until_stopped(pipe: Pipe) -> Iterator[bytes]:
    with suppress(Stopped):
        yield from pipe.pieces(_PIECE_BYTES)
