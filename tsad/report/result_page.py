"""The report on one recording."""

from typing import Any

from tsad.evaluation.metrics import Figures, comparison, in_words
from tsad.io.notes import plural
from tsad.report import page
from tsad.report.asset_cards import assets_card, changes_card, channels_card, standing_sentences
from tsad.report.contents import Contents
from tsad.report.event_tables import alarms_card, groups_of, incident_sentence, notices_card
from tsad.report.feedback import feedback_data
from tsad.report.figures import discord_figure
from tsad.report.page import Markup, Row, card, figure, number, percent, table, tag
from tsad.report.timeline import SHADED_EVENTS, pattern_colours, timeline_data

_METHODS = {"hotsax": "HOT SAX", "camdats": "C-AMDATS", "dasrs": "DASRS", "zscore": "z-scores"}
_LISTED_PATTERNS = 100


def result_page(contents: Contents, subject: str, figures: Figures | None) -> str:
    method = _METHODS.get(contents.detection.get("method") or "")
    discords, charts = _discords(contents)
    body = [
        page.summary(sentences(contents), _facts(contents, figures), contents.notes),
        assets_card(contents.survey.tables),
        alarms_card(contents),
        _timeline(contents),
        channels_card(contents.survey.tables),
        changes_card(contents.survey.tables),
        notices_card(contents),
        discords,
        _patterns(contents.detection),
        None if figures is None else _metrics(figures),
    ]
    kind = "Anomaly report" + (f", by {method}" if method else "")
    alarms = [detail.event for detail in contents.details if not detail.event.is_notice]
    data = {"timeline": timeline_data(contents), "feedback": feedback_data(contents.survey, alarms)}
    return page.document(kind, subject, body, data | {"figures": charts})


def sentences(contents: Contents) -> list[str]:
    """The result in plain words, the headline first."""
    survey = contents.survey
    axis, extents, events = survey.axis, survey.series.values(), survey.events
    first, last = min(each.first for each in extents), max(each.last for each in extents)
    period = f"from {axis.text(first)} to {axis.text(last)}"
    rows, unscored = survey.total("rows"), survey.total("unscored")
    if unscored == rows:
        return ["No row could be scored", f"The recording {period} is blank, or too short for the method."]
    if not events:
        too_brief = f"No alarm {period} lasts long enough to be an event."
        said = [
            "Nothing unusual was found",
            too_brief if survey.total("flagged") else f"No row {period} is flagged.",
        ]
    else:
        worst = events[0]
        where = "" if worst.series is None else f" in series {worst.series}"
        largest = f"The {'largest' if events[1:] else 'event'} began at {axis.text(worst.start)}{where}"
        said = [
            f"{plural(len(events), 'unusual event')} found",
            f"{largest}: {contents.accounts[0].sentence}",
        ]
        incident = incident_sentence(contents, worst.incident)
        said += [*([incident] if incident else _commonest(contents)), f"The scores run {period}."]
    if len(survey.tables.health) and (standing := standing_sentences(survey.tables.assets)):
        said = [*standing, *[f"{said[0]}."] * bool(events), *said[1:]]
    if survey.notices:
        said.append(f"Readings were missing in {plural(len(survey.notices), 'period')}.")
    return said + [f"{plural(unscored, 'row')} could not be scored."] * bool(unscored)


def _commonest(contents: Contents) -> list[str]:
    group = max(groups_of(contents, notices=False), key=len)
    if len(group) < 3 or (channel := contents.details[group[0]].leader) is None:
        return []
    return [f"{len(group):,} events in {channel} are alike."]


def _facts(contents: Contents, figures: Figures | None) -> dict[str, str]:
    survey = contents.survey
    facts = {"rows": f"{survey.total('rows'):,}"}
    if contents.recording is not None:
        count = len(contents.recording.plan.channels)
        facts["channel" if count == 1 else "channels"] = f"{count:,}"
    if None not in survey.series:
        facts["series"] = f"{len(survey.series):,}"
    facts["of rows flagged"] = percent(survey.total("flagged"), survey.total("rows"))
    if figures is not None and figures["events"]:
        facts["labelled events found"] = f"{figures['events_found']:,} of {figures['events']:,}"
    return facts


def _timeline(contents: Contents) -> Markup:
    hint = "Drag to zoom, and double-click to go back."
    if len(contents.survey.events) > SHADED_EVENTS:
        hint += f" The strongest {SHADED_EVENTS:,} events are shaded."
    elif contents.survey.events:
        hint += " Events are shaded."
    if contents.survey.notices:
        hint += " Missing data is grey."
    if any(each.score.is_thinned or each.data.is_thinned for each in contents.overviews.values()):
        hint += " Lines keep their highs and lows, and every row around the top events."
    body = tag("div", tag("div", id="chart"), tag("aside", id="side"), class_="split")
    return card("Timeline", hint, body, tag("noscript", "The charts need JavaScript."), id="timeline")


def _discords(contents: Contents) -> tuple[Markup | None, dict[str, Any]]:
    axis, cells, charts = contents.survey.axis, [], {}
    for rank, discord in enumerate(contents.discords, start=1):
        if len(discord.windows) == 2:
            found, key = discord.finding, f"discord-{rank}"
            where = f"{found['series']}, {found['channel']}" if "series" in found else found["channel"]
            title = tag("h3", f"{rank}. {where}", tag("small", f"distance {figure(found['score'])}"))
            cells.append(tag("div", title, tag("div", id=key)))
            charts[key] = discord_figure(discord, axis)
    if not cells:
        return None, {}
    hint = "Each unusual window, beside the one most like it."
    if contents.discords[0].normalized:
        hint += " Both are scaled to the same level and size, as they were compared."
    return card("Discords", hint, tag("div", *cells, class_="grid"), id="discords"), charts


def _patterns(detection: dict[str, Any]) -> Markup | None:
    if not (patterns := detection.get("patterns")):
        return None
    listed, rows = patterns[:_LISTED_PATTERNS], []
    colours = {
        series: pattern_colours(detection, series) for series in {each.get("series") for each in listed}
    }
    for each in listed:
        swatch = tag("i", class_="swatch", style=f"background:{colours[each.get('series')][each['pattern']]}")
        stands_out = each["anomaly"] and each["level"] is not None
        cells = {
            "Pattern": tag("td", swatch, each["pattern"]),
            "Series": each.get("series"),
            "Rows": number(f"{each['rows']:,}"),
            "Runs": number(f"{each['runs']:,}"),
            "Anomaly index": number(figure(each["score"])),
            "Kind": "rare" if each["anomaly"] else "common",
            "Stands out by": f"{each['channel']} at {each['level']:.5g}" if stands_out else "",
        }
        rows.append(Row(cells))
    hint = "Rarest first. The timeline draws each in its colour; those past the fifth of a kind are grey."
    return card("Patterns", hint, table(rows), id="patterns")


def _metrics(figures: Figures) -> Markup:
    ours = {title: number(value) for title, value, _ in comparison(figures)}
    baseline = {title: number(value) for title, _, value in comparison(figures)}
    rows = [Row({"": "These scores"} | ours), Row({"": "Flagging every row"} | baseline, class_="faint")]
    words = tag("p", " ".join(in_words(figures)), class_="after")
    hint = "Every row counts for itself: there is no point adjustment."
    return card("Against the labels", hint, table(rows), words, id="metrics")
