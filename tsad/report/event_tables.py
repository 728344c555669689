"""The tables of alarms and of notices, in which the events of an incident, or alike ones, fold together."""

from collections import Counter

import numpy as np

from tsad.io.chunk import SLOW, Reason
from tsad.io.notes import plural
from tsad.report.contents import Contents
from tsad.report.page import Markup, card, meter, number, row, table, tag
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
    titles = [*_titles(contents), "Reason", "Peak score", *["Labelled"] * contents.has_labels, "It was"]
    rows = []
    for group in groups:
        rows += [_row(contents, group, index, *_alarm_cells(contents, index)) for index in group]
        if group[1:]:
            label = tag("td", f"All {len(group):,} of these were", colspan=len(titles) - 1, class_="number")
            rows.append(row(label, _marks(group), data_group=group[0], class_="alike all", hidden=""))
    hint = "Largest first, by size and length. Choose one to look closer." + _left_out(
        groups, len(contents.survey.events)
    )
    footer = tag(
        "footer",
        tag("button", "Download feedback", id="download", disabled=""),
        tag("span", id="marked"),
        tag(
            "span",
            "Then run ",
            tag("code", "tsad update MODEL DATA --feedback feedback.csv --out NEW"),
        ),
    )
    return card("Events", hint, table(titles, rows, right=("#", "Length")), footer, id="events")


def notices_card(contents: Contents) -> Markup | None:
    if not (groups := groups_of(contents, notices=True)):
        return None
    rows = [_row(contents, group, index) for group in groups for index in group]
    hint = "Longest first. These are no alarms, but a fault in a blank channel cannot be seen."
    hint += _left_out(groups, len(contents.survey.notices))
    return card("Missing data", hint, table(_titles(contents), rows, right=("#", "Length")), id="notices")


def _titles(contents: Contents) -> list[str]:
    return ["#", *["Series"] * (None not in contents.survey.series), "Start", "Length", "What happened"]


def _left_out(groups: list[list[int]], total: int) -> str:
    listed = sum(map(len, groups))
    return f" These are {listed} of {total:,}; tsad events lists all." if listed < total else ""


def _row(contents: Contents, group: list[int], index: int, *cells: Markup | str | None) -> Markup:
    event, axis, leads = contents.details[index].event, contents.survey.axis, index == group[0]
    fold = tag("button", f"{len(group) - 1:,} more like it", class_="fold", aria_expanded="false")
    account = contents.accounts[index]
    aside = f"{incident_sentence(contents, event.incident) if leads else ''} {account.aside}".strip()
    said = [account.sentence, " ", tag("span", aside, class_="faint"), " "]
    return row(
        number(index + 1),
        event.series,
        tag("td", axis.text(event.start), class_="time"),
        number(axis.length(event)),
        tag("td", *said, fold if leads and group[1:] else None, class_="said"),
        *cells,
        data_group=group[0],
        **({} if leads else {"class_": "alike", "hidden": ""}),
        **({"data_event": index, "tabindex": 0} if event.series in contents.overviews else {}),
    )


def incident_sentence(contents: Contents, name: str) -> str:
    """What an event's incident comes to, with any shift that it settled into."""
    events = contents.survey.tables.events
    if not name or len(own := events[events["incident"] == name]) < 2:
        return ""
    channel, slow = own["top_channel"].iloc[0], own[own["reason"].isin([each.word for each in SLOW])]
    within = [(own["start"] >= each.start) & (own["start"] <= each.end) for each in slow.itertuples()]
    excess = slow["excess"].sum() + own["excess"][~np.any([np.zeros(len(own)), *within], 0)].sum()
    amount = contents.legend.reading(channel, abs(excess), abs(excess))
    unit = "hours" if contents.survey.axis.has_dates else "rows"
    first, last = (
        contents.survey.axis.text(getattr(each, "value", each))
        for each in (own["start"].min(), own["end"].max())
    )
    amount = f"{amount} ({channel} × {unit})" if amount[-1].isdigit() else f"{amount} × {unit}"
    total = f"{'an excess' if excess > 0 else 'a shortfall'} of {amount}"
    return f"Its incident has {plural(len(own), 'event')} from {first} to {last}, and {total}."


def _alarm_cells(contents: Contents, index: int) -> list[Markup | str | None]:
    event = contents.details[index].event
    return [
        tag("td", tag("span", event.reason.word, class_="reason", title=REASONS[event.reason])),
        meter(event.score, max(each.event.score for each in contents.details)),
        ("yes" if index in contents.labelled else "no") if contents.has_labels else None,
        _marks([index]),
    ]


def _marks(indexes: list[int]) -> Markup:
    buttons = (tag("button", word, value=word, aria_pressed="false") for word in ("normal", "fault"))
    return tag("td", *buttons, class_="marks", data_marks=" ".join(map(str, indexes)))
