"""What `tsad.detect` returns."""

import json
from typing import Any

import pandas as pd

from tsad.api.scores import Scores

_OF_THE_METHOD = ("method", "settings", "findings", "details", "channel_scores", "_fitted")


class Detection(Scores):
    """What `tsad.detect` returns: the `Scores` of one recording, with what the method found in it.

    In its tables `start` and the exclusive `end` are 0-based rows of the source, and `start_time` and
    `end_time` are those of the first and the last row. A fleet's tables also have `series`.

    Attributes:
        method: The method's name, or None for the default.
        settings: The method's options, with the defaults filled in.
        findings: `start`, `end`, `score` and `channel`, best first. HOT SAX adds `neighbour`, the start of
            the window that the distance is measured to; C-AMDATS `pattern`; and DASRS `move`, the step that
            raised the alarm as a share of its channel's range.
        details: For C-AMDATS, the tables "patterns", rarest first, and "runs".
        channel_scores: For z-scores, each channel's signed z-score on each row; otherwise None.

    Example:
        >>> detection = tsad.detect(tsad.generate(rows=2000), method="zscore", alarm_level=6)
        >>> detection.findings[["start", "channel"]]
           start channel
        0    777   level
    """

    _metadata = [*Scores._metadata, *_OF_THE_METHOD]

    method: str | None
    settings: dict[str, Any]
    findings: pd.DataFrame
    details: dict[str, pd.DataFrame]
    channel_scores: pd.DataFrame | None


def summary(detection: Detection) -> dict[str, Any]:
    """All but the scores, as plain data that JSON can hold."""
    tables = {"findings": detection.findings, **detection.details}
    return {
        "method": detection.method,
        "settings": detection.settings,
        "threshold": detection.threshold,
        **{name: _records(table) for name, table in tables.items()},
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    dates = table.select_dtypes(["datetime", "datetimetz"])
    times = {name: dates[name].map(pd.Timestamp.isoformat) for name in dates}
    return json.loads(table.assign(**times).to_json(orient="records", double_precision=15))
