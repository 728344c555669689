"""What a model records of where it came from: the data that it learnt from, and the models before it."""

from collections.abc import Sequence

import numpy as np

from tsad.errors import printable
from tsad.io.chunk import Chunk
from tsad.io.recording import Recording
from tsad.model.fitted import FittedModel
from tsad.model.provenance import MOST_ANCESTORS, MOST_FILES, MOST_STEPS, Step, StepKind
from tsad.persistence.model_file import model_digest
from tsad.training.levels import with_facts


def step_of(kind: StepKind, recordings: Sequence[Recording], sample: Sequence[Chunk]) -> Step:
    """Files are known by their names alone, so that a model does not depend on where it was made."""
    names = [printable(path.name) for recording in recordings for path in recording.paths]
    dated = (chunk.time for chunk in sample if chunk.time is not None and chunk.time.dtype.kind == "M")
    ends = [time[[0, -1]] for time in dated]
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
    ancestors = (model_digest(parent), *parent.provenance.ancestors)[:MOST_ANCESTORS]
    return with_facts(model, ancestors=ancestors, history=history[:1] + history[1:][1 - MOST_STEPS :])
