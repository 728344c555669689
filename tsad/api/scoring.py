"""Scoring files of any size into files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from tsad.api.input_files import paths_among
from tsad.api.model import Model, fitted_of
from tsad.api.scores import counted, worst_of
from tsad.archive.job import run_job
from tsad.archive.messages import Setup
from tsad.archive.naming import lay_out
from tsad.archive.statuses import problem_of, statuses_table, warn_of_incomplete, warn_of_mismatch
from tsad.errors import TsadError, printable
from tsad.io.notes import plural
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike, write_table
from tsad.io.repairs import Repairs, RepairTable
from tsad.kernels.engine import select_engine
from tsad.model.findings import findings_tables
from tsad.persistence.model_file import model_digest
from tsad.persistence.reading import options_for

_ASSETS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """What `tsad.score` did. Printing it gives the totals and the worst events.

    Attributes:
        files: One row for each input: its `source` and `result` paths; a `status` of "scored", "skipped"
            (finished by an earlier run) or "failed"; its counts of `rows`, `flagged`, `unscored` and
            `events`; and the `error`.
        events: The events of all inputs, worst first, with a `file` column if there are several.
        health: Each series' channels, day by day, as in `Scores.health`.
        assets: How each series stands, as in `Scores.assets`. Files that name no series are taken for one
            asset, unless their times overlap: then each is a series, named as the file is.

    Example:
        >>> job = tsad.score("model.tsad", "new.csv", out="scores.csv")
        >>> job.files["status"].tolist(), job.failed
        (['scored'], {})
    """

    files: pd.DataFrame
    events: pd.DataFrame
    health: pd.DataFrame = field(default_factory=pd.DataFrame)
    assets: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def failed(self) -> dict[Path, str]:
        """What was wrong with each input that has no new result."""
        failed = self.files[self.files["status"] == "failed"]
        return dict(zip(failed["source"], failed["error"], strict=True))

    def __repr__(self) -> str:
        rows, flagged, unscored = (int(self.files[name].sum()) for name in ("rows", "flagged", "unscored"))
        share = f" ({flagged / rows:.2%})" if flagged else ""
        events = counted(self.events)
        lines = [f"{plural(rows, 'row')}: {flagged:,} flagged{share}, {unscored:,} unscored, {events}"]
        statuses = Counter(self.files["status"])
        if len(self.files) > 1 or not statuses["scored"]:
            words = {"scored": "scored", "skipped": "skipped as finished", "failed": "failed"}
            counts = ", ".join(f"{statuses[each]:,} {word}" for each, word in words.items() if statuses[each])
            lines.insert(0, f"{plural(len(self.files), 'file')}: {counts}")
        if len(self.events):
            worst = worst_of(self.events).to_string(index=False, formatters={"score": "{:.3g}".format})
            lines += ["", "Worst events:", worst]
        if len(troubled := self.assets[self.assets["state"] != "ok"]):
            lines += ["", "At the last row:"]
            for series, state, summary in troubled[["series", "state", "summary"]].to_numpy()[:_ASSETS_SHOWN]:
                lines.append(f"{state:<6} {'' if pd.isna(series) else f'{series}: '}{summary}")
        return printable("\n".join(lines))


def score(
    model: Model | PathLike,
    inputs: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    events: PathLike | None = None,
    health: PathLike | None = None,
    assets: PathLike | None = None,
    repairs: RepairTable | None = None,
    details: bool = False,
    chunk_rows: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Any,
) -> Job:
    """Score files, folders or patterns in bounded memory, and write one result for each file.

    The same call again skips what is finished, goes on with what was interrupted and redoes what changed.
    A bad file does not stop the others: it is logged, and listed in `Job.failed`. Only where `out` is a
    single file does it raise.

    Args:
        model: A model, or the path of its file.
        inputs: A file, folder or pattern, or a list of them. For data in memory, use `Model.score`.
        out: A folder for Parquet results, named as the inputs are; or for one input a .csv or .parquet file.
        events: A .csv or .parquet file to write the events of all inputs to.
        health: Such a file for each channel's daily distance from what training expects.
        assets: Such a file for how each series stands at its last row.
        repairs: A file or DataFrame of what was done about faults: `time`, `series`, `channel`, `action`.
        details: Add the columns `member.NAME`, `share.CHANNEL` and `expected.CHANNEL`.
        chunk_rows: How many rows are scored at once. It sets memory, not scores.
        workers: How many processes share the work. They take the GPUs in turn, where there are any.
            By default a large job gets up to four for each GPU, and many small files up to four on a CPU.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the files, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Returns:
        A `Job`, with each file's outcome, and the events, health and assets of all.

    Example:
        >>> job = tsad.score("model.tsad", "archive/", out="scores/", events="events.csv")
    """
    _check(inputs, chunk_rows, workers, scheduler)
    select_engine(device if scheduler is None else "auto", backend)  # a cluster's cards are not seen here
    fitted = fitted_of(model)
    options = options_for(fitted, cast(ReadArguments, reading))
    fitted = fitted.with_repairs(Repairs.read(repairs, fitted.channels, options.series))
    also_read = [*options.files, *paths_among(model, repairs)]
    asked = {"events": events, "health": health, "assets": assets}
    paths = {name: Path(path).expanduser() for name, path in asked.items() if path is not None}
    job_files = lay_out(inputs, Path(out).expanduser(), paths, also_read)
    setup = Setup(model_digest(fitted), options, chunk_rows, device, backend, details, fitted.repairs)
    statuses = run_job(fitted, job_files, setup, workers=workers, scheduler=scheduler)
    if job_files.one_file and (error := statuses[job_files.inputs[0]].error):
        if isinstance(error, TsadError | OSError):
            raise TsadError(problem_of(job_files.inputs[0], error)) from None
        raise error
    findings = [replace(each.findings, file=file.name) for file, each in statuses.items() if each.findings]
    table, *others = findings_tables(
        findings, fitted.events, fitted.terms, fleet=bool(options.series), reason=True
    )
    files = statuses_table(statuses, table)
    job = Job(files, table if len(statuses) > 1 else table.drop(columns="file"), *others)
    for name, path in paths.items():
        write_table(getattr(job, name), path)
    warn_of_incomplete(files, findings)
    fitted.warn_of_unknown(fitted.repairs, (name for each in findings for name in each.loose_days))
    warn_of_mismatch(statuses, table, fitted, options)
    return job


def _check(inputs: Any, chunk_rows: int | None, workers: int | None, scheduler: str | None) -> None:
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    if len(paths_among(*items)) < len(items):
        raise TsadError("tsad.score takes a path or a list of paths; score data in memory with model.score")
    for flag, count in (("--chunk-rows", chunk_rows), ("--workers", workers)):
        if count is not None and count < 1:
            raise TsadError(f"{flag} must be at least 1, not {count}")
    if scheduler is not None and (workers or 1) > 1:
        raise TsadError("--workers is for this machine, and a cluster has its own; drop it or --scheduler")
