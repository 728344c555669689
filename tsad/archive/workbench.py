"""What a process needs to carry out a job's tasks, wherever it runs."""

import json
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsad.archive.cards import card_failure
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.options import ReadOptions
from tsad.io.recording import Recording, open_recording
from tsad.io.rows import BLANK_SERIES
from tsad.kernels.engine import select_engine
from tsad.kernels.threads import pair_of_threads
from tsad.members.registry import register_packed
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import load_model
from tsad.persistence.reading import check_plan
from tsad.scoring.scorer import Scorer, default_batch_rows

_LEAST_PAIRED_ROWS = 4096

Tick = Callable[[int, float], None]
"""Told of progress: how many more rows were scored, and how many more bytes of input that amounts to."""


@dataclass(frozen=True)
class Setup:
    """All that a job's tasks share."""

    digest: str
    options: ReadOptions
    chunk_rows: int | None
    device: str
    backend: str
    details: bool = False
    registered: bytes = b""
    """The user's own kinds of member, for other processes to register too."""
    model: Path = Path()
    """A copy in the work folder, made only if other processes take part."""


class Task(Protocol):
    """A piece of work that can be sent to another process, and repeated without harm."""

    def run(self, bench: "Workbench", tick: Tick) -> Any: ...


@dataclass
class Outcome:
    """What came of a task: a value, or an error."""

    value: Any = None
    error: Exception | None = None
    notes: list[tuple[int, str]] = field(default_factory=list)
    """What another process logged meanwhile, with the levels."""


class Workbench:
    def __init__(self, setup: Setup, fitted: FittedModel | None = None) -> None:
        self.options = setup.options
        self.engine = select_engine(setup.device, setup.backend)
        if fitted is None:
            register_packed(setup.registered)
        self._model = (fitted or load_model(setup.model)).with_details(setup.details)
        self.batch_rows = setup.chunk_rows or default_batch_rows(self._model, self.engine)
        """Kept from task to task, since running out of memory lowers it."""
        self._digest = setup.digest
        self._checked: set[tuple[object, ...]] = set()

    @cached_property
    def fitted(self) -> FittedModel:
        """It goes to the card within the first task, where the card's failure is known for what it is."""
        return self._model.to(self.engine.device)

    @contextmanager
    def scorer(self, rows: float = math.inf) -> Iterator[Scorer]:
        """For about so many rows. On a CPU it scores two passes at once, if they are many and long enough."""
        is_paired = self.engine.device.type == "cpu" and rows > self.batch_rows >= _LEAST_PAIRED_ROWS
        with pair_of_threads() if is_paired and self.fitted.ensemble.is_built_in else nullcontext() as pair:
            scorer = Scorer(self.fitted, self.engine, self.batch_rows, pair)
            yield scorer
            self.batch_rows = scorer.batch_rows

    def perform(self, task: Task, tick: Tick) -> Outcome:
        """Whatever goes wrong with one file must not stop the others."""
        try:
            return Outcome(task.run(self, tick))
        except Exception as error:
            return Outcome(error=card_failure(error, self.engine.device) or error)

    def open(self, paths: Sequence[Path], channels: Sequence[str] | None = None) -> Recording:
        """Files joined into a recording of the model's channels, or of some of them."""
        channels, step = channels or self.fitted.channels, self.fitted.provenance.step
        recording = open_recording(paths, self.options, channels=channels, step=step)
        self.check(recording)
        return recording

    def check(self, recording: Recording) -> None:
        """Warn of an unfit sampling step or unit, but not again for each file that has it."""
        step = recording.plan.step and float(f"{recording.plan.step:.2g}")
        if (form := (step, *recording.plan.units.items())) not in self._checked:
            self._checked.add(form)
            check_plan(self.fitted, recording.plan, recording.name)

    def can_score(self, series: str | None) -> bool:
        """False of rows whose series is blank. A named series that the model has not seen is refused."""
        try:
            self.fitted.series_of(Chunk(np.empty(0), np.empty(0), series=series))
        except TsadError:
            if series != BLANK_SERIES:
                raise
            return False
        return True

    def metadata(self, source: str) -> dict[str, str]:
        return self._common_metadata | {"source": json.dumps(source)}

    @cached_property
    def _common_metadata(self) -> dict[str, str]:
        facts = {"threshold": self.fitted.threshold, "model": self._digest, **self.fitted.timing}
        return {key: json.dumps(value) for key, value in facts.items()}


class Courier(logging.Handler):
    """In a worker, keeps what is logged, to send it home with the next outcome."""

    def __init__(self) -> None:
        super().__init__()
        self._notes: deque[tuple[int, str]] = deque()
        log.addHandler(self)
        log.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        self._notes.append((record.levelno, record.getMessage()))

    def packed(self, outcome: Outcome) -> Outcome:
        """The outcome with the notes, and with no error that might not survive the journey."""
        error = outcome.error
        if error is not None and not isinstance(error, TsadError | OSError):
            error = TsadError(f"{type(error).__name__}: {error}")
        notes, self._notes = self._notes, deque()
        return Outcome(outcome.value, error, list(notes))
