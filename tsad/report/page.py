"""The one HTML file, and the pieces that its pages share. All text is escaped unless it is `Markup`."""

import base64
import html
import json
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np

# The page can load nothing and send nothing, whatever its data holds.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"

PALETTE = ("#3b6ea5", "#e08a2e", "#3f9b7a", "#c4524f", "#8669b5", "#a07a52", "#d47fb2", "#49a8c4", "#a3a635")
GREY = "#98a2b0"


class Markup(str):
    """HTML that is safe as it stands."""


class _Number(Markup):
    """A cell that is set to the right, as its title then is."""


class Row:
    """Cells by their titles. One that is no `td` is wrapped in one, and None leaves its column out."""

    def __init__(self, cells: dict[str, Any], **attributes: Any) -> None:
        self.cells, self.attributes = cells, attributes


def tag(name: str, *children: Any, **attributes: Any) -> Markup:
    """An element. `class_` and `data_rank` become `class` and `data-rank`, and None is left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>{''.join(map(_escaped, children))}</{name}>")


def card(title: str, hint: str | None, *body: Any, **attributes: Any) -> Markup:
    heading = tag("header", tag("h2", title), hint and tag("p", hint))
    return tag("section", heading, *body, class_="card", **attributes)


def summary(sentences: Iterable[Any], facts: dict[str, str], notes: Iterable[str] = ()) -> Markup:
    """What a page opens with. Its first sentence is the headline."""
    headline, *rest = sentences
    return tag(
        "section",
        tag("div", tag("h2", headline), tag("p", *(part for each in rest for part in (each, " ")))),
        tag("dl", *(tag("div", tag("dd", value), tag("dt", name)) for name, value in facts.items())),
        *(tag("p", note, class_="note") for note in notes),
        class_="summary",
    )


def table(rows: Sequence[Row]) -> Markup | None:
    """A table whose head stays in view. The first row gives the titles, and says which are of numbers."""
    if not rows:
        return None
    first = {title: cell for title, cell in rows[0].cells.items() if cell is not None}
    head = (
        tag("th", title, class_="number" if isinstance(cell, _Number) else None)
        for title, cell in first.items()
    )
    body = (tag("tr", *map(_cell, row.cells.values()), **row.attributes) for row in rows)
    return tag("div", tag("table", tag("thead", tag("tr", *head)), tag("tbody", *body)), class_="scroll")


def _cell(content: Any) -> Any:
    is_made = content is None or (isinstance(content, Markup) and content.startswith("<td"))
    return content if is_made else tag("td", content)


def number(text: Any) -> Markup:
    return _Number(tag("td", text, class_="number"))


def moment(text: str) -> Markup:
    return tag("td", text, class_="time")


def sentence(*parts: Any) -> Markup:
    return tag("td", *parts, class_="said")


def meter(value: float, most: float) -> Markup:
    """A score, with a bar of its size beside the highest."""
    width = 100 * min(1.0, max(0.0, value / most)) if most > 0 and np.isfinite(value) else 0
    bar = tag("span", tag("i", style=f"width:{width:.0f}%"), class_="bar")
    return tag("td", tag("span", figure(value), class_="value"), bar, class_="meter")


def shares(causes: dict[str, float]) -> Markup:
    chips = (
        tag("span", name, tag("small", f"{share:.0%}"), class_="cause") for name, share in causes.items()
    )
    return tag("td", *chips)


def figure(value: float | None) -> str:
    if value is None or not np.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}" if value else "0"


def percent(part: int, whole: int) -> str:
    return "0%" if not part else "<0.01%" if part < whole / 10_000 else f"{100 * part / whole:.3g}%"


def chart_text(text: Any) -> str:
    """Plotly takes some tags in its text for markup."""
    return html.escape(str(text), quote=False)


def exact(values: np.ndarray) -> dict[str, Any]:
    """An array for the page's scripts, in double precision."""
    return {"bits": 64, "base": 0, "packed": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}


def document(
    kind: str,
    subject: str,
    body: Iterable[Markup | None],
    data: dict[str, Any] | None = None,
    script: Markup | None = None,
) -> str:
    """A whole page. If it has charts, `data` is their `timeline` and their ready-made `figures`.

    A page that is served has a `script`, which may ask its own server.
    """
    scripts = [tag("script", script)] if script else []
    policy = _POLICY + ("; connect-src 'self'" if script else "")
    if data is not None:
        from plotly.offline import get_plotlyjs

        text = json.dumps(data, default=_packed, allow_nan=False, separators=(",", ":"))
        scripts += [tag("script", Markup(text.replace("<", "\\u003c")), type="application/json", id="data")]
        sources = [get_plotlyjs(), *map(_asset, ("charts.js", "lines.js", "events.js", "timeline.js"))]
        scripts += [tag("script", Markup(source)) for source in sources]
    head = Markup(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">'
    )
    masthead = tag("header", tag("p", tag("b", "tsad"), kind), tag("h1", subject), class_="masthead")
    return "<!doctype html>\n" + tag(
        "html",
        tag("head", head, tag("title", f"{subject} – {kind}"), tag("style", Markup(_asset("report.css")))),
        tag("body", tag("main", masthead, *body), *scripts),
        lang="en",
    )


def _escaped(child: Any) -> str:
    return "" if child is None else child if isinstance(child, Markup) else html.escape(str(child))


def _asset(name: str) -> str:
    return (resources.files("tsad.report") / "assets" / name).read_text(encoding="utf-8")


def _packed(value: Any) -> Any:
    """Single precision around the median keeps the small moves of a large reading."""
    if isinstance(value, np.generic):
        return value.item()
    present = value[np.isfinite(value)]
    if len(present) and np.abs(present).max() > 1e37:
        return exact(value)
    base = float(np.median(present)) if len(present) else 0.0
    packed = base64.b64encode((value - base).astype("<f4").tobytes()).decode()
    return {"bits": 32, "base": base, "packed": packed}
