"""The tables of alarms and of notices, in which the events of an incident, or alike ones, fold together."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from tsad.io.chunk import SLOW, Reason
from tsad.io.notes import plural
from tsad.report.contents import Contents
from tsad.report.page import Markup, Row, card, meter, moment, number, sentence, table, tag
from tsad.report.sentences import BRIEF_ROWS

REASONS = {
    Reason.MISSING: "A channel went blank. This is a notice, and flags no row.",
    Reason.SCORE: "The score passed the threshold.",
    Reason.MEMBER: "One of the model's detectors, which are called members, passed its own limit.",
    Reason.LASTING: "The score stayed under the threshold, but high for longer than is normal.",
    Reason.OUT_OF_RANGE: "A drifting channel went far outside its training range.",
    Reason.STUCK: "A channel that never rested in training kept one value.",
    Reason.CONSTANT_MOVED: "A channel that was constant in training took another value.",
    Reason.UNKNOWN_STATE: "A state or switch held a value that training never saw.",
    Reason.INPUT: "An input was frozen or impossible, so the channels that it explains could not be judged.",
    Reason.LIMIT: "A channel stayed past the limit that --alarm-on set for it.",
}


def groups_of(contents: Contents, *, notices: bool) -> list[list[int]]:
    """The listed events of each incident, and the lone ones of each kind, by their numbers from 0.

    A long event that is an incident of its own stays in sight.
    """
    incidents = Counter(detail.event.incident for detail in contents.details)
    groups: dict[object, list[int]] = {}
    for index, (detail, account) in enumerate(zip(contents.details, contents.accounts, strict=True)):
        if (event := detail.event).is_notice == notices:
            by_incident = event.incident and (incidents[event.incident] > 1 or event.rows > BRIEF_ROWS)
            groups.setdefault(event.incident if by_incident else account.kind, []).append(index)
    return list(groups.values())


def alarms_card(contents: Contents) -> Markup | None:
    if not (groups := groups_of(contents, notices=False)):
        return None
    rows = []
    for group in groups:
        rows += [_row(contents, group, index, _alarm_cells(contents, index)) for index in group]
        if group[1:]:
            width = sum(cell is not None for cell in rows[-1].cells.values()) - 1
            label = tag("td", f"All {len(group):,} of these were", colspan=width, class_="number")
            cells = {"": label, "It was": _marks(group)}
            rows.append(Row(cells, data_group=group[0], class_="alike all", hidden=""))
    hint = "Largest first, by size and length. Choose one to look closer."
    hint += _left_out(groups, len(contents.survey.events))
    download = tag("button", "Download feedback", id="download", disabled="")
    command = tag("code", "tsad update MODEL DATA --feedback feedback.csv --out NEW")
    footer = tag("footer", download, tag("span", id="marked"), tag("span", "Then run ", command))
    return card("Events", hint, table(rows), footer, id="events")


def notices_card(contents: Contents) -> Markup | None:
    if not (groups := groups_of(contents, notices=True)):
        return None
    rows = [_row(contents, group, index, {}) for group in groups for index in group]
    hint = "Longest first. These are no alarms, but a fault in a blank channel cannot be seen."
    hint += _left_out(groups, len(contents.survey.notices))
    return card("Missing data", hint, table(rows), id="notices")


def _left_out(groups: list[list[int]], total: int) -> str:
    listed = sum(map(len, groups))
    return f" These are {listed} of {total:,}; tsad events lists all." if listed < total else ""


def _row(contents: Contents, group: list[int], index: int, further: dict[str, Any]) -> Row:
    event, axis, leads = contents.details[index].event, contents.survey.axis, index == group[0]
    fold = tag("button", f"{len(group) - 1:,} more like it", class_="fold", aria_expanded="false")
    account = contents.accounts[index]
    aside = f"{incident_sentence(contents, event.incident) if leads else ''} {account.aside}".strip()
    said = [account.sentence, " ", tag("span", aside, class_="faint"), " "]
    cells = {
        "#": number(index + 1),
        "Series": event.series,
        "Start": moment(axis.text(event.start)),
        "Length": number(axis.length(event)),
        "What happened": sentence(*said, fold if leads and group[1:] else None),
    }
    folded = {} if leads else {"class_": "alike", "hidden": ""}
    drawn = {"data_event": index, "tabindex": 0} if event.series in contents.overviews else {}
    return Row(cells | further, data_group=group[0], **folded, **drawn)


def incident_sentence(contents: Contents, name: str) -> str:
    """What an event's incident comes to, with any shift that it settled into."""
    events = contents.survey.tables.events
    if not name or len(own := events[events["incident"] == name]) < 2:
        return ""
    channel, slow = own["top_channel"].iloc[0], own[own["reason"].isin([each.word for each in SLOW])]
    alarms = own.drop(slow.index).itertuples()
    excess = slow["excess"].sum() + np.nansum([each.excess * _share_outside(each, slow) for each in alarms])
    amount = contents.legend.reading(channel, abs(excess), abs(excess))
    unit = "hours" if contents.survey.axis.has_dates else "rows"
    ends = own["start"].min(), own["end"].max()
    first, last = (contents.survey.axis.text(getattr(each, "value", each)) for each in ends)
    amount = f"{amount} ({channel} × {unit})" if amount[-1].isdigit() else f"{amount} × {unit}"
    total = f"{'an excess' if excess > 0 else 'a shortfall'} of {amount}"
    return f"Its incident has {plural(len(own), 'event')} from {first} to {last}, and {total}."


def _share_outside(alarm: Any, shifts: pd.DataFrame) -> float:
    """Of an alarm's time. The rest is in those shifts' excess already."""
    both = [(max(each.start, alarm.start), min(each.end, alarm.end)) for each in shifts.itertuples()]
    both = [(start, end) for start, end in both if start <= end]
    if alarm.start == alarm.end:
        return float(not both)
    return float(1 - sum((end - start) / (alarm.end - alarm.start) for start, end in both))


def _alarm_cells(contents: Contents, index: int) -> dict[str, Any]:
    event = contents.details[index].event
    return {
        "Reason": tag("span", event.reason.word, class_="reason", title=REASONS[event.reason]),
        "Peak score": meter(event.score, max(each.event.score for each in contents.details)),
        "Labelled": ("yes" if index in contents.labelled else "no") if contents.has_labels else None,
        "It was": _marks([index]),
    }


def _marks(indexes: list[int]) -> Markup:
    buttons = (tag("button", word, value=word, aria_pressed="false") for word in ("normal", "fault"))
    return tag("td", *buttons, class_="marks", data_marks=" ".join(map(str, indexes)))
