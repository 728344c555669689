"""Finding the label that belongs to each scored row."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsad.errors import TsadError, log
from tsad.evaluation.results import Results, quiet
from tsad.io.formats.detection import open_source
from tsad.io.notes import listed, plural
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.io.recording import Recording
from tsad.io.source import Block, Source
from tsad.io.text.words import ENDS, STARTS, names_label, phrase, words_of
from tsad.io.time.clock import time_kind

_PLAINEST_NAMES = ("label", "labels", "anomaly", "is anomaly")


class Labelled(NamedTuple):
    """Scored rows with their labels, in time order; a fleet's series follow one another."""

    rows: pd.DataFrame
    """The rows of the result."""
    label: np.ndarray
    opens: np.ndarray
    """True at the first row of each stretch, so that no event spans two."""
    step: float | None


def line_up(results: Results, labels: Any, options: ReadOptions) -> Labelled:
    """`labels` is a recording with a label column, a table of start and end times, or a 0 or 1 a row."""
    frame = results.whole()
    if _is_per_row(labels):
        if len(labels) != len(frame):
            raise TsadError(
                f"there are {len(labels):,} labels for the {len(frame):,} rows of {results.name}; "
                "give one for each row"
            )
        return _on_own_rows(results, frame.assign(label=np.ravel(labels)), replace(options, label="label"))
    if not isinstance(labels, str | os.PathLike | pd.DataFrame):
        return _on_own_rows(results, frame, _with_periods(options, labels))
    if options.label is None:
        source = open_source(labels, options, "the labels")
        sample = source.sample()[0]
        if _holds_periods(source, sample):
            return _on_own_rows(results, frame, _with_periods(options, labels))
        options = replace(options, label=label_column(source, sample))
        if options.label is None:
            raise TsadError(
                f"{source.name}: no column looks like labels, or like start and end times; "
                f"name one of {listed(source.columns)} with --label, "
                "or give a log of failure times as --failures"
            )
    return _on_recording(results, frame, labels, options)


def in_service(results: Results, options: ReadOptions) -> Labelled:
    """The rows that --from, --to and --exclude leave, with none labelled."""
    return _on_own_rows(results, results.whole(), replace(options, label=None, labels=None))


def label_column(source: Source, sample: Block) -> str | None:
    """The column whose name says that it holds labels. Of several, the one with the plainest name."""
    names = [
        source.columns[index]
        for index, cells in sample.items()
        if names_label(source.columns[index]) and time_kind(cells) != "dates"
    ]
    if len(names) < 2:
        return next(iter(names), None)
    plain = [name for wanted in _PLAINEST_NAMES for name in names if phrase(name) == wanted]
    if not plain or len({phrase(name) for name in plain}) < len(plain):
        raise TsadError(f"{source.name}: {listed(names)} could each be the labels; choose with --label")
    log.info(f"{source.name}: the labels are in {plain[0]!r}; --label chooses another column")
    return plain[0]


def like_results(results: Results, data: Any, options: ReadOptions) -> ReadOptions:
    """The options, with the zone, the series and the absence of time that the results show they had."""
    if results.zone and options.zone is None:
        options = replace(options, zone=results.zone)
    if "row" in results.columns and results.position == "row" and options.time is None:
        options = replace(options, time="none")
    if not results.fleet or options.series is not None:
        return options
    names = set(next(results.frames())["series"].dropna().astype(str))
    source = open_source(data, options, "the data")
    for index, cells in source.sample()[0].items():
        found = {" ".join(str(cell).split()) for cell in cells.cast(pa.string()).drop_null().to_pylist()}
        if found and found <= names and not names_label(source.columns[index]):
            return replace(options, series=source.columns[index])
    return replace(options, series="folder") if isinstance(data, str | os.PathLike) else options


def _is_per_row(labels: Any) -> bool:
    if isinstance(labels, str | os.PathLike | pd.DataFrame):
        return False
    try:
        shape = np.shape(labels)
    except ValueError:
        return False
    return len(shape) > 0 and shape[0] > 0 and shape[1:] in ((), (1,))


def _holds_periods(source: Source, sample: Block) -> bool:
    def has(words: frozenset[str]) -> bool:
        return any(
            words.intersection(name := words_of(source.columns[index]))
            and (time_kind(cells) is not None or words.union(("row", "time", "index")).issuperset(name))
            for index, cells in sample.items()
        )

    return (has(STARTS) and has(ENDS)) or (not source.named and len(source.columns) == 2)


def _with_periods(options: ReadOptions, periods: Any) -> ReadOptions:
    return replace(options, label=None, labels=ReadOptions.of(labels=periods, series="series").labels)


def _on_own_rows(results: Results, frame: pd.DataFrame, options: ReadOptions) -> Labelled:
    recording = results.as_recording(frame.assign(blank=0.0), ("blank",), options)
    truth = _truth(recording)
    step = recording.plan.step if results.position == "time" else None
    return _labelled(frame, truth, truth["row"].to_numpy(), step)


def _on_recording(results: Results, frame: pd.DataFrame, data: Any, options: ReadOptions) -> Labelled:
    recording = _open(data, like_results(results, data, options))
    truth = _truth(recording)
    timed = results.position == "time" and "time" in truth
    if timed and results.has_dates != (recording.plan.clock == "dates"):
        raise TsadError(f"{recording.name} and {results.name} have different clocks; check --time")
    if timed:
        ours = pd.DataFrame({"at": instants(frame["time"])})
        theirs = pd.DataFrame({"at": instants(truth["time"])})
        if results.has_dates and results.zone is None and recording.plan.zone is not None:
            theirs["at"] = instants(recording.plan.local_times(truth["time"].to_numpy()).tz_localize(None))
    else:
        ours = pd.DataFrame({"at": frame["row"] if results.position == "row" else np.arange(len(frame))})
        theirs = pd.DataFrame({"at": truth["row"]})
    if timed and results.fleet and recording.plan.fleet:
        ours["series"], theirs["series"] = frame["series"].astype(str), truth["series"].astype(str)
    found = _matches(ours, theirs.loc[np.argsort(truth["row"].to_numpy(), kind="stable")]).sort_index()
    _check_match(results, recording.name, frame, found.to_numpy(), timed, options)
    return _labelled(frame, truth, found.to_numpy(), recording.plan.step)


def _open(data: Any, options: ReadOptions) -> Recording:
    try:
        recording, *others = open_recordings(data, quiet(options))
    except TsadError as error:  # a file of times and labels alone has no channel, which a recording needs
        try:
            recording, *others = open_recordings(data, quiet(replace(options, columns=(str(options.label),))))
        except TsadError:
            raise error from None
    if others:
        raise TsadError(f"{recording.name} is one of several recordings; name the one that was scored")
    return recording


def _truth(recording: Recording) -> pd.DataFrame:
    """Each row's place and label, without its values."""
    parts: dict[str | None, list[dict[str, np.ndarray]]] = {}
    for chunk in recording.chunks():
        part = {
            "row": chunk.rows,
            "label": np.zeros(len(chunk), bool) if chunk.label is None else chunk.label,
            "active": np.full(len(chunk), chunk.active),
            "opens": np.arange(len(chunk)) + chunk.offset == 0,
        }
        parts.setdefault(chunk.series, []).append(part | ({} if chunk.time is None else {"time": chunk.time}))
    if not parts:
        raise TsadError(f"{recording.name}: no rows lie between --from and --to; widen them")
    every = [part for series in parts.values() for part in series]
    truth = pd.DataFrame({name: np.concatenate([part[name] for part in every]) for name in every[0]})
    lengths = [sum(len(part["row"]) for part in series) for series in parts.values()]
    return truth.assign(series=np.repeat(np.array(list(parts), object), lengths))


def instants(times: Any) -> np.ndarray:
    """Times as plain numbers: nanoseconds (UTC if they have a zone), or the clock's own units."""
    index = pd.Index(times)
    return index.as_unit("ns").asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy(float)


def _matches(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.Series:
    """For each of their rows, the number of ours with the same keys, or -1. Repeats pair up in order."""
    if len(ours) == len(theirs) and all(np.array_equal(ours[key], theirs[key]) for key in ours):
        return pd.Series(np.arange(len(ours)), theirs.index)
    keys = [
        pd.MultiIndex.from_frame(side.assign(repeat=side.groupby(list(side), dropna=False).cumcount()))
        for side in (ours, theirs)
    ]
    return pd.Series(keys[0].get_indexer(keys[1]), theirs.index)


def _check_match(
    results: Results, name: str, frame: pd.DataFrame, found: np.ndarray, timed: bool, options: ReadOptions
) -> None:
    matched, cut = found[found >= 0], options.start is not None or options.end is not None
    remedy = "give the recording that was scored, with the reading options that it was scored with"
    if not len(matched) or (len(matched) < len(frame) and not cut):
        first = frame[results.position].iloc[np.setdiff1d(np.arange(len(frame)), matched)[0]]
        raise TsadError(
            f"{name} has no label for {len(frame) - len(matched):,} of the {len(frame):,} rows of "
            f"{results.name}, first at {results.position} {first}; {remedy}"
        )
    if spare := len(found) - len(matched):
        starts_late = results.position == "row" and frame["row"].min() > 0
        if not timed and not starts_late:  # with nothing but their count to go by, these may be other rows
            raise TsadError(f"{name} has {len(found):,} rows and {results.name} {len(frame):,}; {remedy}")
        log.info(f"{name}: left out {plural(spare, 'row')} that {results.name} does not cover")


def _labelled(frame: pd.DataFrame, truth: pd.DataFrame, found: np.ndarray, step: float | None) -> Labelled:
    kept = (found >= 0) & truth["active"].to_numpy()
    if not kept.any():
        raise TsadError("every row is excluded or stopped; check --exclude and --running")
    stretch = truth["opens"].to_numpy().cumsum()[kept]
    rows = frame.take(found[kept]).reset_index(drop=True)
    return Labelled(rows, truth["label"].to_numpy()[kept], np.diff(stretch, prepend=-1) > 0, step)
