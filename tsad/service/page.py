"""The control room's page: how each asset stands, what is open, and buttons with which to answer."""

from collections import Counter
from importlib import resources
from typing import Any

import pandas as pd

from tsad.alarms.assets import STATES
from tsad.io.chunk import Reason
from tsad.io.notes import plural
from tsad.io.repairs import ACKNOWLEDGED, REPAIRED, REPLACED
from tsad.report.page import (
    Markup,
    Row,
    card,
    document,
    figure,
    number,
    sentence,
    summary,
    table,
    tag,
)
from tsad.service.service import Service
from tsad.stream.event_log import Entry

_MOST_ROWS = 200
_BUTTONS = {ACKNOWLEDGED: "Acknowledge", REPAIRED: "Repaired", REPLACED: "New sensor"}
_NO_NAME = "The asset"


def control_room(service: Service) -> str:
    assets, events = service.assets(), service.open_events()
    body = [
        tag("p", id="status", class_="note", role="status", hidden=""),
        tag("div", _summary(service, assets), _assets(assets), _events(events), id="live"),
        tag("style", _file("page.css")),
    ]
    return document("Control room", service.name, body, script=_file("page.js"))


def _summary(service: Service, assets: pd.DataFrame) -> Markup:
    counts = Counter(assets["state"])
    if assets.empty:
        headline = "No row has been scored yet."
    elif counts["alarm"] or counts["silent"]:
        state = "alarm" if counts["alarm"] else "silent"
        verb = "is" if counts[state] == 1 else "are"
        headline = f"{plural(counts[state], 'asset')} {verb} {'in alarm' if state == 'alarm' else state}."
    else:
        headline = "No asset is in alarm."
    latest = service.latest_time()
    sentences = [headline, *([f"The latest row is of {_time(latest)}."] if latest is not None else [])]
    unsent = service.outbox.waiting if service.outbox else 0
    notes = [f"The webhook has yet to take {plural(unsent, 'message')}."] if unsent else []
    return summary(sentences, {state: f"{counts[state]:,}" for state in STATES}, notes)


def _assets(assets: pd.DataFrame) -> Markup:
    first = assets.head(_MOST_ROWS).astype(object)
    rows = []
    for each in first.where(first.notna(), None).to_dict("records"):
        cells = {
            "Asset": each["series"] or _NO_NAME,
            "State": tag("span", each["state"], class_=f"state {each['state']}"),
            "Since": _time(each["since"]),
            "Channel": each["top_channel"] or "",
            "Deviation": number(figure(each["deviation"])),
            "Per 30 days": number(figure(each["trend"])),
            "How it stands": sentence(each["summary"]),
            "": _buttons(each["series"], None, [ACKNOWLEDGED] * (each["state"] == "alarm") + [REPAIRED]),
        }
        rows.append(Row(cells))
    return card("Assets", _hint("Most urgent first.", len(assets)), table(rows), id="assets")


def _events(events: list[Entry]) -> Markup:
    rows = []
    for each in events[:_MOST_ROWS]:
        cells = {
            "Asset": each.get("series") or ("All" if each["reason"] == Reason.SILENT.word else _NO_NAME),
            "Since": _time(each["start"]),
            "Reason": tag("span", each["reason"], class_="reason"),
            "What happened": sentence(each["summary"]),
            "": _buttons(
                each.get("series"), each["top_channel"], list(_BUTTONS) if each["top_channel"] else []
            ),
        }
        rows.append(Row(cells))
    return card("Open events", _hint("Worst first.", len(events)), table(rows), id="open")


def _buttons(series: str | None, channel: str | None, actions: list[str]) -> Markup:
    buttons = (tag("button", _BUTTONS[each], value=each) for each in actions)
    return tag("td", *buttons, class_="marks", data_series=series, data_channel=channel)


def _hint(order: str, count: int) -> str:
    if count > _MOST_ROWS:
        return f"{order} These are the first {_MOST_ROWS} of {count:,}."
    return order if count else "There are none."


def _time(time: Any) -> str:
    """As the rows wrote it, to the second."""
    if isinstance(time, str | pd.Timestamp):
        return pd.Timestamp(time).isoformat(" ", "seconds")
    return "" if time is None else f"{time:,.12g}"


def _file(name: str) -> Markup:
    return Markup((resources.files("tsad.service") / name).read_text(encoding="utf-8"))
