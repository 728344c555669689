"""What the timeline's script draws, as plain data."""

import math
from typing import Any

import numpy as np
import pandas as pd

from tsad.alarms.events import Event
from tsad.report.axis import Axis
from tsad.report.contents import Contents
from tsad.report.details import Detail
from tsad.report.event_tables import REASONS
from tsad.report.legend import Legend
from tsad.report.page import GREY, PALETTE, exact, figure

SHADED_EVENTS = 5000
_MOST_RUNS = 20_000
_FIRST_CHANNELS = 8
_ALARM_COLOURS = ("#c4362f", "#e08a2e", "#8669b5", "#d47fb2", "#a07a52")
_CALM_COLOURS = ("#3b6ea5", "#3f9b7a", "#49a8c4", "#a3a635", "#28425f")


def timeline_data(contents: Contents) -> dict[str, Any]:
    axis, names, legend = contents.survey.axis, contents.channels, contents.legend
    events = [_event(contents, index) for index in range(len(contents.details))]
    return {
        "dated": axis.draws_dates,
        "axisTitle": axis.title,
        "palette": PALETTE,
        "channels": names,
        "firstChannels": names if len(names) <= _FIRST_CHANNELS else names[: _FIRST_CHANNELS - 2],
        "inputs": [name for name in names if legend.is_input(name)],
        "states": [list(legend.states(name).items()) for name in names],
        "series": [_series(contents, name) for name in contents.overviews],
        "events": events,
    }


def pattern_colours(detection: dict[str, Any], series: str | None) -> dict[int, str]:
    """Warm colours for one series' rare patterns, rarest first, and cool ones for its commonest."""
    patterns = [each for each in detection["patterns"] if each.get("series") == series]
    alarming = [each["pattern"] for each in patterns if each["anomaly"]]
    calm = [each["pattern"] for each in reversed(patterns) if not each["anomaly"]]
    return (
        {each["pattern"]: GREY for each in patterns}
        | dict(zip(alarming, _ALARM_COLOURS, strict=False))
        | dict(zip(calm, _CALM_COLOURS, strict=False))
    )


def _series(contents: Contents, name: str | None) -> dict[str, Any]:
    survey, overview = contents.survey, contents.overviews[name]
    axis, extent = survey.axis, survey.series[name]
    score, data = overview.score.lines(), overview.data.lines()
    return {
        "name": name,
        "range": axis.drawn([extent.first, extent.last]).tolist(),
        "threshold": survey.threshold(name),
        "thresholdText": ("threshold about " if survey.stated is None else "threshold ")
        + figure(survey.threshold(name)),
        "isThinned": overview.data.is_thinned or overview.score.is_thinned,
        "scoreAt": exact(axis.drawn(score.at)),
        "score": score.values[:, 0],
        "at": exact(axis.drawn(data.at)),
        "channels": list(data.values.T[:-1]),
        "label": data.values[:, -1] if contents.has_labels else None,
        "breaks": exact(np.sort(axis.drawn(extent.breaks))),
        "alarms": _spans(survey.events, name, axis),
        "notices": _spans(survey.notices, name, axis),
        "patterns": _patterns(contents.detection, name, axis),
    }


def _spans(events: list[Event], series: str | None, axis: Axis) -> list[dict[str, Any]]:
    """The starts and the ends, in time order."""
    spans = sorted((event.start, event.end) for event in events[:SHADED_EVENTS] if event.series == series)
    return [exact(axis.drawn([span[side] for span in spans])) for side in (0, 1)]


def _event(contents: Contents, index: int) -> dict[str, Any]:
    survey, detail = contents.survey, contents.details[index]
    event, axis, drawn = detail.event, survey.axis, list(contents.overviews)
    start, end = axis.drawn([event.start, event.end]).tolist()
    facts = {} if event.series is None else {"Series": event.series}
    facts |= {"Start": axis.text(event.start), "Length": axis.length(event)}
    if not event.is_notice:
        times = survey.times_threshold(event)
        facts["Peak"] = figure(event.score) + (f" ({figure(times)} × threshold)" if times else "")
    facts["Reason"] = str(event.reason.word)
    return {
        "series": drawn.index(event.series) if event.series in drawn else None,
        "start": start,
        "end": end,
        "view": _view(contents, event, detail),
        "title": f"{'Notice' if event.is_notice else 'Event'} {index + 1}",
        "sentence": contents.accounts[index].sentence,
        "reason": REASONS[event.reason],
        "facts": list(facts.items()),
        "causes": list(detail.causes.items()),
        "detail": _detail(detail, axis, contents.legend) if detail.is_drawn else None,
    }


def _view(contents: Contents, event: Event, detail: Detail) -> list[float]:
    """An event with its surroundings."""
    axis, extent = contents.survey.axis, contents.survey.series[event.series]
    start, end, first, last = axis.drawn([event.start, event.end, extent.first, extent.last])
    if detail.score is not None:
        low, high = axis.drawn(detail.score.at[[0, -1]])
        if low <= start and end <= high:
            return [low, high]
    margin = max((end - start) / 2, 150 * (last - first) / extent.rows)
    return [max(first, start - margin), min(last, end + margin)]


def _detail(detail: Detail, axis: Axis, legend: Legend) -> dict[str, Any]:
    peaks = {name: detail.peak_of(line) for name, line in detail.members.items()}
    return {
        "scoreAt": None if detail.score is None else exact(axis.drawn(detail.score.at)),
        "score": None if detail.score is None else detail.score.values[:, 0],
        "at": None if detail.at is None else exact(axis.drawn(detail.at)),
        "label": detail.label,
        "channels": [
            {
                "name": name,
                "actual": legend.drawable(name, values),
                "expected": detail.expected.get(name),
                "spread": detail.spread.get(name),
            }
            for name, values in detail.actual.items()
        ],
        "members": [
            {
                "name": name,
                "line": line,
                "peak": peaks[name] if math.isfinite(peaks[name]) else 0,
                "peakText": figure(peaks[name]),
            }
            for name, line in detail.members.items()
        ],
    }


def _patterns(detection: dict[str, Any], series: str | None, axis: Axis) -> dict[str, Any] | None:
    """Where each run of a C-AMDATS pattern starts, and its colour."""
    runs = [run for run in detection.get("runs", ()) if run.get("series") == series]
    if not runs:
        return None
    colours = pattern_colours(detection, series)
    most = _MOST_RUNS * len(runs) // len(detection["runs"]) + 1
    runs = sorted(runs, key=lambda run: run["pattern"])[:most]
    starts, ends = (_run_places(runs, key, axis) for key in ("start", "end"))
    order, palette = np.argsort(starts), list(dict.fromkeys([GREY, *colours.values()]))
    return {
        "starts": exact(starts[order]),
        "ends": exact(ends[order]),
        "colours": np.array([palette.index(colours[run["pattern"]]) for run in runs], float)[order],
        "palette": palette,
    }


def _run_places(runs: list[dict[str, Any]], key: str, axis: Axis) -> np.ndarray:
    places = [run[f"{key}_time" if axis.position == "time" else key] for run in runs]
    if axis.has_dates:
        places = pd.to_datetime(places, format="ISO8601", utc=True).as_unit("ns").asi8
    return axis.drawn(places)
