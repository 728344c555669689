"""The one pipeline: order → resample → cut → score → events. `Model.score`, jobs and streams only drive it.

A file is read ahead in another thread, so its `Recording` runs the `Chunker`, and pushes chunks here. Its
events are built when all its workers are done, from their `Findings`. A stream's rows take the same stages
within one call, in a `LivePipeline`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

from tsad.alarms.terms import Terms
from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Reason, Scored
from tsad.io.notes import Notes
from tsad.io.plan import ReadPlan
from tsad.io.repairs import Repairs
from tsad.io.results.tables import position_field
from tsad.io.rows import BLANK_SERIES
from tsad.model.fitted import NEWCOMER, FittedModel
from tsad.scoring.scorer import Held, unscored

_UNLIKE = 1.25  # as a margin for newcomers


class ScoringStage(Protocol):
    """A model's `Scorer`, or what takes its place in a stream that has no model."""

    repairs: Repairs

    @property
    def waiting(self) -> int: ...

    def push(self, chunk: Chunk, halo: bool = False) -> Iterator[Scored]: ...

    def release(self, series: str | None) -> Iterator[Scored]: ...

    def flush(self) -> Iterator[Scored]: ...

    def end_stretches(self) -> Iterator[Scored]: ...

    def finish(self) -> Iterator[Scored]: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


class Pipeline:
    """Chunks in, results out: within a series in the order of its rows, and some of them later."""

    def __init__(
        self,
        scorer: ScoringStage,
        fitted: FittedModel | None,
        notes: Notes,
        name: str,
        *,
        strict: bool = True,
    ) -> None:
        """If `strict`, a series that the model cannot score is refused, and otherwise left unscored."""
        self.scorer = scorer
        scorer.repairs = fitted.repairs if fitted else Repairs()
        self._fitted, self._notes, self._name, self._strict = fitted, notes, name, strict

    def terms_for(self, plan: ReadPlan) -> Terms:
        terms = self._fitted.terms if self._fitted else Terms(plan.channels, step=plan.step or 0)
        return replace(terms, repairs=self.scorer.repairs).on(position_field(plan).type.to_pandas_dtype())

    def run(self, chunks: Iterable[Held]) -> Iterator[Scored]:
        """The results of a whole recording, or of the part of one that is no halo."""
        for chunk, halo in chunks:
            yield from self.push(chunk, halo)
        yield from self.finish()

    def push(self, chunk: Chunk, halo: bool = False) -> Iterator[Scored]:
        refusal = None if self._fitted is None else refusal_of(chunk.series, self._fitted)
        if refusal is None:
            if self._fitted is not None and self._fitted.series_of(chunk) == NEWCOMER:
                self._notes.report(self._name, "new", _of_newcomers(chunk.series, self._fitted))
            yield from self._settled(self.scorer.push(chunk, halo))
        elif chunk.series != BLANK_SERIES and self._strict:
            raise refusal
        elif not halo:
            cause = "their series is blank" if chunk.series == BLANK_SERIES else refusal.args[0]
            name = self._name if chunk.series == BLANK_SERIES else f"{self._name} ({chunk.series})"
            self._notes.report(name, "strange", f"some rows get no score, since {cause}")
            yield unscored(chunk)

    def release(self, series: str | None) -> Iterator[Scored]:
        """Stop waiting for a series' next rows."""
        return self._settled(self.scorer.release(series))

    def flush(self) -> Iterator[Scored]:
        """The results of all rows that need no later one."""
        return self._settled(self.scorer.flush())

    def end_recording(self) -> Iterator[Scored]:
        """The next chunks are of another recording, with whose first rows the last may share a pass."""
        return self._settled(self.scorer.end_stretches())

    def finish(self) -> Iterator[Scored]:
        return self._settled(self.scorer.finish())

    def _settled(self, results: Iterable[Scored]) -> Iterator[Scored]:
        """A loop here would keep each result's large arrays alive through the next pass."""
        return map(self._blameless, results)

    def _blameless(self, scored: Scored) -> Scored:
        """Where feedback withdrew an alarm, no channel is to blame. So even a CSV result shows it."""
        if self._fitted is not None and scored.reason is not None:
            threshold = self._fitted.threshold_of(scored.chunk.series)
            scored.top_channel[(scored.score > threshold) & (scored.reason == Reason.NONE.value)] = -1
        return scored


def _of_newcomers(series: str | None, fitted: FittedModel) -> str:
    is_blunt = (fitted.provenance.newcomer_margin or 1) > _UNLIKE
    return (
        f"assets that the model has not seen, such as {series!r}, are judged as the fleet's typical one"
        + ", which finds only gross faults since the fleet's assets differ" * is_blunt
        + "; `tsad calibrate` refines that with their own normal rows"
    )


def refusal_of(series: str | None, fitted: FittedModel) -> TsadError | None:
    """Why a model cannot score a series, if it cannot."""
    try:
        fitted.key_of(series)
    except TsadError as refusal:
        return refusal
    return None
