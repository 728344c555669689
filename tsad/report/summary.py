"""What was understood of some recordings, as plain values and as text; and their clean table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.durations import describe_seconds
from tsad.io.notes import listed, plural
from tsad.io.recording import Recording
from tsad.io.results.tables import position_field
from tsad.io.states import is_state
from tsad.io.text.words import distinct_names
from tsad.io.text_table import text_table
from tsad.preprocessing.sensor_health import SensorHealth

_COUNTS = {
    "gaps": "long gaps",
    "duplicates": "repeated times",
    "out_of_order": "rows out of order",
    "repeated_hours": "repeated hours",
    "untimed": "rows with no time",
    "skipped": "skipped rows",
    "unreadable": "unreadable values",
}


class Summary:
    """Figures over all the chunks that it is shown."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self._recordings = recordings
        self._rows: Counter[str] = Counter()
        self._series: Counter[str] = Counter()
        self._missing: Counter[str] = Counter()
        self._ranges: dict[str, tuple[float, float]] = {}
        self._span: np.ndarray | None = None
        self._faults: dict[str, str] = {}

    def read(self) -> Iterator[Chunk]:
        """Every chunk of every recording, counted as it passes."""
        for recording in self._recordings:
            health = SensorHealth(recording.plan.channels, recording.plan.inputs)
            for chunk in recording.chunks():
                self._add(chunk, recording)
                health.add(chunk)
                yield chunk
            where = f" in {recording.name}" if len(self._recordings) > 1 else ""
            for name, fault in health.faults().items():
                self._faults.setdefault(name, fault + where)

    def _add(self, chunk: Chunk, recording: Recording) -> None:
        self._rows["all"] += len(chunk)
        self._rows["inactive"] += 0 if chunk.active else len(chunk)
        self._rows["labelled"] += 0 if chunk.label is None else int(chunk.label.sum())
        self._rows["stretches"] += chunk.active and chunk.offset == 0
        if chunk.series is not None:
            self._series[chunk.series] += len(chunk)
        if chunk.time is not None and recording.plan.clock == self._recordings[0].plan.clock:
            times = chunk.time if self._span is None else np.concatenate([self._span, chunk.time])
            self._span = np.array([times.min(), times.max()])
        numbers = (
            np.where(is_state(chunk.values), np.nan, chunk.values) if recording.plan.inputs else chunk.values
        )
        figures = chunk.mask.sum(axis=0), np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        for name, present, low, high in zip(recording.plan.channels, *figures, strict=True):
            self._missing[name] += len(chunk) - int(present)
            if not np.isnan(low):
                lowest, highest = self._ranges.get(name, (low, high))
                self._ranges[name] = float(min(low, lowest)), float(max(high, highest))

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON. The dialect, time column and step are those of the first recording."""
        recordings, plan = self._recordings, self._recordings[0].plan
        channels = list({name: None for recording in recordings for name in recording.plan.channels})
        span: list[Any] = [None, None] if self._span is None else plan.local_times(self._span).tolist()
        states: dict[str, dict[str, str]] = {}
        for recording in recordings:
            for name, words in recording.tally.states.items():
                states[name] = states.get(name, {}) | words
        start, end = (moment.isoformat() if hasattr(moment, "isoformat") else moment for moment in span)
        return {
            "kind": "data",
            "name": recordings[0].name,
            "files": [str(path) for recording in recordings for path in recording.paths],
            "recordings": len(recordings),
            "dialect": plan.dialect,
            "rows": self._rows["all"],
            "time_column": plan.time_column,
            "start": start,
            "end": end,
            "zone": plan.zone,
            "step_seconds": plan.step,
            "stretches": self._rows["stretches"],
            **{key: sum(getattr(recording.tally, key) for recording in recordings) for key in _COUNTS},
            "longest_gap_seconds": max(recording.tally.longest_gap for recording in recordings),
            "inactive_rows": self._rows["inactive"],
            "labelled_rows": self._rows["labelled"] if plan.labelled else None,
            "series": dict(self._series),
            "channels": channels,
            "inputs": list(plan.inputs),
            "states": {name: list(words.values()) for name, words in states.items()},
            "units": plan.units,
            "missing": sum(self._missing.values()),
            "missing_by_channel": {name: self._missing[name] for name in channels},
            "ranges": {name: list(self._ranges.get(name, (None, None))) for name in channels},
            "sensor_faults": self._faults,
            "left_out": {name: why for each in recordings for name, why in each.plan.left_out.items()},
        }


def summary_text(summary: dict[str, Any]) -> str:
    """`Summary.as_dict`, for people."""
    others = summary["recordings"] - 1
    dialect = [value if key == "format" else f"{key}: {value}" for key, value in summary["dialect"].items()]
    facts = {
        "Data": summary["name"] + (f" and {plural(others, 'other')}" if others else ""),
        "Format": "; ".join(dialect),
        "Rows": f"{summary['rows']:,}",
        "Time": "none; rows are taken as evenly spaced",
    }
    if summary["time_column"] is not None:
        span = f"{summary['start']} to {summary['end']}".replace("T", " ")
        facts["Time"] = f"column {summary['time_column']!r}" + (f", {span}" if summary["rows"] else "")
        facts["Step"] = describe_seconds(summary["step_seconds"]) if summary["step_seconds"] else "unknown"
        longest = f", the longest {describe_seconds(summary['longest_gap_seconds'])}"
        facts["Gaps"] = f"{summary['gaps']:,}{longest}" if summary["gaps"] else "none"
    irregular = [
        f"{words}: {summary[key]:,}" for key, words in _COUNTS.items() if summary[key] and key != "gaps"
    ]
    optional = {
        "Irregular": "; ".join(irregular),
        "Series": summary["series"] and f"{len(summary['series']):,}: {listed(summary['series'])}",
        "Inactive": summary["inactive_rows"]
        and f"{plural(summary['inactive_rows'], 'row')} stopped or excluded",
        "Labelled": summary["labelled_rows"] is not None
        and f"{plural(summary['labelled_rows'], 'row')} anomalous",
        "Inputs": listed(summary["inputs"]),
        "Left out": ", ".join(f"{name} ({why})" for name, why in summary["left_out"].items()),
    }
    facts |= {key: value for key, value in optional.items() if value}
    facts["Channels"] = f"{len(summary['channels']):,}, with {plural(summary['missing'], 'missing value')}"
    lines = [f"{key:<10} {value}" for key, value in facts.items()]
    channels = []
    for name in summary["channels"]:
        low, high = ("-" if value is None else f"{value:.7g}" for value in summary["ranges"][name])
        states = summary["states"].get(name)
        extent = (f"states: {listed(states)}", "") if states else (low, high)
        channels.append((name, f"{summary['missing_by_channel'][name]:,}", *extent))
    lines += ["", text_table(["Channel", "Missing", "Lowest", "Highest"], channels, numbers=3)]
    if faults := summary["sensor_faults"]:
        lines += ["", "Check these sensors:", *(f"  {name} {fault}" for name, fault in faults.items())]
    return "\n".join(lines)


def clean_schema(recordings: Sequence[Recording]) -> pa.Schema:
    """The clean table's columns: series, time, channels and label, where there are such."""
    plan = recordings[0].plan
    for other in recordings[1:]:
        if (other.plan.channels, other.plan.clock) != (plan.channels, plan.clock):
            raise TsadError(
                f"{other.name}: its columns differ from those of {recordings[0].name}, so one table "
                "cannot hold both; name the shared ones with --columns"
            )
    fields = [pa.field("series", pa.string())] if plan.fleet else []
    fields += [] if plan.clock is None else [position_field(plan)]
    fields += [pa.field(name, pa.float64()) for name in plan.channels]
    fields += [pa.field("label", pa.int8())] if plan.labelled else []
    names = distinct_names(field.name for field in fields)
    return pa.schema([field.with_name(name) for field, name in zip(fields, names, strict=True)])


def clean_rows(chunk: Chunk, schema: pa.Schema) -> pa.Table:
    """A chunk's part of the clean table. Stopped and excluded rows keep only their time."""
    values = chunk.values if chunk.active else np.full_like(chunk.values, np.nan)
    columns = [] if chunk.series is None else [pa.repeat(chunk.series, len(chunk))]
    columns += [] if chunk.time is None else [pa.array(chunk.time)]
    columns += [pa.array(column, from_pandas=True) for column in np.ascontiguousarray(values.T)]
    columns += [] if chunk.label is None else [pa.array(chunk.label.astype(np.int8))]
    return pa.Table.from_arrays(columns, schema=schema)
