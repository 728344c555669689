"""Scoring a run of small files in one pass, ahead of the tasks that write their results."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeGuard

from tsad.archive.outline import Piece, all_pieces
from tsad.archive.tasks import Prescored, ScoreTask
from tsad.archive.workbench import Outcome, Task, Tick, Workbench
from tsad.io.chunk import Scored
from tsad.io.recording import Recording
from tsad.scoring.scorer import Scorer

_SMALL_BYTES = 1 << 20
_MOST_FILES = 64


class SmallFiles:
    """Carries out a lone worker's tasks. A file that gives any trouble is left to its own task to report."""

    def __init__(self, tasks: Iterable[Task], bench: Workbench) -> None:
        self._bench, self._coming = bench, deque(tasks)
        self._ready: dict[int, ScoreTask] = {}

    def perform(self, task: Task, tick: Tick) -> Outcome:
        if self._coming and self._coming[0] is task:
            if len(self._coming) > 1 and _is_small(task):
                with suppress(Exception):
                    self._ready |= self._score_run()
            if self._coming and self._coming[0] is task:
                self._coming.popleft()
        return self._bench.perform(self._ready.pop(id(task), task), tick)

    def _score_run(self) -> dict[int, ScoreTask]:
        bench = self._bench
        scorer = Scorer(bench.fitted, bench.engine, bench.batch_rows)
        files, results = list(self._read_run(scorer.batch_rows)), deque[Scored]()
        for _, _, pieces in files:
            for piece in pieces:
                results += scorer.push(piece.chunk)
            results += scorer.end_stretches()
        results += scorer.finish()
        ready = {}
        for task, recording, pieces in files:
            own, rows = [], sum(len(piece.chunk) for piece in pieces)
            while rows:
                own.append(results.popleft())
                rows -= len(own[-1].chunk)
            ready[id(task)] = replace(task, recording=recording, prescored=Prescored(pieces, own))
        bench.batch_rows = scorer.batch_rows
        return ready

    def _read_run(self, room: int) -> Iterator[tuple[ScoreTask, Recording, list[Piece]]]:
        """The next files, until they fill that many rows. One that alone would fill them ends the run."""
        rows = 0
        for _ in range(_MOST_FILES):
            if rows >= room or not self._coming or not _is_small(task := self._coming[0]):
                return
            self._coming.popleft()
            with suppress(Exception):
                recording, pieces, own = task.open(self._bench), [], 0
                for piece in all_pieces(recording, task.names, room):
                    if (own := own + len(piece.chunk)) >= room or not self._bench.can_score(
                        piece.chunk.series
                    ):
                        return
                    pieces.append(piece)
                rows += own
                yield task, recording, pieces


def _is_small(task: Task) -> TypeGuard[ScoreTask]:
    """A whole file that has not been begun."""
    if not isinstance(task, ScoreTask) or task.sections or isinstance(task.recording, Recording):
        return False
    return task.size <= _SMALL_BYTES and not task.journal.exists()
