"""The commands that need no model: `detect` and `sensors`."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tsad
from tsad.cli.flags import DASRS, ENGINE, JSON, REPORT, for_report, reading
from tsad.cli.parameters import REQUIRED, argument, option, takes
from tsad.cli.results import write_report
from tsad.errors import TsadError, log

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 10


@takes(
    argument("data", "DATA", "One recording."),
    option(
        "--method camdats|hotsax|dasrs|zscore",
        "Rare levels, unusual shapes, moves not seen before, or spikes and jumps.",
    ),
    option("--out OUT", "Write each row's score: a .csv or .parquet file, or a folder.", Path),
    option("--window N", "Rows or a time; one cycle by default. For zscore, the rows a forecast reads (8)."),
    option("--top N", "The most findings in each series (3 for hotsax).", int),
    JSON,
    REPORT,
    option("--neighbours K", "hotsax: measure to the K-th nearest window (1).", int),
    option(
        "--normalize/--no-normalize",
        "hotsax: compare shapes alone (the default), or level and size too.",
        bool,
    ),
    option("--phi X", "camdats: a pattern's reach, in standard deviations (1).", float),
    option("--distance mahalanobis|euclidean", "camdats: how rows are clustered."),
    option("--rare SHARE", "camdats: flag patterns smaller than this (0.1).", float),
    option("--combine max|mean|squares", "zscore: how channels make one score (max)."),
    option("--alarm-level Z", "zscore: where a channel raises an alarm (3).", float),
    option("--channel-level NAME=Z", "zscore: one channel's own level. Repeatable.", list[str]),
    *DASRS,
    option("--probation N", "dasrs: first rows with no alarm (15%, up to 750)."),
    option("--rest N", "dasrs: rows damped after an alarm (a fifth of probation)."),
    *ENGINE,
    *reading(),
)
def detect(data: Path, as_json: bool, report: Path | None = None, **given: Any) -> None:
    """Find anomalies in one recording, with no model and no clean history."""
    from tsad.api.detection import summary

    levels = dict(map(_named_level, given.pop("channel_level", ())))
    detection = tsad.detect(data, channel_levels=levels or None, **given)
    counts = f"{len(detection):,} rows, {detection['anomaly'].sum():,} flagged"
    unscored = int(detection["score"].isna().sum())
    log.info(f"{counts}, {unscored:,} with no score" if unscored else counts)
    print(json.dumps(summary(detection)) if as_json else _text(detection))
    write_report(detection, report, data=data, **for_report(given))


@takes(
    argument("data", "DATA", "A recording of three or more like sensors."),
    option("--out DIR", "A folder for the tables and the picture.", Path, REQUIRED),
    option("--window N", "Rows or a time. By default 6 rows, or what makes about 200 windows."),
    REPORT,
    *reading(),
)
def sensors(data: Path, out: Path, report: Path | None = None, **given: Any) -> None:
    """Cluster like sensors window by window, and name those that change company."""
    clusters = tsad.sensors(data, out=out, **given)
    print(clusters)
    log.info(f"Wrote the tables and sensors.png to {out}")
    write_report(clusters, report, data=data)


def _named_level(text: str) -> tuple[str, float]:
    name, _, level = text.rpartition("=")
    if name:
        with suppress(ValueError):
            return name, float(level)
    raise TsadError(f"--channel-level {text!r} is not understood; write it like flow=4.5")


def _text(detection: "tsad.Detection") -> str:
    parts = []
    if "patterns" in detection.details:
        parts.append(_listing("Patterns, rarest first", detection.details["patterns"], _ROWS_SHOWN))
    if detection.findings.empty:
        return "\n\n".join([*parts, "Nothing stands out."])
    shown = len(detection.findings) if detection.settings["top"] else _ROWS_SHOWN
    return "\n\n".join([*parts, _listing("Findings, best first", detection.findings, shown)])


def _listing(title: str, table: "pd.DataFrame", shown: int) -> str:
    text = f"{title}:\n{table[:shown].to_string(index=False, float_format='{:.6g}'.format)}"
    return text if len(table) <= shown else f"{text}\n... and {len(table) - shown:,} more; --json lists all"
