"""Putting an operator's verdicts on rows, and taking the signatures of the events that they mark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch

from tsad.alarms.events import close_together
from tsad.alarms.model import FittedModel
from tsad.alarms.rules import Observation
from tsad.alarms.signatures import MOST_SIGNATURES, Signature, Signatures, Traits
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.feedback import Feedback
from tsad.io.recording import Recording
from tsad.io.runs import true_runs
from tsad.io.sample import sample_stretches
from tsad.kernels.engine import Engine
from tsad.training.material import default_max_rows, read_sample

BESIDE = 64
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


def with_signatures(model: FittedModel, stretches: Sequence[Marked], engine: Engine) -> FittedModel:
    """The model with the signatures of its alarms in the marked rows. A full bank drops its oldest."""
    bank = model.signatures
    spread = min(2 * BESIDE, model.ensemble.look_ahead)  # how far centred windows may carry an alarm
    reach = bank.reach.model_copy(update={"before": max(BESIDE, spread), "after": spread})
    plain = replace(model, signatures=Signatures(reach=reach)).to(engine.device)
    normal, faults = list(bank.normal), list(bank.faults)
    for each in stretches:
        normal += _signatures(plain, each.chunk, each.normal, each.fault, engine)
        faults += _signatures(plain, each.chunk, each.fault, each.normal, engine)
    return replace(
        model,
        signatures=Signatures(
            normal=_latest(normal), faults=_latest(faults), margin=bank.margin, reach=reach
        ),
    )


def _latest(signatures: list[Signature]) -> tuple[Signature, ...]:
    distinct = {each.model_dump_json(): each for each in signatures}
    return tuple(distinct.values())[-MOST_SIGNATURES:]


def _signatures(
    model: FittedModel, chunk: Chunk, chosen: np.ndarray, barred: np.ndarray, engine: Engine
) -> Iterator[Signature]:
    reach = model.signatures.reach
    for start, end in zip(*(edge.tolist() for edge in true_runs(chosen)), strict=True):
        first = max(start - BESIDE - model.look_back - reach.before, 0)
        excerpt = slice(first, end + BESIDE + model.look_ahead + reach.after)
        traits = _traits(model, chunk[excerpt], engine)
        rows = np.arange(first, first + len(traits.score))
        flagged = (traits.reason.numpy() > 0) & (rows >= start - BESIDE) & (rows < end + BESIDE)
        for event in close_together(flagged & ~barred[excerpt], reach.gap):
            touches = rows[event[0]] < end and rows[event[-1]] >= start
            if touches and (found := Signature.of(traits, torch.from_numpy(event), model.series_of(chunk))):
                yield found


@torch.no_grad()
def _traits(model: FittedModel, chunk: Chunk, engine: Engine) -> Traits:
    readings = model.ensemble.preparation.upload(chunk, model.series_of(chunk))
    seen = Observation(model.ensemble, readings, model.ensemble(readings, engine, expected=True))
    alarms = model.alarms(seen)
    return Traits(
        *(each.cpu() for each in Traits.of(seen, alarms.reason, alarms.shares, model.signatures.reach))
    )
