"""Scoring many small files as one task, in which they share passes and waits for the disk."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from pathlib import Path

from tsad.archive.messages import Tick
from tsad.archive.outline import named_chunks, stretch_name
from tsad.archive.plan_cache import CachedPlan
from tsad.archive.snapshot import has_changed
from tsad.archive.tasks import ScoreTask
from tsad.archive.worker_context import Task, WorkerContext
from tsad.io.chunk import Chunk, Scored
from tsad.io.output import write_durably
from tsad.io.overlap import ahead, behind
from tsad.io.plan import ReadPlan
from tsad.io.results.tables import marked, parquet_bytes, result_schema, sorted_table
from tsad.model.findings import Findings
from tsad.model.pipeline import Pipeline, refusal_of

_SMALL_BYTES = 1 << 20
_TASK_BYTES = 64 << 20
_TASK_FILES = 256
_PUBLISHING_FILES = 4096
"""The most in a task that publishes as it goes. A crash costs it little, so it can be long."""
_TASKS_A_WORKER = 4
_WRITTEN_TOGETHER = 32

Publish = Callable[[ScoreTask, Findings], object]


@dataclass
class _File:
    """One that was read whole, and waits for its scores."""

    number: int
    task: ScoreTask
    plan: ReadPlan
    chunks: list[Chunk]
    results: list[Scored] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rows = self.rows_left = sum(len(chunk) for chunk in self.chunks)

    def findings(self, context: WorkerContext) -> Findings:
        findings = Findings.of(self.plan, self.task.names[0])
        for scored in self.results:
            findings.add(context.part(self.task.names, scored))
        return findings


@dataclass(frozen=True)
class SmallFiles:
    """Does what its tasks would, without their journals. It leaves out any file that gives trouble."""

    tasks: Sequence[ScoreTask]
    publish: Publish | None = None
    """Takes each file as soon as it is written, where the task stays in the job's own process."""

    def run(self, context: WorkerContext, tick: Tick) -> dict[int, Findings]:
        """The findings of the files whose drafts are left to publish, by their tasks' numbers."""
        found: dict[int, Findings] = {}

        def write(files: list[_File]) -> None:
            with suppress(Exception):
                files = [file for file in files if not has_changed(file.task.listed)]
                findings = {file.number: file.findings(context) for file in files}
                write_durably(dict(_contents(files, findings, context)))
                found.update(findings)
            while self.publish and found:
                number = min(found)
                self.publish(self.tasks[number], found.pop(number))

        rows = context.batch_rows
        with (
            context.pipeline("small files") as pipeline,
            ahead(_batches(self._files(context, rows), rows), depth=1) as batches,
            behind(write, depth=1) as hand_over,
        ):
            for files in _batches(_scored(chain.from_iterable(batches), pipeline), rows, _WRITTEN_TOGETHER):
                hand_over(files)
                for file in files:
                    tick(file.rows, file.task.size)
        return found

    def _files(self, context: WorkerContext, most_rows: int) -> Iterator[_File]:
        """Those that can be read."""
        cached = None
        for number, task in enumerate(self.tasks):
            assert isinstance(task.recording, Path)
            if cached and (chunk := cached.read(task.recording)) and len(chunk) < most_rows:
                chunk = replace(chunk, stretch=stretch_name(chunk, cached.plan, task.names))
                yield _File(number, task, cached.plan, [chunk])
            elif read := _read(task, context, most_rows):
                plan, chunks = read
                cached = None if chunks[1:] else CachedPlan.of(plan, chunks[0], context.options)
                yield _File(number, task, plan, chunks)


def _batches(files: Iterable[_File], rows: int, most_files: int = _TASK_FILES) -> Iterator[list[_File]]:
    """About so many rows at a time. A file's size on the disk says little of its size in memory."""
    batch, room = [], rows
    for file in files:
        batch.append(file)
        if (room := room - file.rows) <= 0 or len(batch) == most_files:
            yield batch
            batch, room = [], rows
    if batch:
        yield batch


def _scored(files: Iterable[_File], pipeline: Pipeline) -> Iterator[_File]:
    """Each file once it is scored. All its results come before any of the next file's."""
    waiting = deque[_File]()

    def results() -> Iterator[Scored]:
        for file in files:
            waiting.append(file)
            for chunk in file.chunks:
                yield from pipeline.push(chunk)
            yield from pipeline.end_recording()
        yield from pipeline.finish()

    for scored in results():
        waiting[0].results.append(scored)
        waiting[0].rows_left -= len(scored.chunk)
        if not waiting[0].rows_left:
            yield waiting.popleft()


def _contents(
    files: list[_File], findings: dict[int, Findings], context: WorkerContext
) -> Iterator[tuple[Path, memoryview]]:
    """Each draft. Files that were read by one plan are made into one table, which is then cut."""
    columns = context.fitted.columns
    for _, group in groupby(files, lambda file: id(file.plan)):
        alike = list(group)
        parts = [  # as sources of their own, the files stay apart when the rows are sorted
            replace(scored, chunk=replace(scored.chunk, source=file.number))
            for file in alike
            for scored in file.results
        ]
        schema = result_schema(alike[0].plan, columns)
        table, _ = sorted_table(parts, schema, columns)
        for file in alike:
            own, table, draft = table[: file.rows], table[file.rows :], file.task.drafts[0]
            metadata = context.metadata(draft.source, draft.real_name, file.plan, findings[file.number])
            yield draft.path, parquet_bytes(own, marked(schema, metadata))


def gathered(tasks: Sequence[Task], workers: int, publish: Publish) -> list[Task]:
    """The tasks, with those of small files put together, though not so many that a worker would idle."""
    small = [task for task in tasks if isinstance(task, ScoreTask) and _is_small(task)]
    if workers == 1:
        runs, at_once = _runs(small, _PUBLISHING_FILES, math.inf), publish
    else:
        most = min(_TASK_FILES, len(small) // (_TASKS_A_WORKER * workers))
        runs, at_once = _runs(small, most, _TASK_BYTES), None
    taken = set(map(id, small))
    others = [task for task in tasks if id(task) not in taken]
    return others + [SmallFiles(run, at_once) if run[1:] else run[0] for run in runs]


def _runs(tasks: list[ScoreTask], most_files: int, most_bytes: float) -> list[list[ScoreTask]]:
    runs: list[list[ScoreTask]] = []
    size = 0.0
    for task in tasks:
        if not runs or len(runs[-1]) >= most_files or size >= most_bytes:
            runs.append([])
            size = 0
        runs[-1].append(task)
        size += task.size
    return runs


def _is_small(task: ScoreTask) -> bool:
    """A whole file that has not been begun."""
    is_whole = isinstance(task.recording, Path) and not task.sections
    return is_whole and task.size <= _SMALL_BYTES and not task.journal.exists()


def _read(task: ScoreTask, context: WorkerContext, most_rows: int) -> tuple[ReadPlan, list[Chunk]] | None:
    """None for a file that has no rows, too many, or anything that its own task would have to report."""
    with suppress(Exception):
        recording, chunks, rows = task.open(context), [], 0
        for chunk in named_chunks(recording, task.names, most_rows):
            if (rows := rows + len(chunk)) >= most_rows or refusal_of(chunk.series, context.fitted):
                return None
            chunks.append(chunk)
        return (recording.plan, chunks) if rows else None
    return None
