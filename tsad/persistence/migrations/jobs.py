"""What the jobs of earlier releases left in their work folders, as today's."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.io.chunk import Reason
from tsad.io.rows import BLANK_SERIES
from tsad.io.time.cadence import LONG_GAP_STEPS

_EVENT = ("file", "stretch", "series", "first", "last", "start", "end", "peak", "score", "flagged")


def _upgraded_event(event: dict[str, Any] | list[Any]) -> dict[str, Any]:
    """It was a list, which in format 1 ended before the reason."""
    if isinstance(event, dict):
        return event
    return {"reason": Reason.SCORE} | dict(zip((*_EVENT, "attribution", "reason"), event, strict=False))


def upgraded_page(contents: list[Any], days: list[Any] | None) -> list[tuple[Any, ...]]:
    """Each part of a journal's page, with its daily sums last. Formats 1 and 2 kept none."""
    parts = zip(contents, days or [None] * len(contents), strict=True)
    return [(*place, list(map(_upgraded_event, events)), own) for (*place, events), own in parts]


def upgraded_record(record: dict[str, Any], out: Path) -> dict[str, Any]:
    """A line of the manifest in the folder `out`. Formats 1 and 2 both wrote theirs as format 1."""
    if record["format"] != 1:
        return record
    findings = record["findings"] | {"loose_days": []}
    findings["events"] = list(map(_upgraded_event, findings.pop("sightings")))
    with suppress(OSError, pa.ArrowException):
        findings |= _spans(out / record["result"])
    return record | {"format": 3, "findings": findings}


def _spans(result: Path) -> dict[str, Any]:
    """When each series of a fleet sent rows, which was not recorded."""
    with result.open("rb") as file:
        if not {"series", "time"} <= set(pq.read_schema(file).names):
            return {}
        frame = pq.read_table(file, columns=["series", "time"]).to_pandas()
    if frame["time"].dtype.kind == "M":
        frame["time"] = frame["time"].astype(np.int64)
    times = {name: np.sort(own) for name, own in frame.groupby("series")["time"] if name != BLANK_SERIES}
    pauses = np.concatenate([[], *map(np.diff, times.values())])
    if not pauses.any():
        return {}
    max_gap = LONG_GAP_STEPS * 1.001 * float(np.median(pauses[pauses > 0]))
    runs = {name: np.split(own, 1 + np.flatnonzero(np.diff(own) > max_gap)) for name, own in times.items()}
    return {
        "max_gap": max_gap,
        "spans": {name: [run[[0, -1]].tolist() for run in own] for name, own in runs.items()},
    }
