"""`tsad sensors`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tsad.cli.reading import reads
from tsad.cli.report import Report, write
from tsad.errors import log


@reads
def sensors(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A recording of three or more like sensors.")],
    reading: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder for the tables and the picture.")],
    window: Annotated[
        str | None,
        typer.Option(metavar="N", help="Rows or a time. By default 6 rows, or what makes about 200 windows."),
    ] = None,
    report: Report = None,
) -> None:
    """Cluster like sensors window by window, and name those that change company."""
    from tsad.api.sensors import sensors

    clusters = sensors(data, window=window, out=out, **reading)
    print(clusters)
    log.info(f"Wrote the tables and sensors.png to {out}")
    write(clusters, report, data=data)
