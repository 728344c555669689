"""Charts that need no script of their own, as Plotly's plain data. Notebooks show them too."""

from typing import Any

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.evaluation.events import Changes
from tsad.evaluation.labels import like_results
from tsad.evaluation.results import Results
from tsad.io.notes import listed
from tsad.io.options import ReadOptions
from tsad.report.axis import Axis
from tsad.report.contents import Contents, gather
from tsad.report.discords import DiscordPlot
from tsad.report.envelope import Envelope, Lines
from tsad.report.page import GREY, PALETTE, chart_text
from tsad.report.scored_data import open_like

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
        traces.append(_line(at, values[:, 0], f"{name}, {axis.text(place)}", color=colour, width=1.6))
    legend = {"orientation": "h", "y": 1, "yanchor": "bottom", "x": 0, "traceorder": "reversed"}
    xaxis = _axis(title={"text": "Row of the window"})
    return _figure(traces, 260, legend=legend, showlegend=True, xaxis=xaxis, yaxis=_axis())


def scores_figure(results: Results, data: Any, options: ReadOptions, series: str | None) -> Figure:
    """A series' score above its most responsible channels, with the events shaded. By default the worst's."""
    names = list(results.whole()["series"].unique()) if results.fleet else []
    if series is not None and series not in names:
        raise TsadError(f"there is no series {series!r}; the scores have {listed(names) or 'none'}")
    recording = None if data is None else open_like(results, data, like_results(results, data, options))
    results = results if series is None else results.of_series(series)
    contents = gather(results, recording, Changes(max_gap=options.max_gap))
    return _result_figure(contents, next(iter(contents.overviews)))


def _result_figure(contents: Contents, series: str | None) -> Figure:
    survey, overview = contents.survey, contents.overviews[series]
    axis, names = survey.axis, ["score", *contents.channels[:_PLOTTED_CHANNELS]]

    def drawn(at: Any) -> Any:
        return pd.to_datetime(axis.drawn(at), unit="ms") if axis.draws_dates else axis.drawn(at)

    breaks = survey.series[series].breaks
    score, data = (_broken(_thinned(each.lines()), breaks) for each in (overview.score, overview.data))
    traces, layout = [], {}
    for panel, name in enumerate(names):
        at, values = (data.at, data.values[:, panel - 1]) if panel else (score.at, score.values[:, 0])
        line = _line(drawn(at), values, chart_text(name), color=PALETTE[0] if panel else _INK, width=1)
        traces.append(line | {"yaxis": f"y{panel + 1}"})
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
    shares = windows[f"stability_{strategy}"].to_numpy()
    stability = _line(x, shares, "stability", color=_INK, width=1.4, shape="hvh") | {"yaxis": "y2"}
    height = 200 + max(120, min(18 * len(order), 13 * len(order) + 150))
    return _figure(
        [tiles, stability],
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


def _line(x: Any, y: np.ndarray, name: str, **style: Any) -> dict[str, Any]:
    return {"x": x, "y": y, "name": name, "line": style, "mode": "lines"}


def _axis(**settings: Any) -> dict[str, Any]:
    return {"gridcolor": _GRID, "zeroline": False, "automargin": True, **settings}


def _figure(traces: list[dict[str, Any]], height: int, **layout: Any) -> Figure:
    plain = {"plot_bgcolor": "white", "showlegend": False, "margin": {"l": 50, "r": 16, "t": 36, "b": 40}}
    return {"data": traces, "layout": plain | {"height": height, **layout}}
