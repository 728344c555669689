"""The three kinds of work in a job: outlining a recording, scoring it or part of it, and joining parts."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from tsad.archive.journal import Journal
from tsad.archive.messages import Tick
from tsad.archive.outline import Misread, Section, among_halo, moments, named_chunks, outline
from tsad.archive.snapshot import Stamp
from tsad.archive.worker_context import WorkerContext
from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored
from tsad.io.overlap import ahead, behind, mapped_on
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.io.results.writer import ResultWriter
from tsad.io.rows import BLANK_SERIES
from tsad.io.time.dates import AmbiguousDates
from tsad.model.findings import Findings, ScoredPart
from tsad.model.fitted import FittedModel
from tsad.model.pipeline import refusal_of
from tsad.scoring.scorer import Held

_PACKED_BYTES_PER_VALUE = 3  # for the progress bar, where compression hides the number of rows


@dataclass(frozen=True)
class Draft:
    """A result to write."""

    path: Path
    source: str
    """The input's path, as the user gave it."""
    name: str
    """The input's name in the job."""
    real_name: str


@dataclass(frozen=True)
class Outline:
    """What an `OutlineTask` found."""

    recording: Recording | None
    sections: list[Section]
    """Empty for a lone file that cannot be read in parts."""
    bad: dict[Path, Exception] = field(default_factory=dict)
    """The files that had to be left out."""


@dataclass(frozen=True)
class OutlineTask:
    """Outline files joined in time order."""

    names: dict[Path, str]
    section_rows: int

    def run(self, context: WorkerContext, tick: Tick) -> Outline:
        paths = list(self.names)
        if len(paths) == 1 and not context.options.continuous:
            return self._of_lone_file(context, paths)
        try:
            return self._of_files(context, paths, {})
        except TsadError:
            if not (bad := _misfits(context, paths)):
                raise
        good = [path for path in paths if path not in bad]
        return self._of_files(context, good, bad) if good else Outline(None, [], bad)

    def _of_files(self, context: WorkerContext, paths: list[Path], bad: dict[Path, Exception]) -> Outline:
        recording = context.open(paths)
        sections = self._outline(context, recording)
        for series in {series for section in sections for series in section.starts}:
            _check_series(series, context.fitted)
        return Outline(recording, sections, bad)

    def _of_lone_file(self, context: WorkerContext, paths: list[Path]) -> Outline:
        """Where stretches lie does not depend on the values, so one channel is read."""
        recording = context.open(paths)
        if recording.seekable_rows(0) is None:
            return Outline(recording, [])
        slim = recording
        with suppress(TsadError):  # channels may be matched by position
            slim = context.open(paths, context.fitted.channels[:1])
        same_clock = slim.plan.time_column == recording.plan.time_column
        return Outline(recording, self._outline(context, slim if same_clock else recording))

    def _outline(self, context: WorkerContext, recording: Recording) -> list[Section]:
        names = [self.names[path] for path in recording.paths]
        return outline(recording, names, self.section_rows, context.fitted)


@dataclass(frozen=True)
class ScoreTask:
    """Score a file, or consecutive sections of a recording, going on from the journal."""

    recording: Recording | Path
    names: list[str]
    """Of each of the recording's files."""
    sections: list[Section]
    """Empty for the whole recording."""
    journal: Path
    drafts: dict[int, Draft]
    """By `Chunk.source`. Without any, the scores stay in the journal for a `JoinTask`."""
    size: float
    """In bytes of input."""
    listed: dict[Path, Stamp]
    """The files that it needs, as they were when the job listed them."""
    warm_up: Sequence[Section] = ()
    """The sections just before its own, whose rows the scorer must have seen."""

    def open(self, context: WorkerContext) -> Recording:
        return self.recording if isinstance(self.recording, Recording) else context.open([self.recording])

    def run(self, context: WorkerContext, tick: Tick) -> dict[int, Findings]:
        recording = self.open(context)
        guess = self.size / (_PACKED_BYTES_PER_VALUE * len(context.fitted.channels))
        meter = _Meter(tick, self.size, self._wanted or recording.estimated_rows or guess)
        journal = Journal(self.journal, self.listed)
        journal.drop_strays()
        with _results(context, recording.plan, self.drafts) as (write, findings):
            reached = {}
            for scored_part in journal.replay():
                write(scored_part)
                reached[scored_part.scored.chunk.series] = moments(scored_part.scored.chunk, 0)[1]
            meter.skip(journal.done.total())

            if journal.done.total() != self._wanted:
                chunks = _after(journal.done.copy(), self._chunks(context, recording))
                left = self._wanted - journal.done.total() if self._wanted else math.inf
                chunks = _from_warm_up(reached, chunks, context.fitted)
                self._score(context, chunks, left, [journal.add, write], meter)
            if not self.drafts:
                journal.flush()
        meter.finish()
        return findings

    @property
    def _wanted(self) -> int | None:
        return sum(section.count for section in self.sections) if self.sections else None

    def _chunks(self, context: WorkerContext, recording: Recording) -> Iterator[Held]:
        chunks = named_chunks(recording, self.names, context.batch_rows)
        if not self.sections:
            return (Held(chunk, False) for chunk in chunks)
        return among_halo(self.sections, self.warm_up, chunks, context.fitted.look_back)

    def _score(
        self,
        context: WorkerContext,
        chunks: Iterator[Held],
        left: float,
        keepers: list[Callable[[ScoredPart], None]],
        meter: "_Meter",
    ) -> None:
        with ExitStack() as stack:
            pipeline = stack.enter_context(context.pipeline(self.names[0], meter.rows))
            threads, depth = 0, context.chunks_ahead
            if meter.rows > context.batch_rows:  # one batch has nothing to overlap with
                threads, chunks = context.spare_threads, stack.enter_context(ahead(chunks, depth))
                keepers = [stack.enter_context(behind(each, max(depth, 8))) for each in keepers]
            parts = mapped_on(threads, partial(context.part, self.names), _up_to(left, pipeline.run(chunks)))
            for scored_part in stack.enter_context(closing(parts)):
                for keep in keepers:
                    keep(scored_part)
                meter.add(len(scored_part.scored.chunk))


@dataclass(frozen=True)
class JoinTask:
    """Write one file's result from the journals of its parts."""

    plan: ReadPlan
    journals: list[Path]
    rows: int
    drafts: dict[int, Draft]

    def run(self, context: WorkerContext, tick: Tick) -> dict[int, Findings]:
        (source,) = self.drafts
        replayed = (scored_part for folder in self.journals for scored_part in Journal(folder).replay())
        with _results(context, self.plan, self.drafts) as (write, findings), ahead(replayed, 16) as coming:
            for scored_part in coming:
                write(scored_part)
            if findings[source].rows != self.rows:
                raise Misread("some of its scored parts are missing; run the same command again")
        return findings


class _Meter:
    """Turns rows into a task's share of the job."""

    def __init__(self, tick: Tick, size: float, rows: float) -> None:
        self.rows = rows
        self._tick, self._left, self._each = tick, size, size / max(rows, 1)

    def add(self, rows: int) -> None:
        self._tick(rows, self._take(rows))

    def skip(self, rows: int) -> None:
        if rows:
            self._tick(0, self._take(rows))

    def finish(self) -> None:
        self._tick(0, self._left)

    def _take(self, rows: int) -> float:
        share = min(self._left, rows * self._each)
        self._left -= share
        return share


@contextmanager
def _results(
    context: WorkerContext, plan: ReadPlan, drafts: dict[int, Draft]
) -> Iterator[tuple[Callable[[ScoredPart], None], dict[int, Findings]]]:
    """A function that adds scores to the drafts, and the findings that it gathers."""
    findings = {source: Findings.of(plan, draft.name) for source, draft in drafts.items()}
    with ExitStack() as stack:
        writers = {
            source: stack.enter_context(
                ResultWriter(draft.path, plan, columns=context.fitted.columns, metadata={})
            )
            for source, draft in drafts.items()
        }

        def write(scored_part: ScoredPart) -> None:
            if (source := scored_part.scored.chunk.source) in drafts:
                writers[source].write(scored_part.scored)
                findings[source].add(scored_part)

        yield write, findings
        for source, draft in drafts.items():
            writers[source].add_metadata(
                context.metadata(draft.source, draft.real_name, plan, findings[source])
            )


def _up_to(rows: float, results: Iterable[Scored]) -> Iterator[Scored]:
    """After so many rows, only a halo is left."""
    for scored in results:
        yield scored
        if not (rows := rows - len(scored.chunk)):
            return


def _after(done: Counter[str | None], chunks: Iterable[Held]) -> Iterator[Held]:
    """The chunks, with the first rows of each series, which are scored already, as a halo."""
    for chunk, halo in chunks:
        if not halo and (rows := min(done[chunk.series], len(chunk))):
            done[chunk.series] -= rows
            yield Held(chunk[:rows], True)
            chunk = chunk[rows:]
        if len(chunk):
            yield Held(chunk, halo)


def _from_warm_up(
    reached: dict[str | None, float], chunks: Iterable[Held], model: FittedModel
) -> Iterator[Held]:
    """The chunks without the halo that lies too far before the moments that their series had `reached`."""
    tails = defaultdict[str | None, deque[Chunk]](deque)
    for chunk, halo in chunks:
        tail = tails[chunk.series]
        if halo and chunk.series in reached and _is_before_warm_up(chunk, reached[chunk.series], model):
            tail.append(chunk)
            needed = model.look_back + (model.warm_up if chunk.time is None else 0)
            while tail and sum(map(len, tail)) - len(tail[0]) >= needed:
                tail.popleft()
        else:
            reached.pop(chunk.series, None)
            yield from (Held(each, True) for each in tails.pop(chunk.series))
            yield Held(chunk, halo)


def _is_before_warm_up(chunk: Chunk, reached: float, model: FittedModel) -> bool:
    """Without a clock, only the rows after it tell, so it is taken to be."""
    return chunk.time is None or moments(chunk, 0)[1] < reached - model.warm_up - 1


def _check_series(series: str | None, fitted: FittedModel) -> None:
    if series != BLANK_SERIES and (refusal := refusal_of(series, fitted)):
        raise refusal


def _misfits(context: WorkerContext, paths: list[Path]) -> dict[Path, Exception]:
    """The files that cannot be read on their own, and those whose times are of another kind than most."""
    bad: dict[Path, Exception] = {}
    forms = {}
    for path in paths:
        try:
            recording = context.open([path])
            for chunk in recording.chunks():
                _check_series(chunk.series, context.fitted)
            forms[path] = recording.plan.clock, recording.plan.zone is None, recording.plan.own_rows
        except AmbiguousDates:  # the others may settle them
            continue
        except TsadError as error:
            bad[path] = error
    usual = [form for form, _ in Counter(forms.values()).most_common(1)]
    unlike = "its times or layout differ in kind from the other files'; score it without --continuous"
    return bad | {path: TsadError(unlike) for path, form in forms.items() if form not in usual}
