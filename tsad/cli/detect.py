"""`tsad detect`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tsad.cli.options import Backend, Device, Json
from tsad.cli.reading import reads
from tsad.cli.report import Report, write
from tsad.errors import TsadError, log

if TYPE_CHECKING:
    import pandas as pd

    from tsad.api.detection import Detection

_ROWS_SHOWN = 10


@reads
def detect(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="One recording.")],
    reading: dict[str, Any],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="camdats|hotsax|dasrs|zscore",
            help="Rare levels, unusual shapes, moves not seen before, or spikes and jumps.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="OUT", help="Write each row's score: a .csv or .parquet file, or a folder."
        ),
    ] = None,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="Rows or a time; one cycle by default. For zscore, the rows a forecast reads (8).",
        ),
    ] = None,
    top: Annotated[
        int | None, typer.Option(metavar="N", help="The most findings in each series (3 for hotsax).")
    ] = None,
    as_json: Json = False,
    report: Report = None,
    neighbours: Annotated[
        int | None, typer.Option(metavar="K", help="hotsax: measure to the K-th nearest window (1).")
    ] = None,
    normalize: Annotated[
        bool | None, typer.Option(help="hotsax: compare shapes alone (the default), or level and size too.")
    ] = None,
    phi: Annotated[
        float | None,
        typer.Option(metavar="X", help="camdats: a pattern's reach, in standard deviations (1)."),
    ] = None,
    distance: Annotated[
        str | None, typer.Option(metavar="mahalanobis|euclidean", help="camdats: how rows are clustered.")
    ] = None,
    rare: Annotated[
        float | None, typer.Option(metavar="SHARE", help="camdats: flag patterns smaller than this (0.1).")
    ] = None,
    combine: Annotated[
        str | None,
        typer.Option(metavar="max|mean|squares", help="zscore: how channels make one score (max)."),
    ] = None,
    alarm_level: Annotated[
        float | None, typer.Option(metavar="Z", help="zscore: where a channel raises an alarm (3).")
    ] = None,
    channel_level: Annotated[
        list[str] | None, typer.Option(metavar="NAME=Z", help="zscore: one channel's own level. Repeatable.")
    ] = None,
    theta: Annotated[int | None, typer.Option(metavar="N", help="dasrs: levels in the range (7).")] = None,
    sequence_size: Annotated[
        int | None, typer.Option(metavar="N", help="dasrs: levels in a run (2).")
    ] = None,
    probation: Annotated[
        str | None, typer.Option(metavar="N", help="dasrs: first rows with no alarm (15%, up to 750).")
    ] = None,
    rest: Annotated[
        str | None,
        typer.Option(metavar="N", help="dasrs: rows damped after an alarm (a fifth of probation)."),
    ] = None,
    low: Annotated[float | None, typer.Option(metavar="X", help="dasrs: the range's low end.")] = None,
    high: Annotated[float | None, typer.Option(metavar="X", help="dasrs: the range's high end.")] = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Find anomalies in one recording, with no model and no clean history."""
    from tsad.api.detect import detect
    from tsad.api.detection import summary

    detection = detect(
        data,
        method=method,
        out=out,
        window=window,
        top=top,
        neighbours=neighbours,
        normalize=normalize,
        phi=phi,
        distance=distance,
        rare=rare,
        combine=combine,
        alarm_level=alarm_level,
        channel_levels=dict(map(_named_level, channel_level)) if channel_level else None,
        theta=theta,
        sequence_size=sequence_size,
        probation=probation,
        rest=rest,
        low=low,
        high=high,
        device=device,
        backend=backend,
        **reading,
    )
    unscored = int(detection["score"].isna().sum())
    log.info(
        f"{len(detection):,} rows, {detection['anomaly'].sum():,} flagged"
        + (f", {unscored:,} with no score" if unscored else "")
    )
    print(json.dumps(summary(detection)) if as_json else _text(detection))
    write(detection, report, data=data, device=device, backend=backend, **reading)


def _named_level(text: str) -> tuple[str, float]:
    name, _, level = text.rpartition("=")
    try:
        if name:
            return name, float(level)
    except ValueError:
        pass
    raise TsadError(f"--channel-level {text!r} is not understood; write it like flow=4.5")


def _text(detection: "Detection") -> str:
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
