"""`tsad report`, and the `--report` flag of other commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tsad.cli.options import Backend, Device
from tsad.cli.reading import reads
from tsad.errors import log

if TYPE_CHECKING:
    from tsad.api.scoring import Job


def _checked(path: Path | None) -> Path | None:
    """A bad name is refused before the long work, not after it."""
    if path is not None:
        from tsad.api.report import check_report

        check_report(path)
    return path


Report = Annotated[
    Path | None, typer.Option(metavar="FILE", callback=_checked, help="Also write an HTML report.")
]


@reads
def report(
    scores: Annotated[
        Path, typer.Argument(metavar="SCORES", help="A result file, or a folder of them for an overview.")
    ],
    reading: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The report: one file that works offline.")],
    data: Annotated[
        Path | None,
        typer.Option("--data", metavar="DATA", help="The recording that was scored, to draw its channels."),
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option("--model", metavar="MODEL", help="Explains events by the values that it expected."),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="X", help="Flag the scores above this instead.")
    ] = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Draw scores, events and channels as an interactive page."""
    write(scores, out, data=data, model=model, threshold=threshold, device=device, backend=backend, **reading)


def write(scores: Any, out: Path | None, **options: Any) -> None:
    """Write a report if one was asked for."""
    if out is not None:
        from tsad.api.report import write_report

        log.info(f"Wrote {write_report(scores, out=out, **options)}")


def write_for_job(job: "Job", results: Path, out: Path | None, **options: Any) -> None:
    """The report on a job's one file, or an overview of its many."""
    if len(job.failed) < len(job.files):
        only = len(job.files) == 1
        result, data = job.files.loc[0, ["result", "source"]] if only else (results, None)
        write(result, out, data=data, job=job, **options)
