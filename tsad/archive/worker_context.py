"""What a process needs to carry out a job's tasks, wherever it runs."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import torch

from tsad.archive.cards import card_failure
from tsad.archive.messages import Setup, TaskOutcome, Tick
from tsad.io.chunk import Scored
from tsad.io.opening import open_recording
from tsad.io.plan import ReadPlan
from tsad.io.recording import Recording
from tsad.kernels.engine import select_engine
from tsad.kernels.threads import pair_of_threads
from tsad.members.registry import register_packed
from tsad.model.findings import Findings, ScoredPart, result_facts
from tsad.model.fitted import FittedModel
from tsad.model.pipeline import Pipeline
from tsad.persistence.model_file import load_model
from tsad.persistence.reading import check_plan
from tsad.scoring.scorer import Scorer, default_batch_rows

_LEAST_PAIRED_ROWS = 4096


class Task(Protocol):
    """A piece of work that can be sent to another process, and repeated without harm."""

    def run(self, context: "WorkerContext", tick: Tick) -> Any: ...


class WorkerContext:
    def __init__(self, setup: Setup, fitted: FittedModel | None = None) -> None:
        self.options = setup.options
        self.engine = select_engine(setup.device, setup.backend)
        if fitted is None:
            register_packed(setup.registered)
        self._model = (
            (fitted or load_model(setup.model)).with_details(setup.details).with_repairs(setup.repairs)
        )
        self.batch_rows = setup.chunk_rows or default_batch_rows(self._model, self.engine)
        """Kept from task to task, since running out of memory lowers it."""
        is_on_card = self.engine.device.type == "cuda"
        self.chunks_ahead = 16 if is_on_card else 2
        """A card's pass takes many chunks at once, and gives as many results."""
        self.spare_threads = min(torch.get_num_threads() // 4, 4) if is_on_card else 0
        """For the events and daily sums of results."""
        self._digest = setup.digest
        self._zones: set[str | None] = set()

    @cached_property
    def fitted(self) -> FittedModel:
        """It goes to the card within the first task, where the card's failure is known for what it is."""
        return self._model.to(self.engine.device)

    @contextmanager
    def pipeline(self, name: str, rows: float = math.inf) -> Iterator[Pipeline]:
        """For about so many rows. It scores two passes at once, if they are many and long enough."""
        is_paired = rows > self.batch_rows >= _LEAST_PAIRED_ROWS and self.fitted.ensemble.is_built_in
        card = self.engine.device if self.engine.device.type == "cuda" else None
        with pair_of_threads(card) if is_paired else nullcontext() as pair:
            scorer = Scorer(self.fitted, self.engine, self.batch_rows, pair)
            yield Pipeline(scorer, self.fitted, self.options.notes, name)
            self.batch_rows = scorer.batch_rows

    def perform(self, task: Task, tick: Tick) -> TaskOutcome:
        """Whatever goes wrong with one file must not stop the others."""
        try:
            return TaskOutcome(task.run(self, tick))
        except Exception as error:
            return TaskOutcome(error=card_failure(error, self.engine.device) or error)

    def open(self, paths: Sequence[Path], channels: Sequence[str] | None = None) -> Recording:
        """Files joined into a recording of the model's channels, or of some of them."""
        channels, step = channels or self.fitted.channels, self.fitted.provenance.step
        recording = open_recording(paths, self.options, channels=channels, step=step)
        if recording.plan.zone not in self._zones:
            self._zones.add(recording.plan.zone)
            check_plan(self.fitted, recording.plan, recording.name)
        return recording

    def metadata(self, source: str, real_name: str, plan: ReadPlan, findings: Findings) -> dict[str, str]:
        facts = result_facts(self.fitted, plan, findings) | {
            "model": self._digest,
            "source": source,
            "input": real_name,
        }
        return {key: json.dumps(value) for key, value in facts.items()}

    def part(self, names: Sequence[str], scored: Scored) -> ScoredPart:
        return ScoredPart.of(scored, self.fitted.terms, names[scored.chunk.source])
