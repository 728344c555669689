"""Scoring files of any size into files."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import pandas as pd

from tsad.api.model import Model, ensemble_of
from tsad.archive.naming import names_a_file, result_paths
from tsad.data.files import find_files
from tsad.data.options import ReadArguments
from tsad.data.output import PathLike, write_table
from tsad.data.recording import open_recording
from tsad.data.results import ResultWriter, is_result, position_field
from tsad.ensemble.events import EventFinder, events_table
from tsad.ensemble.inputs import check_plan, options_for
from tsad.ensemble.model_file import model_digest
from tsad.ensemble.scorer import Scorer
from tsad.kernels.engine import select_engine


@dataclass(frozen=True)
class Job:
    """What `tsad.score` did."""

    files: pd.DataFrame
    """One row for each input: `source`, `result`, `status`, `rows`, `flagged`, `unscored`, `events`, `error`."""
    events: pd.DataFrame
    """The events of all inputs, worst first."""


def score(
    model: Model | PathLike,
    inputs: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    events: PathLike | None = None,
    chunk_rows: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Job:
    """Score files, folders or patterns, and write one result for each file."""
    ensemble, out = ensemble_of(model), Path(out)
    options = options_for(ensemble, reading)
    files = [file for file in find_files(inputs) if not is_result(file.path)]
    results = [out] if len(files) == 1 and names_a_file(out) else result_paths(files, out)
    rows, tables = [], []
    for file, result in zip(files, results, strict=True):
        scorer = Scorer(ensemble, select_engine(device, backend), chunk_rows)
        recording = open_recording(
            [file.path], options, channels=ensemble.channels, step=ensemble.provenance.step
        )
        check_plan(ensemble, recording.plan, recording.name)
        facts = {"threshold": ensemble.threshold, "model": model_digest(ensemble), "source": str(file.path)}
        metadata = {key: json.dumps(value) for key, value in facts.items()}
        finder, counts = EventFinder(len(ensemble.channels)), {"rows": 0, "flagged": 0, "unscored": 0}
        with ResultWriter(
            result, recording.plan, channels=ensemble.channels, metadata=metadata, inputs=files
        ) as writer:
            for scored in scorer.score(recording.chunks(scorer.batch_rows)):
                writer.write(scored)
                finder.add(scored)
                counts["rows"] += len(scored.chunk)
                counts["flagged"] += int(scored.anomaly.sum())
                counts["unscored"] += int(pd.isna(scored.score).sum())
        time_type = position_field(recording.plan).type.to_pandas_dtype()
        tables.append(events_table(finder.events, ensemble.channels, time_type, fleet=recording.plan.fleet))
        if len(files) > 1:
            tables[-1].insert(0, "file", str(file.path))
        where = {"source": file.path, "result": result, "status": "scored"}
        rows.append(where | counts | {"events": len(finder.events), "error": None})
    table = pd.concat(tables).sort_values("score", ascending=False, ignore_index=True)
    if events is not None:
        write_table(table, events, inputs=files)
    return Job(pd.DataFrame(rows), table)
