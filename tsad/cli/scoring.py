"""`tsad score`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tsad
from tsad.cli.options import Backend, Details, Device, Repairs
from tsad.cli.reading import reads
from tsad.cli.report import Report, write_for_job
from tsad.errors import log


@reads(without=("label", "labels"))
def score(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The file that `tsad train` wrote.")],
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Files, folders or globs.")],
    reading: dict[str, Any],
    out: Annotated[
        Path,
        typer.Option(
            "--out", metavar="OUT", help="A folder; or, for one input file, a .csv or .parquet file."
        ),
    ],
    events: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the events, as .csv or .parquet.")
    ] = None,
    health: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write each channel's daily distance from normal."),
    ] = None,
    assets: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write how each asset stands, worst first.")
    ] = None,
    repairs: Repairs = None,
    report: Report = None,
    details: Details = False,
    chunk_rows: Annotated[
        int | None, typer.Option(metavar="N", help="Rows scored at once. It sets memory, not scores.")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Processes that share the work. They take the GPUs in turn."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Let this Dask scheduler's workers do the work.")
    ] = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Score recordings of any size. The same command again goes on where it stopped."""
    from tsad.archive.processes import head_start

    with head_start(workers, inputs if scheduler is None else ()):
        job = tsad.score(
            model,
            inputs,
            out=out,
            events=events,
            health=health,
            assets=assets,
            repairs=repairs,
            details=details,
            chunk_rows=chunk_rows,
            workers=workers,
            scheduler=scheduler,
            device=device,
            backend=backend,
            **reading,
        )
    print(job)
    if len(job.failed) < len(job.files):
        log.info(f"Scores are in {out}" + (f", and events in {events}" if events else ""))
    write_for_job(job, out, report, model=model, device=device, backend=backend, **reading)
    if job.failed:
        raise typer.Exit(1)
