"""Telling the user what became of each file of a job."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import pandas as pd

from tsad.archive.naming import Input
from tsad.archive.planner import FileStatus
from tsad.errors import TsadError, log, muted, out_of_room, printable
from tsad.io.notes import plural
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions
from tsad.model.findings import Findings
from tsad.model.fitted import FittedModel
from tsad.model.mismatch import Mismatch, is_mostly_flagged

_CHUNKS_LOOKED_AT, _CHUNK_ROWS = 16, 16_384


def statuses_table(statuses: Mapping[Input, FileStatus], events: pd.DataFrame) -> pd.DataFrame:
    """As `Job.files`."""
    counts = Counter(events["file"])
    return pd.DataFrame([_row(file, status, counts[file.name]) for file, status in statuses.items()])


def _row(file: Input, status: FileStatus, events: int) -> dict[str, Any]:
    counts = {name: getattr(status.findings, name, 0) for name in ("rows", "flagged", "unscored")}
    return {
        "source": file.path,
        "result": None if status.error else file.result,
        "status": "failed" if status.error else "skipped" if status.skipped else "scored",
        **counts,
        "events": events,
        "error": status.error and problem_of(file, status.error),
    }


def problem_of(file: Input, error: Exception) -> str:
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


def warn_of_incomplete(files: pd.DataFrame, findings: Sequence[Findings]) -> None:
    """Of the files whose results lack scores, or expected values."""
    blank = files["source"][(files["status"] == "scored") & (files["unscored"] == files["rows"])]
    if len(blank):
        more = f" and {len(blank) - 1:,} more" if len(blank) > 1 else ""
        log.warning(
            f"{blank.iloc[0]}{more}: no row could be scored; "
            "it is blank, stopped or left out, or shorter than the model's windows"
        )
    for problem in files["error"].dropna():
        log.warning(f"not scored: {problem}")
    if unsummed := [each.file for each in findings if each.rows - each.unscored > each.summed_rows]:
        log.warning(
            f"an earlier release scored {plural(len(unsummed), 'file')}, such as {unsummed[0]}, and kept no "
            "expected values; to have them in events, health and assets, remove their results and score again"
        )


def warn_of_mismatch(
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
