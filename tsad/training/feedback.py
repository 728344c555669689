"""Putting an operator's verdicts on rows, and taking the signatures of the events that they mark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import numpy as np
import torch

from tsad.alarms.events import close_together
from tsad.alarms.rules import Observation
from tsad.alarms.suppression import MOST_SIGNATURES, Signature, Signatures, Traits, Usual, usual_of
from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Reason, join
from tsad.io.feedback import Feedback
from tsad.io.recording import Recording
from tsad.io.runs import true_runs
from tsad.io.sample import sample_stretches
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.replay import Example
from tsad.training.material import default_max_rows, read_sample

_BESIDE = 64
"""An alarm that touches a period belongs to it for this many rows beyond either end."""
_FEWEST = 16_384  # rows of each recording


class Marked(NamedTuple):
    """A stretch, and which of its rows have each verdict. Where periods overlap, the fault counts."""

    chunk: Chunk
    normal: np.ndarray
    fault: np.ndarray

    @classmethod
    def unmarked(cls, chunk: Chunk) -> Self:
        return cls(chunk, *np.zeros((2, len(chunk)), bool))


def read_marked(
    recordings: Sequence[Recording], feedback: Feedback | None, max_rows: int | None, seed: int
) -> list[Marked]:
    """A bounded sample of the recordings, in which the blocks with a verdict come first."""
    if feedback is None:
        return [Marked.unmarked(chunk) for chunk in read_sample(recordings, max_rows, seed)]
    share = max((max_rows or default_max_rows(len(recordings[0].plan.channels))) // len(recordings), _FEWEST)
    feedback = feedback.among([path for recording in recordings for path in recording.paths])
    stretches = [each for recording in recordings for each in _marked(recording, feedback, share, seed)]
    if not any(each.normal.any() or each.fault.any() for each in stretches):
        raise TsadError(
            f"{feedback.periods.name}: none of its marked periods lies in {recordings[0].name}; "
            "give the data that was scored"
        )
    return stretches


def _marked(recording: Recording, feedback: Feedback, max_rows: int, seed: int) -> Iterator[Marked]:
    normal, faults = (recording.spans(feedback.marked(each, recording.paths)) for each in ("normal", "fault"))

    def has_verdict(chunk: Chunk) -> bool:
        return bool((normal.contain_chunk(chunk) | faults.contain_chunk(chunk)).any())

    for chunk in sample_stretches([recording], max_rows, seed, goes_first=has_verdict):
        fault = faults.contain_chunk(chunk) | (False if chunk.label is None else chunk.label)
        yield Marked(chunk, normal.contain_chunk(chunk) & ~fault, fault)


def examples_in(stretches: Sequence[Marked], model: FittedModel) -> list[Example]:
    """Each marked period, with enough rows around it to score it as they were.

    Those of a normal period stop short of a fault, whose alarm would otherwise pass for the period's own.
    """
    found, look_back = [], replace(model, signatures=Signatures()).look_back
    for chunk, normal, fault in stretches:
        verdicts: dict[Literal["normal", "fault"], np.ndarray] = {"normal": normal, "fault": fault}
        for verdict, rows in verdicts.items():
            for start, end in zip(*(edge.tolist() for edge in true_runs(rows)), strict=True):
                first = max(start - _BESIDE - look_back, 0)
                last = end + _BESIDE + model.ensemble.look_ahead
                if verdict == "normal":
                    faults = first + np.flatnonzero(fault[first:last])
                    first = int(faults[faults < start].max(initial=first - 1)) + 1
                    last = int(faults[faults >= end].min(initial=last))
                excerpt = join([chunk[first:last]])
                found.append(Example(replace(excerpt, label=None), verdict, start - first, end - first))
    return found


def with_signatures(model: FittedModel, examples: Sequence[Example], engine: Engine) -> FittedModel:
    """The model with the signatures of its alarms in these periods, in place of any that it had of them.

    Of two verdicts on one period the later counts, and a full bank drops its oldest signatures.
    """
    bank, named = model.signatures, {each.name: each for each in examples}
    spread = min(2 * _BESIDE, model.ensemble.look_ahead)  # how far centred windows may carry an alarm
    reach = bank.reach.model_copy(update={"before": max(_BESIDE, spread), "after": spread})
    plain = replace(model, signatures=Signatures(reach=reach)).to(engine.device)
    kept = {}
    for verdict, earlier in (("normal", bank.normal), ("fault", bank.faults)):
        found = [each for each in earlier if each.example not in named]
        for example in named.values():
            found += _signatures(plain, example, engine) if example.verdict == verdict else ()
        kept[verdict] = tuple(found[-MOST_SIGNATURES:])
    bank = Signatures(normal=kept["normal"], faults=kept["fault"], margin=bank.margin, reach=reach)
    return replace(model, signatures=bank)


def latest_examples(examples: Sequence[Example], values: int) -> tuple[Example, ...]:
    """As many as there is room for. The signatures of the others stay as they are."""
    kept, latest = [], dict[str, Example]()
    for example in reversed(examples):
        latest.setdefault(example.name, example)
    for example in latest.values():
        if (size := example.chunk.values.size + len(example.chunk)) <= values:
            kept.append(example)
            values -= size
    return tuple(reversed(kept))


def _signatures(model: FittedModel, example: Example, engine: Engine) -> Iterator[Signature]:
    chunk, _, start, end = example
    series, reach = model.series_of(chunk), model.signatures.reach
    traits, usual = _observed(model, chunk, engine)
    reason, rows = traits.reason.numpy(), np.arange(len(chunk))
    is_near = (rows >= start - _BESIDE) & (rows < end + _BESIDE)
    for alarms_or_notices in (reason > Reason.MISSING, reason == Reason.MISSING):
        for event in close_together(alarms_or_notices & is_near, reach.gap):
            if event[0] < end and event[-1] >= start:
                found = Signature.of(traits, torch.from_numpy(event), usual, example.name, series)
                yield from [found] if found else []


@torch.no_grad()
def _observed(model: FittedModel, chunk: Chunk, engine: Engine) -> tuple[Traits, dict[int, Usual]]:
    """The traits of a chunk's rows, on the CPU, and what is usual for its channels."""
    readings = model.ensemble.preparation.upload(chunk, model.series_of(chunk))
    seen = Observation(model.ensemble, readings, model.ensemble(readings, engine, expected=True))
    alarms = model.alarms(seen)
    traits = Traits.of(seen, alarms.reason, alarms.shares, model.signatures.reach)
    return Traits(*(each.cpu() for each in traits)), usual_of(seen, alarms.reason)
