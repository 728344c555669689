"""Scores that were made earlier, in a file or a frame."""

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsad.alarms.events import EventRules
from tsad.alarms.terms import zone_name
from tsad.errors import TsadError
from tsad.io.chunk import OF_VALUES, UNDER_THRESHOLD, Reason
from tsad.io.files import InputFile, find_files
from tsad.io.notes import Notes
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.io.recording import Recording
from tsad.io.results.files import is_result, read_results, result_metadata

_ROWS, _FIRST_ROWS = 1 << 18, 64
PLACES = ("series", "time", "row")
"""The columns that say which row a result is of. A frame may hold them in its index."""
OF_THE_MODEL = ("threshold", "look_ahead", "merge_gap", "min_duration", "max_gap", "found")
DETECTION = "tsad.detection"
"""Under this key a result keeps what `tsad detect` found."""
_NO_GAP = "36500d"
OF_A_ROW = ("score", "reason", "top_channel")
_REASONS = {reason.word: int(reason) for reason in Reason if reason}


class _NoNotes(Notes):
    def note(self, *said: Any, **how: Any) -> None:
        pass

    report = note


def quiet(options: ReadOptions) -> ReadOptions:
    """Options that read without notes, since all was said when the data was scored."""
    options = replace(options)
    vars(options)["notes"] = _NoNotes()
    return options


class Results:
    """One table of scores. Only `score` is required, so that another detector's scores will do."""

    def __init__(self, scores: Any) -> None:
        self.path = Path(scores) if isinstance(scores, str | os.PathLike) else None
        self.name = "the scores" if self.path is None else str(self.path)
        self._frame = _as_frame(scores) if self.path is None else None
        attributes = getattr(scores, "__dict__", {})
        of_frame = {key: attributes[key] for key in OF_THE_MODEL if key in attributes}
        self.stored: dict[str, Any] = _stored(self.path) if self.path else of_frame
        """What a Parquet result, or `Scores`, keeps beside its rows."""
        first = next(self.frames(_FIRST_ROWS), None)
        if first is None or first.empty:
            raise TsadError(f"{self.name}: there are no rows; score some data first")
        self.columns = tuple(first.columns)
        self.fleet = "series" in first
        self.position = "time" if "time" in first else "row"
        self.position_type = first[self.position].dtype
        self.has_dates = pd.api.types.is_datetime64_any_dtype(self.position_type)
        self.zone = zone_name(getattr(self.position_type, "tz", None))

    def frames(self, rows: int = _ROWS) -> Iterator[pd.DataFrame]:
        """The rows in the table's own order. They are numbered if they have no time and no number."""
        if self._frame is None:
            frames = read_results(self.name, rows)
        else:
            frames = (self._frame[start : start + rows] for start in range(0, len(self._frame), rows))
        seen, before = 0, None
        for frame in frames:
            if "time" in frame and len(frame):
                frame = _with_all_times(frame, before)
                before = frame["time"].iloc[-1]
            placed = "time" in frame or "row" in frame
            yield frame if placed else frame.assign(row=np.arange(seen, seen + len(frame)))
            seen += len(frame)

    def of_series(self, name: str) -> "Results":
        """One series of a fleet, in memory."""
        part = Results(pd.concat(frame[frame["series"] == name] for frame in self.frames()))
        part.stored = self.stored
        return part

    def whole(self) -> pd.DataFrame:
        wanted = [name for name in ("series", self.position, "anomaly", *OF_A_ROW) if name in self.columns]
        return pd.concat([frame[wanted] for frame in self.frames()], ignore_index=True)

    def flags(self, frame: pd.DataFrame, threshold: float | None) -> np.ndarray | None:
        """Which of some rows are flagged: by `threshold`, or else as they were; None if nothing says.

        What a rule on the values flagged stays flagged, and what feedback withdrew stays withdrawn. Rows
        that were flagged under the threshold score lower than any other alarm, so a raised one drops them.
        """
        if threshold is not None:
            if not np.isfinite(threshold):
                raise TsadError(f"--threshold must be a finite number, not {threshold}")
            is_over, reasons = frame["score"].to_numpy(float) > threshold, reasons_of(frame)
            if (is_faint := np.isin(reasons, UNDER_THRESHOLD)).any():
                level = self._stored_threshold(frame)
                is_faint &= threshold <= (self._apparent_threshold if level is None else level)
            return (is_over & ~self._withdrawn(frame)) | is_faint | np.isin(reasons, OF_VALUES)
        if "anomaly" not in frame:
            return None
        if not frame["anomaly"].isin([0, 1]).all():
            raise TsadError(f"{self.name}: the 'anomaly' column must hold only 0 and 1; or give --threshold")
        return frame["anomaly"].to_numpy(bool)

    def _withdrawn(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows that passed the model's threshold and have no reason. They blame no channel."""
        if "reason" not in frame:
            return np.zeros(len(frame), bool)
        level = self._stored_threshold(frame)
        if level is None and not self.fleet:
            level = self._apparent_threshold
        is_over = frame["score"].to_numpy(float) > (np.inf if level is None else level)
        is_blameless = frame["top_channel"].isna().to_numpy() if "top_channel" in frame else False
        return (is_over | is_blameless) & (reasons_of(frame) == Reason.NONE)

    def _stored_threshold(self, frame: pd.DataFrame) -> float | np.ndarray | None:
        level = self.stored.get("threshold")
        return frame["series"].map(level).to_numpy(float) if isinstance(level, dict) else level

    @cached_property
    def _apparent_threshold(self) -> float:
        """Where none is stored: the lowest score that was flagged as such, or else the highest of all."""
        ends = [
            (frame["score"][reasons_of(frame) == Reason.SCORE].min(), frame["score"].max())
            for frame in self.frames()
        ]
        lowest, highest = np.array(ends, float).T
        return float(np.fmin(np.fmin.reduce(lowest), np.fmax.reduce(highest)))

    @property
    def _stored_gap(self) -> str | None:
        return f"{gap:.9f}s" if (gap := self.stored.get("max_gap")) else None

    def event_rules(self) -> EventRules:
        """The model's, where the result knows them."""
        return EventRules(**{key: self.stored[key] for key in EventRules.model_fields if key in self.stored})

    def as_recording(self, table: Any, channels: tuple[str, ...], options: ReadOptions) -> Recording:
        """Open a table with our `series` and position, so that it is ordered and cut as the data was."""
        timed = self.position == "time"
        options = ReadOptions(
            time=self.position,
            time_format=None if self.has_dates else "number",
            series="series" if self.fleet else None,
            columns=channels,
            max_gap=options.max_gap or self._stored_gap if timed else _NO_GAP,
            label=options.label,
            labels=options.labels,
            exclude=options.exclude,
            start=options.start,
            end=options.end,
            date_order=options.date_order,
        )
        return open_recordings(table, quiet(options))[0]


def archive_files(scores: Any) -> list[InputFile] | None:
    """The result files in a folder, or None if `scores` is no folder."""
    if not isinstance(scores, str | os.PathLike) or not Path(scores).is_dir():
        return None
    if files := [file for file in find_files(scores) if is_result(file.path)]:
        return files
    raise TsadError(f"{scores} holds no results; give the --out of `tsad score` or `tsad detect`")


def _with_all_times(frame: pd.DataFrame, before: Any) -> pd.DataFrame:
    """A row with no time is ordered as it was in its recording: behind the row before."""
    if not frame["time"].hasnans:
        return frame
    times = frame["time"].ffill()
    return frame.assign(time=times.bfill() if before is None else times.fillna(before))


def reasons_of(frame: pd.DataFrame) -> np.ndarray:
    """Each row's `Reason`, as far as the table says."""
    if "reason" not in frame:
        return np.zeros(len(frame), np.int8)
    which, words = pd.factorize(frame["reason"])
    return np.array([*(_REASONS.get(word, 0) for word in words), 0], np.int8)[which]


def _as_frame(scores: Any) -> pd.DataFrame:
    if isinstance(scores, pd.Series) and isinstance(scores.index, pd.DatetimeIndex):
        scores = scores.to_frame("score")
    try:
        frame = scores if isinstance(scores, pd.DataFrame) else pd.DataFrame({"score": np.asarray(scores)})
        frame = pd.DataFrame(frame).astype({"score": float})
    except (KeyError, TypeError, ValueError):
        raise TsadError(
            "the scores must be a result file, a DataFrame with a 'score' column, or one number for each row"
        ) from None
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time")
    indexed = [name for name in frame.index.names if name in PLACES and name not in frame]
    return frame.reset_index(indexed).reset_index(drop=True)


def _stored(path: Path) -> dict[str, Any]:
    stored = {}
    for key, text in result_metadata(path).items():
        try:
            stored[key] = json.loads(text)
        except ValueError:
            stored[key] = text
    return stored
