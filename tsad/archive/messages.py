"""What passes between a job and its workers, besides the tasks."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tsad.errors import TsadError, log
from tsad.io.options import ReadOptions
from tsad.io.repairs import Repairs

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
    repairs: Repairs = field(default_factory=Repairs)
    registered: bytes = b""
    """The user's own kinds of member, for other processes to register too."""
    model: Path = Path()
    """A copy in the work folder, made only if other processes take part."""


@dataclass
class TaskOutcome:
    """What came of a task: a value, or an error."""

    value: Any = None
    error: Exception | None = None
    notes: list[tuple[int, str]] = field(default_factory=list)
    """What another process logged meanwhile, with the levels."""


class LogBuffer(logging.Handler):
    """In a worker, keeps what is logged, to send it home with the next outcome."""

    def __init__(self) -> None:
        super().__init__()
        self._notes: deque[tuple[int, str]] = deque()
        log.addHandler(self)
        log.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        self._notes.append((record.levelno, record.getMessage()))

    def packed(self, outcome: TaskOutcome) -> TaskOutcome:
        """The outcome with the notes, and with no error that might not survive the journey."""
        error = outcome.error
        if error is not None and not isinstance(error, TsadError | OSError):
            error = TsadError(f"{type(error).__name__}: {error}")
        notes, self._notes = self._notes, deque()
        return TaskOutcome(outcome.value, error, list(notes))
