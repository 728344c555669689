"""How each asset stands now, and the slow changes and silences behind that."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from tsad.io.chunk import SLOW, Reason
from tsad.io.notes import plural
from tsad.model.findings import Tables
from tsad.report.page import Markup, Row, card, figure, moment, number, sentence, table, tag

_LISTED = 500
_LISTED_CHANNELS = 12
_NARROW, _WIDE, _HEIGHT = 180, 760, 36
_USUAL = 3
"""The least height of a sketch, in usual errors, so that a sound channel's noise looks flat."""
_STATES = {"alarm": "in alarm", "silent": "silent", "watch": "to watch"}


def standing_sentences(assets: pd.DataFrame) -> list[str]:
    """A headline, and the worst asset's sentence. Nothing if all is well."""
    if not (counts := Counter(assets["state"][assets["state"] != "ok"])):
        return []
    worst = assets.iloc[0]
    if len(assets) == 1:
        return [f"{_STATES[worst['state']].capitalize()} at the last row", worst["summary"]]
    states = ", ".join(f"{counts[state]:,} {words}" for state, words in _STATES.items() if counts[state])
    return [f"Of {plural(len(assets), 'asset')}: {states}", f"{worst['series']}: {worst['summary']}"]


def assets_card(tables: Tables) -> Markup | None:
    if tables.health.empty:
        return None
    assets, is_fleet = tables.assets[:_LISTED], bool(tables.assets["series"].count())
    health = tables.health.fillna({"series": ""}).groupby(["series", "channel"])
    rows = []
    for asset in assets.fillna({"series": "", "top_channel": ""}).to_dict("records"):
        key = asset["series"], asset["top_channel"]
        cells = {
            "Series": asset["series"] if is_fleet else None,
            "State": tag("span", asset["state"], class_=f"state {asset['state']}"),
            "Since": moment(_text(asset["since"])),
            "Why": sentence(asset["summary"]),
            "Channel": asset["top_channel"],
            "Day by day": _sketch(health.get_group(key), _NARROW) if key in health.indices else "",
            "Deviation": number(figure(asset["deviation"])),
            "Per 30 days": number(figure(asset["trend"])),
            "Alarms": number(f"{asset['events']:,}"),
        }
        rows.append(Row(cells))
    hint = "How each stands at its last row, worst first."
    hint += " A deviation is from training, in the channel's unit."
    hint += f" These are {_LISTED} of {len(tables.assets):,}." * (len(tables.assets) > _LISTED)
    return card("Assets", hint, table(rows), id="assets")


def channels_card(tables: Tables) -> Markup | None:
    """Of a lone asset, whose row has room for only one channel."""
    if len(tables.assets) != 1 or (health := tables.health).empty:
        return None
    farthest = health["z"].abs().groupby(health["channel"]).mean().nlargest(_LISTED_CHANNELS).index
    rows = []
    for channel in farthest:
        days = health[health["channel"] == channel]
        sizes = days["deviation"].min(), days["deviation"].max(), days["deviation"].iloc[-1]
        lowest, highest, latest = (number(figure(each)) for each in sizes)
        cells = {"Channel": channel, "Day by day": _sketch(days, _WIDE)}
        rows.append(Row(cells | {"Lowest": lowest, "Highest": highest, "Last day": latest}))
    first, last = (_text(each).removesuffix(" 00:00") for each in health["day"].iloc[[0, -1]])
    hint = f"Each day's value less what training expects, from {first} to {last}, in the channel's unit."
    return card("Health", hint, table(rows), id="health")


def changes_card(tables: Tables) -> Markup | None:
    events = tables.events
    reasons = [each.word for each in (*SLOW, Reason.SILENT)]
    if "reason" not in events or (changes := events[events["reason"].isin(reasons)]).empty:
        return None
    rows = []
    for each in changes[:_LISTED].to_dict("records"):
        cells = {
            "Series": each.get("series"),
            "Told": moment(_text(each["start"])),
            "Until": moment(_text(each["end"])),
            "What happened": sentence(each["summary"]),
            "Reason": tag("span", each["reason"], class_="reason"),
        }
        rows.append(Row(cells))
    hint = "Largest first. These flag no row, and stand until the channel returns or a person answers them."
    return card("Shifts, trends and silences", hint, table(rows), id="changes")


def _text(time: Any) -> str:
    if pd.isna(time):
        return ""
    return f"{time:%Y-%m-%d %H:%M}" if isinstance(time, pd.Timestamp) else str(time)


def _sketch(days: pd.DataFrame, width: int) -> Markup:
    """A channel's daily deviation, around the line of what training expects."""
    at = pd.factorize(days["day"])[0] if days["day"].dtype == "string" else days["day"].astype(np.int64)
    columns = np.round((at - at.min()) / max(at.max() - at.min(), 1) * (width - 4) + 2)
    deviation = days["deviation"].groupby(np.asarray(columns)).mean()
    usual = np.nan_to_num(_USUAL * days["deviation"].abs().sum() / max(days["z"].abs().sum(), 1e-12))
    low, high = min(deviation.min(), -usual / 2), max(deviation.max(), usual / 2)
    scale = (_HEIGHT - 4) / ((high - low) or 1)
    points = " ".join(f"{x:.0f} {2 + (high - y) * scale:.1f}" for x, y in deviation.items())
    return tag(
        "svg",
        tag("title", f"From {figure(days['deviation'].min())} to {figure(days['deviation'].max())}"),
        tag("path", d=f"M0 {2 + high * scale:.1f}H{width}", class_="zero"),
        tag("path", d=f"M{points}h0", class_="daily"),
        width=width,
        height=_HEIGHT,
    )
