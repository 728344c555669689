"""What `tsad.detect` returns, and how the outcomes of a recording's series become it."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsad.api.scores import Scores
from tsad.io.chunk import Chunk, Scored
from tsad.io.plan import ReadPlan
from tsad.methods.result import MethodResult, stretch_starts

METADATA_KEY = "tsad.detection"
"""Under this key a Parquet result holds `summary` of its detection, as JSON."""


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

    _metadata = [  # noqa: RUF012
        *Scores._metadata,
        "method",
        "settings",
        "findings",
        "details",
        "channel_scores",
        "_fitted",
    ]

    method: str | None
    settings: dict[str, Any]
    findings: pd.DataFrame
    details: dict[str, pd.DataFrame]
    channel_scores: pd.DataFrame | None


@dataclass(frozen=True)
class SeriesOutcome:
    """A method's outcome on the active stretches of one series."""

    stretches: Sequence[Chunk]
    outcome: MethodResult

    def scored(self) -> Iterator[Scored]:
        starts, outcome = stretch_starts([stretch.rows for stretch in self.stretches]), self.outcome
        for stretch, start in zip(self.stretches, starts, strict=False):
            part = slice(start, start + len(stretch))
            yield Scored(stretch, outcome.score[part], outcome.anomaly[part], outcome.top_channel[part])

    def located(self, table: pd.DataFrame, plan: ReadPlan) -> pd.DataFrame:
        """One of the outcome's tables in the user's terms: source rows, times and names."""
        table = table.copy()
        rows = np.concatenate([stretch.rows for stretch in self.stretches])
        if "start" in table:
            starts, ends = table["start"].to_numpy(copy=True), table["end"].to_numpy(copy=True)
            # A file need not be in time order, so a finding's first row may be any of its own.
            table["start"] = _over_ranges(np.minimum, rows, starts, ends)
            table["end"] = _over_ranges(np.maximum, rows, starts, ends) + 1
            if "neighbour" in table:
                others = table["neighbour"].to_numpy()
                table["neighbour"] = _over_ranges(np.minimum, rows, others, others + ends - starts)
            if plan.clock is not None:
                time = np.concatenate(
                    [stretch.time for stretch in self.stretches if stretch.time is not None]
                )
                table["start_time"] = plan.local_times(time[starts])
                table["end_time"] = plan.local_times(time[ends - 1])
        if "channel" in table:
            table["channel"] = np.array([*plan.channels, None], object)[table["channel"].to_numpy()]
        if plan.fleet:
            table.insert(0, "series", self.stretches[0].series)
        return table


def best_first(findings: pd.DataFrame) -> pd.DataFrame:
    """By score; among equals the largest move or the longest, and then the earliest."""
    size = findings["move"] if "move" in findings else findings["end"] - findings["start"]
    order = np.lexsort((findings["start"], -size, -findings["score"]))
    return findings.iloc[order].reset_index(drop=True)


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
    times = {
        name: table[name].map(pd.Timestamp.isoformat)
        for name in table.select_dtypes(["datetime", "datetimetz"])
    }
    return json.loads(table.assign(**times).to_json(orient="records", double_precision=15))


def _over_ranges(reduce: np.ufunc, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.array([reduce.reduce(rows[start:end]) for start, end in zip(starts, ends, strict=True)], int)
