"""Looking at a result: one HTML file that works offline."""

import os
from pathlib import Path
from typing import Any, Unpack

from tsad.api.detection import Detection, summary
from tsad.api.input_files import input_files, paths_among
from tsad.api.model import Model, fitted_of
from tsad.api.scoring import Job
from tsad.api.sensors import SensorClusters
from tsad.errors import TsadError
from tsad.evaluation.events import Changes
from tsad.evaluation.results import DETECTION, Results, archive_files
from tsad.io.opening import Data
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, atomic, check_output
from tsad.kernels.engine import select_engine
from tsad.model.findings import Tables
from tsad.persistence.reading import options_for
from tsad.report.archive_page import archive_page
from tsad.report.contents import gather
from tsad.report.explainer import Explainer
from tsad.report.result_page import result_page
from tsad.report.scored_data import ScoredData, open_scored
from tsad.report.sensors_page import sensors_page


def write_report(
    scores: Data | SensorClusters,
    *,
    out: PathLike,
    data: Data | None = None,
    model: Model | PathLike | None = None,
    job: Job | None = None,
    threshold: float | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Path:
    """Write an interactive report: one HTML file that works offline, under 15 MB for inputs of any size.

    Args:
        scores: A result file or DataFrame; a folder of results, for an overview that ranks them; or what
            `tsad.detect` or `tsad.sensors` returned.
        out: The .html file to write.
        data: The recording that was scored, to draw its channels, and its labels if it has any.
        model: The model that scored it, to explain each event by the values that it expected.
        job: What `tsad.score` returned for these results. It brings the assets to a CSV result or a folder.
        threshold: Flag the scores above this, instead of the rows that were flagged.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How `data` was read when it was scored. `tsad.inspect` lists the keywords.

    Returns:
        The report's path.

    Example:
        >>> model = tsad.load("model.tsad")
        >>> tsad.write_report(model.score("new.csv"), data="new.csv", model=model, out="report.html").name
        'report.html'
    """
    files = archive_files(scores)
    options = ReadOptions.of(**reading)
    inputs = [*paths_among(scores, model), *(files or ()), *input_files(data), *options.files]
    check_report(out, inputs)
    tables = None if job is None or threshold is not None else Tables(job.events, job.health, job.assets)
    if isinstance(scores, SensorClusters):
        text = sensors_page(_subject(data, "Sensors"), vars(scores))
    elif files is not None and len(files) > 1:
        text = archive_page(_subject(scores, "Archive"), files, Changes(threshold, options.max_gap), tables)
    else:
        scores = scores if files is None else files[0].path
        results, explainer = Results(scores), None
        if isinstance(scores, Detection):
            results.stored[DETECTION] = summary(scores)
        if (fitted := getattr(scores, "_fitted", None) if model is None else fitted_of(model)) is not None:
            explainer = Explainer(fitted, select_engine(device, backend), in_place=model is None)
            explainer.vouch_for(results)
            options, fitted = options_for(fitted, reading), explainer.fitted
        scored = ScoredData() if data is None else open_scored(results, data, options, fitted, threshold)
        contents = gather(results, scored.recording, Changes(threshold, options.max_gap), explainer, tables)
        contents.notes += scored.notes
        text = result_page(contents, _subject(data, _subject(scores, "Scores")), scored.figures)
    with atomic(out, inputs=inputs) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    return Path(out)


def check_report(out: PathLike, inputs: Any = ()) -> None:
    """Refuse a path that a report cannot be written to. Call this before long work."""
    check_output(out, inputs)
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise TsadError(f"{out}: a report is a web page; end the name in .html")


def _subject(source: Any, otherwise: str) -> str:
    return Path(source).resolve().name if isinstance(source, str | os.PathLike) else otherwise
