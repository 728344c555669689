"""The table that scoring returns."""

import html
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from tsad.errors import TsadError
from tsad.evaluation.results import OF_THE_MODEL, PLACES, Results
from tsad.io.chunk import NOTICES, SLOW
from tsad.io.notes import plural
from tsad.io.opening import Data
from tsad.io.options import ReadArguments, ReadOptions

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_EVENTS_SHOWN = 5


def counted(events: pd.DataFrame) -> str:
    """How many events are alarms, and how many only notices."""
    reasons = events.get("reason", pd.Series())
    notices, slow = (int(reasons.isin([each.word for each in kind]).sum()) for kind in (NOTICES, SLOW))
    kinds = {"of missing data": notices - slow, "of a shift or trend": slow}
    of_notices = [f"{plural(count, 'notice')} {kind}" for kind, count in kinds.items() if count]
    return ", ".join([plural(len(events) - notices, "event"), *of_notices])


def worst_of(events: pd.DataFrame) -> pd.DataFrame:
    """As much of the worst events as suits a screen."""
    hidden = ["peak", "top_channel", "value", "expected", "excess", "incident", "summary"]
    return events[:_EVENTS_SHOWN].drop(columns=hidden, errors="ignore")


def take_index(scores: pd.DataFrame, data: Data) -> None:
    """Give results the index of their data. pandas cannot sort by a name that is both index and column."""
    if not isinstance(data, pd.DataFrame | pd.Series) or len(data) != len(scores):
        raise TsadError(
            "keep_index needs a DataFrame or Series with one result for each of its rows; "
            "drop it, or the options that resample or leave out rows"
        )
    scores.index = data.index
    for name in {*PLACES} & {*scores.columns} & {*data.index.names}:
        if data.index.get_level_values(name).equals(pd.Index(scores[name])):
            del scores[name]


class Scores(pd.DataFrame):
    """What `Model.score` returns: a DataFrame with one row for each input row, in input order.

    Its columns are `series` (for a fleet), `time` (or `row`), `score`, `anomaly`, `top_channel` and
    `reason`. Anything derived from it, such as a slice, is a plain DataFrame.

    Attributes:
        threshold: The score above which a row is flagged; for a fleet, a dict with one for each series.
        events: The flagged rows merged into events, worst first, with the columns of `tsad.events`.
        health: For each series, day and channel, the mean `value` and `expected` value, their `deviation`,
            that as `z` in usual errors, and the `rows`. It is always measured against training.
        assets: How each series stands at its last row, worst first: `state` ("alarm", "silent", "watch" or
            "ok"), `since`, `top_channel`, `deviation`, `trend` (in 30 days), `events` and `summary`.
        look_ahead: How many later rows a score waits for, and so how late a live alarm would have come.

    Example:
        >>> scores = tsad.load("model.tsad").score("new.csv")
        >>> list(scores.columns)
        ['time', 'score', 'anomaly', 'top_channel', 'reason']
        >>> worst = scores.events.head(3)
    """

    _metadata = ["events", "health", "assets", *OF_THE_MODEL]

    threshold: float | dict[str, float]
    events: pd.DataFrame
    health: pd.DataFrame
    assets: pd.DataFrame
    look_ahead: int

    def plot(
        self, data: Data | None = None, *, of: str | None = None, **reading: Unpack[ReadArguments]
    ) -> "Figure":
        """Draw the score with its threshold and events. `tsad.write_report` shows more.

        Args:
            data: The recording that was scored, to draw its leading channels too.
            of: Which series of a fleet to draw; by default the one with the worst event.
            **reading: How `data` was read when it was scored. `tsad.inspect` lists the keywords.

        Returns:
            A Plotly figure, which a notebook shows.

        Example:
            >>> figure = tsad.load("model.tsad").score("new.csv").plot("new.csv")
        """
        from plotly.graph_objects import Figure

        from tsad.report.figures import scores_figure

        return Figure(scores_figure(Results(self), data, ReadOptions.of(**reading), of))

    def __repr__(self) -> str:
        if not self._is_intact():
            return super().__repr__()
        title, worst = self._highlights()
        listing = f"{title}:\n{worst.to_string(index=False, float_format='{:.4g}'.format)}\n\n"
        return f"{self._headline()}\n\n{listing if len(worst) else ''}{super().__repr__()}"

    def _repr_html_(self) -> str | None:
        rows = super()._repr_html_()
        if rows is None or not self._is_intact():
            return rows
        title, worst = self._highlights()
        listing = f"<p>{title}:</p>{worst.to_html(index=False, float_format='{:.4g}'.format)}<p>Rows:</p>"
        return f"<p><b>{html.escape(self._headline())}</b></p>{listing if len(worst) else ''}{rows}"

    def _is_intact(self) -> bool:
        """A user may have dropped columns in place."""
        return hasattr(self, "events") and {"score", "anomaly"} <= set(self.columns)

    def _headline(self) -> str:
        parts = [plural(len(self), "row"), f"{self['anomaly'].sum():,} flagged in {counted(self.events)}"]
        if unscored := self["score"].isna().sum():
            parts.append(f"{unscored:,} with no score")
        if not isinstance(self.threshold, dict):
            parts.append(f"threshold {self.threshold:.4g}")
        method = getattr(self, "method", None)
        by = f" by {method}" if isinstance(method, str) else ""
        return f"{type(self).__name__}{by}: {', '.join(parts)}"

    def _highlights(self) -> tuple[str, pd.DataFrame]:
        if "findings" in self._metadata:
            return "Best findings", self.findings[:_EVENTS_SHOWN]
        return "Worst events", worst_of(self.events)
