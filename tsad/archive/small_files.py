"""Scoring many small files as one task, in which they share passes and waits for the disk."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from tsad.archive.findings import Findings
from tsad.archive.outline import Piece, all_pieces
from tsad.archive.overlap import ahead
from tsad.archive.tasks import Namer, ScoreTask
from tsad.archive.workbench import Task, Tick, Workbench
from tsad.io.chunk import Scored
from tsad.io.output import write_durably
from tsad.io.plan import ReadPlan
from tsad.io.result_tables import parquet_bytes
from tsad.scoring.scorer import Scorer

_SMALL_BYTES = 1 << 20
_TASK_BYTES = 16 << 20
_TASK_FILES = 256
_TASKS_A_WORKER = 4
_WRITES_AT_ONCE = 4  # a file system syncs those that wait together in one go
_MOST_UNWRITTEN = 64


@dataclass
class _File:
    """One that was read whole, and waits for its scores."""

    number: int
    task: ScoreTask
    plan: ReadPlan
    pieces: list[Piece]
    rows_left: int
    results: list[Scored] = field(default_factory=list)

    def write(self, bench: Workbench) -> Findings:
        findings, namer = Findings.of(self.plan), Namer(self.task.names, bench.fitted.events.merge_gap)
        for piece in self.pieces:
            namer.expect(piece)
        for scored in self.results:
            findings.add(namer.named(scored))
        draft = self.task.drafts[0]
        content = parquet_bytes(self.results, self.plan, bench.fitted.columns, bench.metadata(draft.source))
        write_durably(draft.path, memoryview(content))
        return findings


@dataclass(frozen=True)
class SmallFiles:
    """Does what its tasks would, without their journals. It leaves out any file that gives trouble."""

    tasks: Sequence[ScoreTask]

    def run(self, bench: Workbench, tick: Tick) -> dict[int, Findings]:
        """The findings of the files whose drafts are on the disk, by their tasks' numbers."""
        scorer = Scorer(bench.fitted, bench.engine, bench.batch_rows)
        writes: list[tuple[int, Future[Findings]]] = []
        with (
            ahead(self._batches(bench, scorer.batch_rows), depth=1) as batches,
            ThreadPoolExecutor(_WRITES_AT_ONCE, "tsad-write") as threads,
        ):
            for file in _scored(chain.from_iterable(batches), scorer):
                writes.append((file.number, threads.submit(file.write, bench)))
                tick(sum(len(piece.chunk) for piece in file.pieces), file.task.size)
                if len(writes) > _MOST_UNWRITTEN:
                    wait([writes[-_MOST_UNWRITTEN][1]])
        bench.batch_rows = scorer.batch_rows
        return {number: write.result() for number, write in writes if not write.exception()}

    def _batches(self, bench: Workbench, rows: int) -> Iterator[list[_File]]:
        """The files that can be read, about so many rows at a time."""
        batch, room = [], rows
        for number, task in enumerate(self.tasks):
            if file := _read(number, task, bench, rows):
                batch.append(file)
                if (room := room - file.rows_left) <= 0:
                    yield batch
                    batch, room = [], rows
        yield batch


def _scored(files: Iterable[_File], scorer: Scorer) -> Iterator[_File]:
    """Each file once it is scored. All its results come before any of the next file's."""
    waiting = deque[_File]()

    def results() -> Iterator[Scored]:
        for file in files:
            waiting.append(file)
            for piece in file.pieces:
                yield from scorer.push(piece.chunk)
            yield from scorer.end_stretches()
        yield from scorer.finish()

    for scored in results():
        waiting[0].results.append(scored)
        waiting[0].rows_left -= len(scored.chunk)
        if not waiting[0].rows_left:
            yield waiting.popleft()


def gathered(tasks: Sequence[Task], workers: int) -> list[Task]:
    """The tasks, with those of small files put together, though not so many that a worker would idle."""
    small = [task for task in tasks if isinstance(task, ScoreTask) and _is_small(task)]
    most = _TASK_FILES if workers == 1 else min(_TASK_FILES, len(small) // (_TASKS_A_WORKER * workers))
    runs: list[list[ScoreTask]] = []
    size = 0.0
    for task in small:
        if not runs or len(runs[-1]) >= most or size >= _TASK_BYTES:
            runs.append([])
            size = 0
        runs[-1].append(task)
        size += task.size
    taken = set(map(id, small))
    others = [task for task in tasks if id(task) not in taken]
    return others + [SmallFiles(run) if run[1:] else run[0] for run in runs]


def _is_small(task: ScoreTask) -> bool:
    """A whole file that has not been begun."""
    is_whole = isinstance(task.recording, Path) and not task.sections
    return is_whole and task.size <= _SMALL_BYTES and not task.journal.exists()


def _read(number: int, task: ScoreTask, bench: Workbench, most_rows: int) -> _File | None:
    """None for a file that has no rows, too many, or anything that its own task would have to report."""
    with suppress(Exception):
        recording, pieces, rows = task.open(bench), [], 0
        for piece in all_pieces(recording, task.names, most_rows):
            if (rows := rows + len(piece.chunk)) >= most_rows or not bench.can_score(piece.chunk.series):
                return None
            pieces.append(piece)
        return _File(number, task, recording.plan, pieces, rows) if rows else None
    return None
