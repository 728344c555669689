"""The three kinds of work in a job: outlining a recording, scoring it or part of it, and joining parts."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from tsad.archive.findings import Findings, ScoredPart
from tsad.archive.journal import Journal
from tsad.archive.outline import Misread, Piece, Section, all_pieces, outline, pieces_of
from tsad.archive.overlap import ahead, behind
from tsad.archive.snapshot import Stamp
from tsad.archive.workbench import Tick, Workbench
from tsad.errors import TsadError
from tsad.io.chunk import Scored
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.io.results import ResultWriter
from tsad.io.time.dates import AmbiguousDates
from tsad.scoring.scorer import Scorer, unscored

_PACKED_BYTES_PER_VALUE = 3  # for the progress bar, where compression hides the number of rows


@dataclass(frozen=True)
class Draft:
    """A result to write."""

    path: Path
    source: str
    """The input's path, as the user gave it."""


@dataclass(frozen=True)
class Survey:
    """What a `SurveyTask` found."""

    recording: Recording | None
    sections: list[Section]
    """Empty for a lone file that cannot be read in parts."""
    bad: dict[Path, Exception] = field(default_factory=dict)
    """The files that had to be left out."""


@dataclass(frozen=True)
class SurveyTask:
    """Outline files joined in time order."""

    names: dict[Path, str]
    section_rows: int

    def run(self, bench: Workbench, tick: Tick) -> Survey:
        paths = list(self.names)
        if len(paths) == 1 and not bench.options.continuous:
            return self._of_lone_file(bench, paths)
        try:
            return self._survey(bench, paths, {})
        except TsadError:
            if not (bad := _misfits(bench, paths)):
                raise
        good = [path for path in paths if path not in bad]
        return self._survey(bench, good, bad) if good else Survey(None, [], bad)

    def _survey(self, bench: Workbench, paths: list[Path], bad: dict[Path, Exception]) -> Survey:
        recording = bench.open(paths)
        sections = self._outline(bench, recording)
        for series in {series for section in sections for series in section.anchors}:
            bench.can_score(series)
        return Survey(recording, sections, bad)

    def _of_lone_file(self, bench: Workbench, paths: list[Path]) -> Survey:
        """Where stretches lie does not depend on the values, so one channel is read."""
        recording = bench.open(paths)
        if recording.seekable_rows(0) is None:
            return Survey(recording, [])
        slim = recording
        with suppress(TsadError):  # channels may be matched by position
            slim = bench.open(paths, bench.fitted.channels[:1])
        same_clock = slim.plan.time_column == recording.plan.time_column
        return Survey(recording, self._outline(bench, slim if same_clock else recording))

    def _outline(self, bench: Workbench, recording: Recording) -> list[Section]:
        names = [self.names[path] for path in recording.paths]
        return outline(recording, names, self.section_rows, bench.fitted.look_back, bench.fitted.look_ahead)


class Namer:
    """Tells the events of a scorer's results which file and stretch they are in."""

    def __init__(self, names: list[str], merge_gap: int) -> None:
        self._names, self._merge_gap = names, merge_gap
        self._stretches: dict[str | None, deque[tuple[str, int]]] = {}
        """Of the rows whose results have not come, and how many are in each."""

    def expect(self, piece: Piece) -> None:
        if not piece.halo:
            self._stretches.setdefault(piece.chunk.series, deque()).append((piece.stretch, len(piece.chunk)))

    def named(self, scored: Scored) -> ScoredPart:
        chunk, held = scored.chunk, self._stretches[scored.chunk.series]
        stretch, rows = held.popleft()
        if rows > len(chunk):
            held.appendleft((stretch, rows - len(chunk)))
        return ScoredPart.of(scored, self._names[chunk.source], stretch, self._merge_gap)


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

    def open(self, bench: Workbench) -> Recording:
        return self.recording if isinstance(self.recording, Recording) else bench.open([self.recording])

    def run(self, bench: Workbench, tick: Tick) -> dict[int, Findings]:
        recording = self.open(bench)
        guess = self.size / (_PACKED_BYTES_PER_VALUE * len(bench.fitted.channels))
        meter = _Meter(tick, self.size, self._wanted or recording.estimated_rows or guess)
        journal = Journal(self.journal, self.listed)
        journal.drop_strays()
        with _results(bench, recording.plan, self.drafts) as (write, findings):
            for scored_part in journal.replay():
                write(scored_part)
            meter.skip(journal.done.total())

            def keep(scored_part: ScoredPart) -> None:
                journal.add(scored_part)
                write(scored_part)

            if journal.done.total() != self._wanted:
                self._score(bench, recording, journal.done.copy(), keep, meter)
            if not self.drafts:
                journal.flush()
        meter.finish()
        return findings

    @property
    def _wanted(self) -> int | None:
        return sum(section.count for section in self.sections) if self.sections else None

    def _score(
        self,
        bench: Workbench,
        recording: Recording,
        done: Counter[str | None],
        keep: Callable[[ScoredPart], None],
        meter: "_Meter",
    ) -> None:
        pieces = all_pieces(recording, self.names, bench.batch_rows)
        if self.sections:
            pieces = pieces_of(self.sections, pieces, bench.fitted.look_back)
        left = self._wanted - done.total() if self._wanted else math.inf
        pieces = _after(done, pieces)
        with ExitStack() as stack:
            scorer = stack.enter_context(bench.scorer(meter.rows))
            if meter.rows > bench.batch_rows:  # one batch has nothing to overlap with
                pieces, keep = stack.enter_context(ahead(pieces)), stack.enter_context(behind(keep))
            for scored_part in self._scored_parts(bench, scorer, pieces):
                keep(scored_part)
                meter.add(len(scored_part.scored.chunk))
                if not (left := left - len(scored_part.scored.chunk)):
                    break

    def _scored_parts(
        self, bench: Workbench, scorer: Scorer, pieces: Iterable[Piece]
    ) -> Iterator[ScoredPart]:
        namer = Namer(self.names, bench.fitted.events.merge_gap)
        for piece in pieces:
            chunk = piece.chunk
            namer.expect(piece)
            if bench.can_score(chunk.series):
                yield from map(namer.named, scorer.push(chunk, piece.halo))
            elif not piece.halo:
                message = "some rows get no score, since their series is blank"
                bench.options.notes.report(self.names[chunk.source], "unnamed", message)
                yield namer.named(unscored(chunk))
        yield from map(namer.named, scorer.finish())


@dataclass(frozen=True)
class JoinTask:
    """Write one file's result from the journals of its parts."""

    plan: ReadPlan
    journals: list[Path]
    rows: int
    drafts: dict[int, Draft]

    def run(self, bench: Workbench, tick: Tick) -> dict[int, Findings]:
        (source,) = self.drafts
        replayed = (scored_part for folder in self.journals for scored_part in Journal(folder).replay())
        with _results(bench, self.plan, self.drafts) as (write, findings), ahead(replayed, 16) as coming:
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
    bench: Workbench, plan: ReadPlan, drafts: dict[int, Draft]
) -> Iterator[tuple[Callable[[ScoredPart], None], dict[int, Findings]]]:
    """A function that adds scores to the drafts, and the findings that it gathers."""
    findings = {source: Findings.of(plan) for source in drafts}
    with ExitStack() as stack:
        writers = {
            source: stack.enter_context(
                ResultWriter(
                    draft.path, plan, columns=bench.fitted.columns, metadata=bench.metadata(draft.source)
                )
            )
            for source, draft in drafts.items()
        }

        def write(scored_part: ScoredPart) -> None:
            if (source := scored_part.scored.chunk.source) in drafts:
                writers[source].write(scored_part.scored)
                findings[source].add(scored_part)

        yield write, findings


def _after(done: Counter[str | None], pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The pieces, with the first rows of each series, which are scored already, as a halo."""
    for chunk, stretch, halo in pieces:
        if not halo and (rows := min(done[chunk.series], len(chunk))):
            done[chunk.series] -= rows
            yield Piece(chunk[:rows], stretch, True)
            chunk = chunk[rows:]
        if len(chunk):
            yield Piece(chunk, stretch, halo)


def _misfits(bench: Workbench, paths: list[Path]) -> dict[Path, Exception]:
    """The files that cannot be read on their own, and those whose times are of another kind than most."""
    bad: dict[Path, Exception] = {}
    forms = {}
    for path in paths:
        try:
            recording = bench.open([path])
            for chunk in recording.chunks():
                bench.can_score(chunk.series)
            forms[path] = recording.plan.clock, recording.plan.zone is None, recording.plan.own_rows
        except AmbiguousDates:  # the others may settle them
            continue
        except TsadError as error:
            bad[path] = error
    usual = [form for form, _ in Counter(forms.values()).most_common(1)]
    unlike = "its times or layout differ in kind from the other files'; score it without --continuous"
    return bad | {path: TsadError(unlike) for path, form in forms.items() if form not in usual}
