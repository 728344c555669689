"""Looking at a result: one HTML file that works offline."""

import os
from pathlib import Path
from typing import Any, Unpack

from tsad.api.detection import METADATA_KEY, Detection, summary
from tsad.api.input_files import input_files
from tsad.api.model import Model, fitted_of
from tsad.api.scoring import Job
from tsad.api.sensors import SensorClusters
from tsad.errors import TsadError
from tsad.evaluation.results import Results, archive_files
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, atomic, check_output
from tsad.io.recording import Data
from tsad.kernels.engine import select_engine
from tsad.model.findings import Tables
from tsad.persistence.model_file import model_digest
from tsad.persistence.reading import options_for
from tsad.report.archive_page import archive_page
from tsad.report.contents import gather
from tsad.report.explainer import Explainer
from tsad.report.result_page import result_page
from tsad.report.scored_data import open_scored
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
    given = [each for each in (scores, model) if isinstance(each, str | os.PathLike)]
    options = ReadOptions.of(**reading)
    inputs = [*given, *(files or ()), *([] if data is None else input_files(data)), *options.files]
    check_report(out, inputs)
    tables = None if job is None or threshold is not None else Tables(job.events, job.health, job.assets)
    if isinstance(scores, SensorClusters):
        found = scores.instability, scores.stability, scores.clusters, scores.changes
        text = sensors_page(_subject(data, "Sensors"), *found)
    elif files is not None and len(files) > 1:
        text = archive_page(_subject(scores, "Archive"), files, threshold, options.max_gap, tables)
    else:
        scores = scores if files is None else files[0].path
        fitted = getattr(scores, "_fitted", None) if model is None else fitted_of(model)
        explainer = None
        if fitted is not None:
            explainer = Explainer(fitted, select_engine(device, backend), in_place=model is None)
            options = options_for(fitted, reading)
        text = _result_report(scores, data, options, explainer, threshold, tables)
    with atomic(out, inputs=inputs) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    return Path(out)


def check_report(out: PathLike, inputs: Any = ()) -> None:
    """Refuse a path that a report cannot be written to. Call this before long work."""
    check_output(out, inputs)
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise TsadError(f"{out}: a report is a web page; end the name in .html")


def _result_report(
    scores: Any,
    data: Data | None,
    options: ReadOptions,
    explainer: Explainer | None,
    threshold: float | None,
    tables: Tables | None,
) -> str:
    results, fitted = Results(scores), None if explainer is None else explainer.fitted
    if fitted is not None:
        if results.stored.get("model", digest := model_digest(fitted)) != digest:
            raise TsadError(f"{results.name} was scored by another model; give that one, or drop --model")
        results.stored = {"threshold": fitted.threshold, **fitted.timing, **results.stored}
    stated = results.stored.get("threshold")
    scored = None if data is None else open_scored(results, data, options, fitted, threshold)
    contents = gather(
        results,
        scored.recording if scored else None,
        threshold=stated if isinstance(stated, int | float | dict) else None,
        flag_above=threshold,
        max_gap=options.max_gap,
        explainer=explainer,
        tables=tables,
        detection=summary(scores) if isinstance(scores, Detection) else results.stored.get(METADATA_KEY),
    )
    contents.notes += scored.notes if scored else []
    return result_page(
        contents, _subject(data, _subject(scores, "Scores")), scored.figures if scored else None
    )


def _subject(source: Any, otherwise: str) -> str:
    return Path(source).resolve().name if isinstance(source, str | os.PathLike) else otherwise
