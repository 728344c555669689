"""What a model records of where it came from: the data that it learnt from, and the models before it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsad.errors import printable
from tsad.io.chunk import Chunk
from tsad.io.recording import Recording
from tsad.model.fitted import MOST_ANCESTORS, MOST_FILES, MOST_STEPS, FittedModel, Step, StepKind
from tsad.persistence.model_file import model_digest


def step_of(kind: StepKind, recordings: Sequence[Recording], sample: Sequence[Chunk]) -> Step:
    """Files are known by their names alone, so that a model does not depend on where it was made."""
    names = [printable(path.name) for recording in recordings for path in recording.paths]
    ends = [
        chunk.time[[0, -1]] for chunk in sample if chunk.time is not None and chunk.time.dtype.kind == "M"
    ]
    start = end = None
    if ends:
        start, end = (str(each) for each in recordings[0].plan.local_times(np.sort(ends, None)[[0, -1]]))
    return Step(
        kind=kind,
        rows=sum(map(len, sample)),
        start=start,
        end=end,
        files=tuple(names[:MOST_FILES]),
        more_files=len(names[MOST_FILES:]),
    )


def descended(model: FittedModel, parent: FittedModel, step: Step) -> FittedModel:
    """The model as the parent's child. A long history keeps its first step and its latest ones."""
    history = (*parent.provenance.history, step)
    facts = {
        "ancestors": (model_digest(parent), *parent.provenance.ancestors)[:MOST_ANCESTORS],
        "history": history[:1] + history[1:][1 - MOST_STEPS :],
    }
    return replace(model, provenance=model.provenance.model_copy(update=facts))
