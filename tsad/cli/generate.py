"""`tsad generate`."""

from pathlib import Path
from typing import Annotated

import typer

from tsad.cli.options import Seed
from tsad.errors import log


def generate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .parquet file to write.")],
    rows: Annotated[int | None, typer.Option(metavar="N", help="20,000, or 240 for the paper's set.")] = None,
    channels: Annotated[int | None, typer.Option(metavar="N", help="8, or 40 for the paper's set.")] = None,
    seed: Seed = 0,
    faults: Annotated[bool, typer.Option(help="Plant faults, and mark them in the column 'label'.")] = True,
    first_row: Annotated[
        int, typer.Option(metavar="N", help="Start later, for fresh rows of the same plant.")
    ] = 0,
    kind: Annotated[
        str,
        typer.Option(
            metavar="plant|paper",
            help="Cyclic, correlated channels, or SyTSBox's sensors with trends, peaks and shifts.",
        ),
    ] = "plant",
) -> None:
    """Write a seeded synthetic recording of any length."""
    from tsad.api.generate import generate_file

    rows, channels = generate_file(
        out, rows=rows, channels=channels, seed=seed, faults=faults, first_row=first_row, kind=kind
    )
    log.info(f"Wrote {rows:,} rows of {channels:,} channels to {out}")
