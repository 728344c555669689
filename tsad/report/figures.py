"""Charts that need no script of their own, as Plotly's plain data. Notebooks show them too."""

from typing import Any

import numpy as np
import pandas as pd

from tsad.report.axis import Axis
from tsad.report.contents import Contents
from tsad.report.discords import DiscordPlot
from tsad.report.envelope import Envelope, Lines
from tsad.report.page import GREY, PALETTE, chart_text

Figure = dict[str, Any]

_INK, _ALARM, _GRID = "#1f2a37", "#c4362f", "#edf0f4"
_PLOTTED_CHANNELS = 8
_PLOTTED_POINTS = 8000
_PLOTTED_EVENTS = 100
_MAP_CELLS = 600_000


def discord_figure(discord: DiscordPlot, axis: Axis) -> Figure:
    traces = []
    for key, name, colour in (("neighbour", "nearest neighbour", GREY), ("start", "discord", _ALARM)):
        place, (at, values) = discord.windows[key]
        line = {"color": colour, "width": 1.6}
        traces.append(
            {"x": at, "y": values[:, 0], "name": f"{name}, {axis.text(place)}", "line": line, "mode": "lines"}
        )
    legend = {"orientation": "h", "y": 1, "yanchor": "bottom", "x": 0, "traceorder": "reversed"}
    return _figure(
        traces,
        260,
        legend=legend,
        showlegend=True,
        xaxis=_axis(title={"text": "Row of the window"}),
        yaxis=_axis(),
    )


def result_figure(contents: Contents, series: str | None) -> Figure:
    """One series' score above its most responsible channels, with the events shaded."""
    survey, overview = contents.survey, contents.overviews[series]
    axis, names = survey.axis, ["score", *contents.channels[:_PLOTTED_CHANNELS]]

    def drawn(at: Any) -> Any:
        return pd.to_datetime(axis.drawn(at), unit="ms") if axis.draws_dates else axis.drawn(at)

    breaks = survey.series[series].breaks
    score, data = (_broken(_thinned(each.lines()), breaks) for each in (overview.score, overview.data))
    traces, layout = [], {}
    for panel, name in enumerate(names):
        at, values = (data.at, data.values[:, panel - 1]) if panel else (score.at, score.values[:, 0])
        line = {"color": PALETTE[0] if panel else _INK, "width": 1}
        traces.append(
            {
                "x": drawn(at),
                "y": values,
                "yaxis": f"y{panel + 1}",
                "name": chart_text(name),
                "line": line,
                "mode": "lines",
            }
        )
        domain = [1 - (panel + 0.9) / len(names), 1 - panel / len(names)]
        layout[f"yaxis{panel + 1}"] = _axis(domain=domain, title={"text": chart_text(name[:18])})
    events = [event for event in survey.events if event.series == series][:_PLOTTED_EVENTS]
    shade = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": _ALARM, "opacity": 0.15}
    shapes = [
        shade | dict(zip(("x0", "x1"), drawn([event.start, event.end]), strict=True), line={"color": _ALARM})
        for event in events
    ]
    if (level := survey.threshold(series)) is not None:
        dashes = {"color": _ALARM, "width": 1, "dash": "dash"}
        shapes.append(
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level, "line": dashes}
        )
    xaxis = _axis(anchor=f"y{len(names)}", title={"text": axis.title})
    title = {"text": None if series is None else chart_text(series)}
    return _figure(traces, 180 + 110 * len(names), xaxis=xaxis, shapes=shapes, title=title, **layout)


def cluster_figure(clusters: pd.DataFrame, windows: pd.DataFrame, order: list[str], strategy: str) -> Figure:
    """Stability above, and below it each sensor's cluster in each window, least stable sensor first."""
    windows = windows[:: -(-len(windows) // 2000)]
    order = order[: min(400, _MAP_CELLS // 2 // len(windows))]
    shown = clusters[clusters["sensor"].isin(order) & clusters["window"].isin(windows["window"])]
    labels = shown.pivot(index="sensor", columns="window", values=f"cluster_{strategy}")
    grid = labels.reindex(index=order, columns=windows["window"]).to_numpy(float)
    largest = pd.Series(grid.ravel()).value_counts().index
    ranks = largest.get_indexer(grid.ravel()).reshape(grid.shape)
    colours = len(PALETTE)
    starts = windows["start_time" if "start_time" in windows else "start"]
    x = starts.dt.tz_localize(None).astype(str).tolist() if starts.dtype.kind == "M" else starts.tolist()
    tiles = {
        "type": "heatmap",
        "x": x,
        "y": [chart_text(name) for name in order],
        "z": [[None if rank < 0 else rank % colours for rank in line] for line in ranks.tolist()],
        "zmin": -0.5,
        "zmax": colours - 0.5,
        "colorscale": [
            [(index + edge) / colours, colour] for index, colour in enumerate(PALETTE) for edge in (0, 1)
        ],
        "showscale": False,
        "ygap": 1,
        "hoverinfo": "x+y",
        "hoverongaps": False,
    }
    line = {"color": _INK, "width": 1.4, "shape": "hvh"}
    stability = {"x": x, "y": windows[f"stability_{strategy}"].to_numpy(), "yaxis": "y2", "line": line}
    height = 200 + max(120, min(18 * len(order), 13 * len(order) + 150))
    return _figure(
        [tiles, stability | {"name": "stability", "mode": "lines"}],
        height,
        xaxis=_axis(title={"text": "Start of the window" + " (row)" * ("start_time" not in windows)}),
        yaxis=_axis(
            domain=[0, 1 - 110 / height], type="category", autorange="reversed", dtick=1, showgrid=False
        ),
        yaxis2=_axis(domain=[1 - 90 / height, 1], range=[0, 1.05], title={"text": "Stability"}),
    )


def _thinned(lines: Lines) -> Lines:
    envelope = Envelope(_PLOTTED_POINTS, lines.values.shape[1])
    envelope.add(*lines)
    return envelope.lines()


def _broken(lines: Lines, breaks: list[Any]) -> Lines:
    """With a blank point in each gap, so that no line is drawn across it."""
    cuts = np.setdiff1d(np.searchsorted(lines.at, breaks), [0, len(lines.at)])
    return Lines(np.insert(lines.at, cuts, lines.at[cuts]), np.insert(lines.values, cuts, np.nan, axis=0))


def _axis(**settings: Any) -> dict[str, Any]:
    return {"gridcolor": _GRID, "zeroline": False, "automargin": True, **settings}


def _figure(traces: list[dict[str, Any]], height: int, **layout: Any) -> Figure:
    plain = {"plot_bgcolor": "white", "showlegend": False, "margin": {"l": 50, "r": 16, "t": 36, "b": 40}}
    return {"data": traces, "layout": plain | {"height": height, **layout}}
