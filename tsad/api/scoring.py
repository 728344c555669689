"""Scoring files of any size into files."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, cast

import pandas as pd

from tsad.api.model import Model, fitted_of
from tsad.api.scores import counted, worst_of
from tsad.archive.job import run_job
from tsad.archive.messages import Setup
from tsad.archive.naming import Input, lay_out
from tsad.archive.planner import FileStatus
from tsad.errors import TsadError, log, muted, out_of_room, printable
from tsad.io.notes import plural
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, write_table
from tsad.io.recording import open_recording
from tsad.io.repairs import Repairs, RepairTable
from tsad.kernels.engine import select_engine
from tsad.model.findings import findings_tables
from tsad.model.fitted import FittedModel
from tsad.model.mismatch import Mismatch, is_mostly_flagged
from tsad.persistence.model_file import model_digest
from tsad.persistence.reading import options_for

_ASSETS_SHOWN = 5
_CHUNKS_LOOKED_AT, _CHUNK_ROWS = 16, 16_384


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
            worst = worst_of(self.events)
            lines += [
                "",
                "Worst events:",
                worst.to_string(index=False, formatters={"score": "{:.3g}".format}),
            ]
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
    also_read = [*options.files, *(each for each in (model, repairs) if isinstance(each, str | os.PathLike))]
    asked = {"events": events, "health": health, "assets": assets}
    paths = {name: Path(path).expanduser() for name, path in asked.items() if path is not None}
    job_files = lay_out(inputs, Path(out).expanduser(), paths, also_read)
    setup = Setup(model_digest(fitted), options, chunk_rows, device, backend, details, fitted.repairs)
    statuses = run_job(fitted, job_files, setup, workers=workers, scheduler=scheduler)
    if job_files.one_file and (error := statuses[job_files.inputs[0]].error):
        if isinstance(error, TsadError | OSError):
            raise TsadError(_problem(job_files.inputs[0], error)) from None
        raise error
    findings = [replace(each.findings, file=file.name) for file, each in statuses.items() if each.findings]
    table, *others = findings_tables(
        findings, fitted.events, fitted.terms, fleet=bool(options.series), reason=True
    )
    counts = Counter(table["file"])
    job = Job(
        pd.DataFrame([_row(file, status, counts[file.name]) for file, status in statuses.items()]),
        table if len(statuses) > 1 else table.drop(columns="file"),
        *others,
    )
    for name, path in paths.items():
        write_table(getattr(job, name), path)
    _warn(job)
    if unsummed := [each.file for each in findings if each.rows - each.unscored > each.summed_rows]:
        log.warning(
            f"an earlier release scored {plural(len(unsummed), 'file')}, such as {unsummed[0]}, and kept no "
            "expected values; to have them in events, health and assets, remove their results and score again"
        )
    _warn_of_mismatch(statuses, table, fitted, options)
    return job


def _check(inputs: Any, chunk_rows: int | None, workers: int | None, scheduler: str | None) -> None:
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise TsadError("tsad.score takes a path or a list of paths; score data in memory with model.score")
    for flag, count in (("--chunk-rows", chunk_rows), ("--workers", workers)):
        if count is not None and count < 1:
            raise TsadError(f"{flag} must be at least 1, not {count}")
    if scheduler is not None and (workers or 1) > 1:
        raise TsadError("--workers is for this machine, and a cluster has its own; drop it or --scheduler")


def _row(file: Input, status: FileStatus, events: int) -> dict[str, Any]:
    counts = {name: getattr(status.findings, name, 0) for name in ("rows", "flagged", "unscored")}
    return {
        "source": file.path,
        "result": None if status.error else file.result,
        "status": "failed" if status.error else "skipped" if status.skipped else "scored",
        **counts,
        "events": events,
        "error": status.error and _problem(file, status.error),
    }


def _problem(file: Input, error: Exception) -> str:
    """One line that names the file."""
    source, result = printable(str(file.path)), printable(str(file.result))
    if isinstance(error, OSError):
        remedy = "free some space" if out_of_room(error) else "mend that"
        text = f"cannot write {result} ({error.strerror or error}); {remedy}, and run the same command again"
        return f"{source}: {text}"
    text = printable(" ".join(str(error).split()))
    if not isinstance(error, TsadError):
        text = f"{type(error).__name__}: {text}"
    return text if source in text else f"{source}: {text}"


def _warn(job: Job) -> None:
    files = job.files
    blank = files["source"][(files["status"] == "scored") & (files["unscored"] == files["rows"])]
    if len(blank):
        more = f" and {len(blank) - 1:,} more" if len(blank) > 1 else ""
        log.warning(
            f"{blank.iloc[0]}{more}: no row could be scored; "
            "it is blank, stopped or left out, or shorter than the model's windows"
        )
    for problem in job.failed.values():
        log.warning(f"not scored: {problem}")


def _warn_of_mismatch(
    statuses: Mapping[Input, FileStatus], events: pd.DataFrame, fitted: FittedModel, options: ReadOptions
) -> None:
    """Of the first file that is mostly flagged, whose start is read again to see why."""
    shares = {
        file: found.flagged / found.rows
        for file, status in statuses.items()
        if (found := status.findings) and is_mostly_flagged(found.flagged, found.rows - found.unscored)
    }
    if not shares:
        return
    first, mismatch = next(iter(shares)), Mismatch(fitted)
    with suppress(TsadError, OSError), muted(logging.WARNING), muted(logging.INFO):
        recording = open_recording(first.path, options, channels=fitted.channels, step=fitted.provenance.step)
        for chunk in islice(recording.chunks(_CHUNK_ROWS), _CHUNKS_LOOKED_AT):
            mismatch.add(chunk)
    more = f" (like {len(shares) - 1:,} more)" * (len(shares) > 1)
    mismatch.warn(f"{first.path}{more}", shares[first], events[events["file"] == first.name])
