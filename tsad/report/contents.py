"""All that a report shows of one result, gathered in a few passes and in bounded memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from tsad.errors import TsadError, log
from tsad.evaluation.events import Changes
from tsad.evaluation.ordered_results import in_time_order
from tsad.evaluation.results import DETECTION, Results
from tsad.io.chunk import Chunk, places
from tsad.io.recording import Recording
from tsad.model.findings import Tables
from tsad.preprocessing.channels import Role
from tsad.report.details import Detail
from tsad.report.discords import MOST_DISCORDS, DiscordPlot
from tsad.report.envelope import Envelope
from tsad.report.excerpts import ExcerptRequest, Excerpts
from tsad.report.explainer import Explainer
from tsad.report.legend import Legend
from tsad.report.sentences import Account, account_of
from tsad.report.survey import Survey

# With Plotly's own 5 MB, these limits keep a report under 15 MB.
_LISTED_EVENTS = 200
_LISTED_NOTICES = 50
_OVERVIEW_VALUES = 800_000
_DETAIL_ROWS = 30_000
_DETAILED_EVENTS = 50
_MOST_SERIES = 12
_MOST_LINES = 1000
_VALUES_AT_ONCE = 1 << 20


@dataclass
class Overview:
    """One series from end to end."""

    score: Envelope
    data: Envelope
    """The channels that are drawn, and last the labels."""


@dataclass
class Contents:
    survey: Survey
    recording: Recording | None
    detection: dict[str, Any]
    """What `tsad detect` adds to its scores, if they are from it."""
    channels: list[str] = field(default_factory=list)
    """Those that are drawn, most responsible first, and inputs last."""
    overviews: dict[str | None, Overview] = field(default_factory=dict)
    details: list[Detail] = field(default_factory=list)
    """Of the listed alarms, and then of the listed notices."""
    accounts: list[Account] = field(default_factory=list)
    """One for each detail."""
    legend: Legend = field(default_factory=Legend)
    discords: list[DiscordPlot] = field(default_factory=list)
    labelled: set[int] = field(default_factory=set)
    """The listed events that touch a labelled row."""
    notes: list[str] = field(default_factory=list)

    @property
    def has_labels(self) -> bool:
        return self.recording is not None and self.recording.plan.labelled

    def warn(self, note: str) -> None:
        log.warning(note)
        self.notes.append(note[0].upper() + note[1:] + ".")


def gather(
    results: Results,
    recording: Recording | None,
    changes: Changes,
    explainer: Explainer | None = None,
    tables: Tables | None = None,
) -> Contents:
    """Read the scores, and the recording if there is one."""
    with in_time_order(results, changes.threshold, changes.max_gap) as ordered:
        survey = Survey.of(results, ordered, changes.threshold, tables)
        contents = Contents(survey, recording, results.stored.get(DETECTION, {}))
        contents.legend = _legend(recording, explainer)
        _plan(contents, None if explainer is None else explainer.fitted.provenance.period)
        _read_scores(contents, (scored.chunk for scored in ordered))
    if recording is not None:
        _read_data(contents, recording, explainer)
        _check_rows(contents, recording.name, results.name)
        contents.legend.words = recording.tally.states
    contents.accounts = [account_of(each, contents.legend, contents.survey) for each in contents.details]
    return contents


def _legend(recording: Recording | None, explainer: Explainer | None) -> Legend:
    units = recording.plan.units if recording else {}
    if explainer is None:
        return Legend(units)
    channels = explainer.channels
    return Legend(units, explainer.inputs, channels.named(Role.CONTEXT, Role.IDLE), len(channels.scored) > 1)


def _plan(contents: Contents, period: int | None) -> None:
    """Share the room among series, channels and events."""
    survey, recording = contents.survey, contents.recording
    worst = (event.series for event in survey.events)
    series = list(dict.fromkeys([*worst, *survey.series]))[:_MOST_SERIES]
    total = sum((event.attribution for event in survey.events), np.zeros(len(survey.channels)))
    attribution = dict(zip(survey.channels, total, strict=True))
    channels = sorted(
        recording.plan.channels if recording else (),
        key=lambda name: (contents.legend.is_input(name), -attribution.get(name, 0)),
    )
    contents.channels = channels[: _MOST_LINES // len(series)]
    for noun, drawn, there in (("series", series, survey.series), ("channels", contents.channels, channels)):
        if len(drawn) < len(there):
            contents.notes.append(f"Of {len(there):,} {noun}, the {len(drawn):,} most unusual are drawn.")
    lines = len(contents.channels) + 1
    points = _OVERVIEW_VALUES // (len(series) * (lines + 5))  # the score, and two places of double size
    contents.overviews = {name: Overview(Envelope(points, 1), Envelope(points, lines)) for name in series}
    listed = survey.events[:_LISTED_EVENTS] + survey.notices[:_LISTED_NOTICES]
    contents.details = [Detail(event, survey.causes(event), period) for event in listed]
    drawable = [detail for detail in contents.details if detail.event.series in series][:_DETAILED_EVENTS]
    for detail, rows in zip(drawable, accumulate(detail.rows for detail in drawable), strict=True):
        detail.is_drawn = rows <= _DETAIL_ROWS
    if contents.detection.get("method") == "hotsax":
        normalized, findings = contents.detection["settings"]["normalize"], contents.detection["findings"]
        contents.discords = [DiscordPlot(finding, normalized) for finding in findings[:MOST_DISCORDS]]


def _read_scores(contents: Contents, chunks: Iterable[Chunk]) -> None:
    catchers = _catchers(
        (detail.event.series, detail.score_request(contents.survey.channels)) for detail in contents.details
    )
    for chunk in chunks:
        if chunk.series in contents.overviews:
            contents.overviews[chunk.series].score.add(places(chunk), chunk.values[:, :1])
        if chunk.series in catchers:
            catchers[chunk.series].add(chunk)
    for catcher in catchers.values():
        catcher.finish()


def _read_data(contents: Contents, recording: Recording, explainer: Explainer | None) -> None:
    names = recording.plan.channels
    requests = [
        (detail.event.series, detail.data_request(names, contents.channels, explainer))
        for detail in contents.details
    ]
    if len(recording.paths) < 2:  # a finding counts its rows through joined files, and a chunk does not
        requests += [
            (each.finding.get("series"), request)
            for each in contents.discords
            for request in each.requests(names)
        ]
    catchers, columns = _catchers(requests), [names.index(name) for name in contents.channels]
    for chunk in _scored_rows(recording, contents.survey):
        if explainer is not None:
            explainer.follow(chunk)
        if chunk.label is not None:
            _note_labelled(contents, chunk)
        if overview := contents.overviews.get(chunk.series):
            label = np.zeros(len(chunk)) if chunk.label is None else chunk.label
            lines = [contents.legend.drawable(names[each], chunk.values[:, each]) for each in columns]
            overview.data.add(places(chunk), np.column_stack([*lines, label]))
        if chunk.series in catchers:
            catchers[chunk.series].add(chunk)
    for catcher in catchers.values():
        catcher.finish()


def _scored_rows(recording: Recording, survey: Survey) -> Iterator[Chunk]:
    """The rows that the scores cover. The first began a stretch, even if --from cut it from a longer one."""
    cut: dict[str | None, int] = {}
    for chunk in recording.chunks(max(256, _VALUES_AT_ONCE // len(recording.plan.channels))):
        if (extent := survey.series.get(chunk.series)) is None:
            continue
        if len(inside := np.flatnonzero((places(chunk) >= extent.first) & (places(chunk) <= extent.last))):
            chunk = chunk[inside[0] : inside[-1] + 1]
            if chunk.series not in cut or chunk.offset == 0:
                cut[chunk.series] = chunk.offset
            yield replace(chunk, offset=chunk.offset - cut[chunk.series])


def _catchers(requests: Iterable[tuple[str | None, ExcerptRequest]]) -> dict[str | None, Excerpts]:
    by_series: dict[str | None, list[ExcerptRequest]] = {}
    for series, request in requests:
        by_series.setdefault(series, []).append(request)
    return {series: Excerpts(each) for series, each in by_series.items()}


def _note_labelled(contents: Contents, chunk: Chunk) -> None:
    if len(marked := places(chunk)[chunk.label]):
        for rank, event in enumerate(contents.survey.events[:_LISTED_EVENTS]):
            if event.series == chunk.series and ((marked >= event.start) & (marked <= event.end)).any():
                contents.labelled.add(rank)


def _check_rows(contents: Contents, data: str, scores: str) -> None:
    found = sum(overview.data.rows for overview in contents.overviews.values())
    scored = sum(overview.score.rows for overview in contents.overviews.values())
    remedy = "give the recording that was scored, with the reading options that it was scored with"
    if not found:
        raise TsadError(f"{data} has none of the rows of {scores}; {remedy}")
    if found != scored:
        contents.warn(f"there are {found:,} rows in {data} where {scored:,} were scored; {remedy}")
