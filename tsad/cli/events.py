"""`tsad events`."""

from pathlib import Path
from typing import Annotated

import typer

from tsad.errors import log


def events(
    scores: Annotated[Path, typer.Argument(metavar="SCORES", help="A result file, or a folder of them.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where the events go: .csv or .parquet.")],
    threshold: Annotated[
        float | None, typer.Option(metavar="X", help="Flag the scores above this instead.")
    ] = None,
    min_duration: Annotated[
        str | None,
        typer.Option(
            metavar="D", help="Drop shorter events: rows, or a time such as 5min (the model's, or 1)."
        ),
    ] = None,
    merge_gap: Annotated[
        str | None,
        typer.Option(
            metavar="D", help="Join flagged rows with at most this much between (the model's, or 10)."
        ),
    ] = None,
    max_gap: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The longest pause that an event may span; 20 steps by default."),
    ] = None,
) -> None:
    """Make new alarms from saved scores, without scoring again."""
    from tsad.api.events import events

    table = events(
        scores, out=out, threshold=threshold, min_duration=min_duration, merge_gap=merge_gap, max_gap=max_gap
    )
    log.info(f"Wrote {len(table):,} event{'s' * (len(table) != 1)} to {out}")
