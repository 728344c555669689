"""One overview of many results, which ranks their files."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsad.alarms.events import Event
from tsad.errors import TsadError, log
from tsad.evaluation.events import Changes, saved_tables
from tsad.evaluation.ordered_results import in_time_order
from tsad.evaluation.results import Results
from tsad.io.chunk import places
from tsad.io.files import InputFile
from tsad.io.notes import plural
from tsad.model.findings import Tables
from tsad.report import page
from tsad.report.asset_cards import assets_card, changes_card
from tsad.report.page import (
    Markup,
    Row,
    card,
    figure,
    meter,
    moment,
    number,
    percent,
    table,
    tag,
)
from tsad.report.survey import Survey

_LISTED_FILES = 2000
_LISTED_EVENTS = 100
_BARS, _HEIGHT = 90, 24


class _Event(NamedTuple):
    score: float
    file: str
    start: str
    length: str
    causes: dict[str, float]


class _File(NamedTuple):
    name: str
    rows: int
    flagged: int
    events: int
    peak: float
    worst: _Event | None
    sketch: Markup


def archive_page(subject: str, files: Sequence[InputFile], changes: Changes, tables: Tables | None) -> str:
    """A file that cannot be read is named, and does not stop the others."""
    read: list[_File] = []
    worst: list[_Event] = []
    failures, sound = [], {}
    for file in files:
        try:
            summary, events = _read(file, changes.threshold, changes.max_gap)
        except TsadError as error:
            failures.append(str(error))
            continue
        read.append(summary)
        sound[summary.name] = Results(file.path)
        worst = sorted(worst + events, key=lambda event: -event.score)[:_LISTED_EVENTS]
    if not read:
        raise TsadError(failures[0])
    for failure in failures:
        log.warning(failure)
    read.sort(key=lambda file: (not file.events, -file.peak))
    if tables is None and len(kinds := saved_tables(sound, changes)) == 1:
        tables = kinds[0]
    assets, shifts = (assets_card(tables), changes_card(tables)) if tables else (None, None)
    body = [_summary(read, failures), assets, _files(read), _events(worst) if worst else None, shifts]
    return page.document("Archive overview", subject, body)


def _read(file: InputFile, flag_above: float | None, max_gap: str | None) -> tuple[_File, list[_Event]]:
    results, name = Results(file.path), file.relative.as_posix()
    highest, flagged = np.full(_BARS, np.nan), np.zeros(_BARS, bool)
    with in_time_order(results, flag_above, max_gap) as ordered:
        survey = Survey.of(results, ordered, flag_above)
        span = float(max(extent.last for extent in survey.series.values()) - survey.axis.origin) or 1
        for scored in ordered:
            bars = ((places(scored.chunk) - survey.axis.origin) / span * (_BARS - 1)).round().astype(int)
            np.fmax.at(highest, bars, scored.score)
            flagged[bars[scored.anomaly]] = True
    axis, events = survey.axis, []
    for event in sorted(survey.events, key=Event.rank)[:_LISTED_EVENTS]:
        where = name if event.series is None else f"{name} ({event.series})"
        events.append(
            _Event(event.score, where, axis.text(event.start), axis.length(event), survey.causes(event))
        )
    counts = survey.total("rows"), survey.total("flagged"), len(survey.events)
    peak = max(extent.peak for extent in survey.series.values())
    top = max(peak, survey.stated if isinstance(survey.stated, float) else peak)
    return _File(name, *counts, peak, next(iter(events), None), _sketch(highest, flagged, top)), events


def _sketch(highest: np.ndarray, flagged: np.ndarray, top: float) -> Markup:
    """The highest score in each part of a file, as bars."""
    heights = np.clip(highest / (top if top > 0 else 1) * _HEIGHT, 1, _HEIGHT)

    def bars(chosen: np.ndarray, kind: str) -> Markup:
        drawn = np.flatnonzero(chosen & (heights > 0))
        path = (f"M{2 * bar + 1} {_HEIGHT}v-{heights[bar]:.0f}" for bar in drawn)
        return tag("path", d="".join(path), class_=kind)

    return tag("svg", bars(~flagged, "quiet"), bars(flagged, "flagged"), width=2 * _BARS, height=_HEIGHT)


def _summary(files: list[_File], failures: list[str]) -> Markup:
    rows, flagged, events = np.sum([(file.rows, file.flagged, file.events) for file in files], 0)
    said = [f"Nothing unusual was found in {plural(len(files), 'file')}"]
    if (worst := files[0].worst) is not None:
        eventful = sum(file.events > 0 for file in files)
        said = [f"Unusual events in {eventful:,} of {plural(len(files), 'file')}"]
        cause = f"; {next(iter(worst.causes))} is most responsible" if worst.causes else ""
        said.append(
            f"The strongest is in {worst.file}. It began at {worst.start}, lasted {worst.length} "
            f"and scored {figure(worst.score)}{cause}."
        )
    if blank := sum(not np.isfinite(file.peak) for file in files):
        said.append(f"In {plural(blank, 'file')}, no row could be scored.")
    facts = {"files": f"{len(files):,}", "rows": f"{rows:,}", "events": f"{events:,}"}
    notes = failures[:10] + [f"{len(failures) - 10:,} more files could not be read."] * (len(failures) > 10)
    return page.summary(said, facts | {"of rows flagged": percent(flagged, rows)}, notes)


def _files(files: list[_File]) -> Markup:
    rows = []
    for rank, file in enumerate(files[:_LISTED_FILES], start=1):
        cells = {
            "#": number(rank),
            "File": file.name,
            "Peak score": meter(file.peak, files[0].peak),
            "Score over time": file.sketch,
            "Events": number(f"{file.events:,}"),
            "Flagged": number(percent(file.flagged, file.rows)),
            "Rows": number(f"{file.rows:,}"),
            "Channels at the peak": page.shares(
                dict(list(file.worst.causes.items())[:1]) if file.worst else {}
            ),
        }
        rows.append(Row(cells))
    hint = "Worst first" + f", the first {_LISTED_FILES:,}" * (len(files) > _LISTED_FILES)
    hint += ". To look into one, give its result and its data to tsad report."
    return card("Files", hint, table(rows), id="files")


def _events(events: list[_Event]) -> Markup:
    rows = []
    for rank, event in enumerate(events, start=1):
        cells = {
            "#": number(rank),
            "File": event.file,
            "Start": moment(event.start),
            "Length": number(event.length),
            "Peak score": meter(event.score, events[0].score),
            "Channels responsible": page.shares(event.causes),
        }
        rows.append(Row(cells))
    return card("Strongest events", "Across all files.", table(rows))
