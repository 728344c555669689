"""Reading a maintenance log: one failure time a row, and perhaps the asset that failed."""

import os
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.evaluation.results import Results
from tsad.io.formats.detection import open_source
from tsad.io.notes import listed, quoted
from tsad.io.options import ReadOptions
from tsad.io.source import Block, Source
from tsad.io.text.words import MISSING, STARTS, plain, words_of
from tsad.io.time.clock import Clock, time_kind
from tsad.io.time.period_tables import asset_column, cell_text, text_rows
from tsad.io.time.periods import TimeParser

_FAILING = STARTS | {"failure", "failed", "fault", "breakdown", "outage", "trip", "ausfall"}
_PLACES = frozenset({"time", "row", "index", "cycle"})


class Failure(NamedTuple):
    """Times are on the clock of the scores: nanoseconds (UTC if it has a zone), its own units, or rows."""

    asset: str
    """Empty if the log names none."""
    time: Any
    latest: Any
    """The end of the day if the log gives only a date, and otherwise the same as `time`."""


def read_failures(given: Any, results: Results, options: ReadOptions) -> list[Failure]:
    """The failures in a file, a DataFrame or a list of times, earliest first and each once."""
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        name, entries = _from_table(given, results, options)
    else:
        name, entries = "the failures", [["", cell_text(time)] for time in _as_list(given)]
    entries = [each for each in entries if plain(each[1]) not in MISSING]
    if not entries:
        return []
    assets, texts = zip(*entries, strict=True)
    if not results.fleet and len(named := sorted(set(assets) - {""})) > 1:
        raise TsadError(
            f"{name} has failures of {listed(named)}, but {results.name} is of one asset; "
            "keep only that asset's rows in the log"
        )
    times, latest = (_moments(texts, name, is_end, results, options) for is_end in (False, True))
    return sorted(set(map(Failure, assets, times, latest)), key=lambda failure: failure[::-1])


def _as_list(given: Any) -> list[Any]:
    times: Any = [given] if isinstance(given, date) or np.isscalar(given) else given
    if not np.iterable(times) or any(np.ndim(time) for time in list(times)):
        raise TsadError("the failures must be a file, a DataFrame, or a list with one time for each failure")
    return list(times)


def _from_table(given: Any, results: Results, options: ReadOptions) -> tuple[str, list[list[str]]]:
    """The table's name, and each row's asset and time as text."""
    if isinstance(given, pd.DataFrame) and given.index.empty:
        return "the failures", []
    source = open_source(given, options, "the failures")
    sample, _ = source.sample()
    if not sample or not len(sample[0]):
        return source.name, []
    named = options.series
    asset = asset_column(source, None) if named is None else [source.find(named, "--series")]
    time = _time_columns(source, {at: sample[at] for at in sample if at not in asset}, results, options)
    return source.name, list(text_rows(source, (asset, time)))


def _time_columns(source: Source, sample: Block, results: Results, options: ReadOptions) -> list[int]:
    """The column of the failures' times, or those of their dates and times of day."""
    if options.time is not None:
        return [source.find(name.strip(), "--time") for name in options.time.split(",")]

    def called(words: frozenset[str], columns: list[int]) -> list[int]:
        return [at for at in columns if words.intersection(words_of(source.columns[at]))] or columns

    kinds = {at: time_kind(cells) for at, cells in sample.items()}
    dated = [at for at, kind in kinds.items() if kind == "dates" and results.has_dates]
    found = called(_FAILING, dated or called(_PLACES, list(sample)))
    if len(found) != 1:
        raise TsadError(
            f"{source.name}: cannot tell which column holds the failure times; "
            f"name one of {listed(source.columns)} with --time"
        )
    return [*found, found[0] + 1] if dated and kinds.get(found[0] + 1) == "daytime" else found


def _moments(
    texts: tuple[str, ...], name: str, is_end: bool, results: Results, options: ReadOptions
) -> list[Any]:
    clock = Clock((0,), "dates" if results.has_dates else "number") if results.position == "time" else None
    parser = TimeParser(results.name, clock, results.zone or options.zone, options.date_order)
    moments = parser.moments(texts, name, is_end)
    if (endless := np.abs(moments) >= np.iinfo(np.int64).max).any():
        raise TsadError(f"{name}: cannot use {quoted(texts[endless.argmax()])}; give the time of the failure")
    if results.has_dates and results.zone is None and options.zone is not None:
        moments = pd.to_datetime(moments, utc=True).tz_convert(options.zone).tz_localize(None).asi8
    return list(moments.tolist())
