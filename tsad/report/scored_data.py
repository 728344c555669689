"""Opening the recording behind a result, with its labels if it has any."""

from dataclasses import replace
from typing import Any, NamedTuple

from tsad.errors import TsadError, log
from tsad.evaluation.labels import label_column, like_results
from tsad.evaluation.metrics import Figures, assess
from tsad.evaluation.results import Results, quiet
from tsad.io.formats.detection import open_source
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.io.recording import Recording
from tsad.model.fitted import FittedModel

_MOST_MEASURED = 2_000_000  # rows; ranking needs all of them in memory


class ScoredData(NamedTuple):
    recording: Recording | None = None
    figures: Figures | None = None
    notes: tuple[str, ...] = ()


def open_scored(
    results: Results, data: Any, options: ReadOptions, fitted: FittedModel | None, threshold: float | None
) -> ScoredData:
    """Labels that were found by their name, and not asked for, are dropped if they prove unusable."""
    options = like_results(results, data, options)
    recording = plain = open_like(results, data, options, fitted)
    asked = options.label is not None or options.labels is not None
    try:
        if not asked and (label := _found_label(recording, data, options)) is not None:
            options = replace(options, label=label)
            recording = open_like(results, data, options, fitted)
        if not recording.plan.labelled:
            return ScoredData(recording)
        if (recording.estimated_rows or 0) > _MOST_MEASURED:
            return ScoredData(recording, None, ("For metrics on this many rows, run tsad evaluate.",))
        labels = data if options.label is not None else options.labels
        return ScoredData(recording, assess(results, labels, options, threshold=threshold))
    except TsadError as error:
        if asked:
            raise
        log.warning(f"the report leaves out the labels: {error}")
        return ScoredData(plain)


def open_like(
    results: Results, data: Any, options: ReadOptions, fitted: FittedModel | None = None
) -> Recording:
    """The one recording in `data`, on the clock of the results."""
    options = quiet(replace(options, time="none") if results.position == "row" else options)
    channels, step = (fitted.channels, fitted.provenance.step) if fitted else (None, None)
    recording, *others = open_recordings(data, options, channels=channels, step=step)
    if others:
        raise TsadError(f"{recording.name} is one of several recordings; name the one behind {results.name}")
    plan = recording.plan
    clock = "dates" if results.has_dates else "number" if results.position == "time" else None
    if (plan.clock, plan.zone is None, plan.fleet) != (clock, results.zone is None, results.fleet):
        raise TsadError(
            f"{recording.name} and {results.name} differ in their times or series; "
            "give the recording that was scored, with the same --time, --zone and --series"
        )
    return recording


def _found_label(recording: Recording, data: Any, options: ReadOptions) -> str | None:
    source = open_source(recording.paths[0] if recording.paths else data, options, "the data")
    unused = set(source.columns) - {*recording.plan.channels, *options.ignore}
    sample = {index: cells for index, cells in source.sample()[0].items() if source.columns[index] in unused}
    return label_column(source, sample)
