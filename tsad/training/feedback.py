"""Putting an operator's verdicts on rows, and noting what the rules showed in the periods that they mark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import numpy as np
import torch

from tsad.alarms.events import close_together
from tsad.alarms.observation import Observation
from tsad.alarms.signature import Signature, Traits, usual_of
from tsad.alarms.suppression import MOST_MARKED, Exemption, Marks, Suppression, score_alarms
from tsad.errors import TsadError
from tsad.io.chunk import Chunk, join
from tsad.io.feedback import Feedback
from tsad.io.recording import Recording
from tsad.io.runs import true_runs
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.model.replay import Example
from tsad.training.sample import sample_stretches
from tsad.training.training_set import default_max_rows, read_sample

_BESIDE = 64
"""An alarm that touches a period belongs to it for this many rows beyond either end."""
_MOST_EXEMPTIONS = 4096  # an outage of a whole logger takes one for each channel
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
    found, look_back = [], replace(model, suppression=Suppression()).look_back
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


def with_suppression(model: FittedModel, examples: Sequence[Example], engine: Engine) -> FittedModel:
    """The model with the marks of its alarms in these periods, in place of any that it had of them.

    Of two verdicts on one period the later counts, and the oldest marks give way to new ones.
    """
    old, named = model.suppression, {each.name: each for each in examples}
    spread = min(2 * _BESIDE, model.ensemble.look_ahead)  # how far centred windows may carry an alarm
    reach = old.reach.model_copy(update={"before": max(_BESIDE, spread), "after": spread})
    plain = replace(model, suppression=Suppression(reach=reach)).to(engine.device)

    def marks(earlier: Marks, verdict: str) -> Marks:
        found: list[Signature | Exemption] = [*earlier.signatures, *earlier.exemptions]
        found = [each for each in found if each.example not in named]
        for example in named.values():
            found += _marks(plain, example, engine) if example.verdict == verdict else ()
        return Marks(
            signatures=[each for each in found if isinstance(each, Signature)][-MOST_MARKED:],
            exemptions=[each for each in found if isinstance(each, Exemption)][-_MOST_EXEMPTIONS:],
        )

    normal, faults = marks(old.normal, "normal"), marks(old.faults, "fault")
    suppression = Suppression(normal=normal, faults=faults, margin=old.margin, reach=reach)
    return replace(model, suppression=suppression)


def latest_examples(examples: Sequence[Example], values: int) -> tuple[Example, ...]:
    """As many as there is room for. The marks of the others stay as they are."""
    kept, latest = [], dict[str, Example]()
    for example in reversed(examples):
        latest.setdefault(example.name, example)
    for example in latest.values():
        if (size := example.chunk.values.size + len(example.chunk)) <= values:
            kept.append(example)
            values -= size
    return tuple(reversed(kept))


@torch.no_grad()
def _marks(model: FittedModel, example: Example, engine: Engine) -> list[Signature | Exemption]:
    chunk, _, start, end = example
    series, reach, rows = model.series_of(chunk), model.suppression.reach, np.arange(len(chunk))
    readings = model.ensemble.preparation.upload(chunk, series)
    seen = Observation(model.ensemble, readings, model.ensemble(readings, engine, expected=True))
    tripped, is_near = model.decider.tripped(seen), (rows >= start - _BESIDE) & (rows < end + _BESIDE)

    def events(flags: torch.Tensor) -> list[torch.Tensor]:
        near = close_together(flags.cpu().numpy() & is_near, reach.gap)
        return [torch.from_numpy(each) for each in near if each[0] < end and each[-1] >= start]

    alarm = score_alarms(seen, tripped)
    traits, usual = Traits(*(each.cpu() for each in Traits.of(seen, alarm, reach))), usual_of(seen, ~alarm)
    signatures = (Signature.of(traits, event, usual, example.name, series) for event in events(alarm))
    exemptions = (
        Exemption.of(seen, rule, channel, event, example.name)
        for rule, trips in tripped
        if trips.dim() == 2
        for channel, own in enumerate(trips.cpu().T)
        for event in events(own)
    )
    return [*filter(None, signatures), *exemptions]
