"""The tables of start and end times behind --exclude and --labels."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsad.errors import TsadError
from tsad.io.formats.detection import open_source
from tsad.io.notes import listed
from tsad.io.source import Block, Source, SourceOptions
from tsad.io.text.words import ASSETS, ENDS, STARTS, find_name, words_of
from tsad.io.time.clock import time_kind


@dataclass(frozen=True)
class Periods:
    """A table of start and end times, kept as text until it meets a recording's clock."""

    name: str
    """The file's path, or the option's name if the times were given directly."""
    starts: tuple[str, ...]
    ends: tuple[str, ...]
    series: tuple[str, ...]
    """The asset that each period is about; empty text for all of them."""


def read_period_table(
    given: Any, flag: str, series: str | None, further: Sequence[str] = ()
) -> tuple[Periods, dict[str, tuple[str, ...]]]:
    """The periods in a file, a DataFrame or pairs; and the text of those `further` columns that it has.

    The table may share `series`, the data's column of assets.
    """
    is_path = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if is_path else flag
    if not is_path and not isinstance(given, pd.DataFrame):
        try:
            pairs = [(cell_text(start), cell_text(end)) for start, end in given]
        except (TypeError, ValueError):
            raise TsadError(f"{flag} must be a file, a DataFrame, or a list of (start, end) pairs") from None
        bounds = (tuple(pair[side] for pair in pairs) for side in (0, 1))
        return Periods(name, next(bounds), next(bounds), ("",) * len(pairs)), {}
    source = open_source(given, SourceOptions(), flag)
    sample, _ = source.sample()
    if not sample or not len(sample[0]):
        return Periods(name, (), (), ()), {}
    starts, ends = _bound_columns(source, sample, flag)
    found = {key: [at] for key in further if (at := find_name(key, source.columns)) is not None}
    parts = (starts, ends, asset_column(source, series), *found.values())
    rows = [row for row in text_rows(source, parts) if row[0] or row[1]]
    columns = [tuple(row[part] for row in rows) for part in range(len(parts))]
    return Periods(name, *columns[:3]), dict(zip(found, columns[3:], strict=True))


def text_rows(source: Source, parts: Sequence[Sequence[int]]) -> Iterator[list[str]]:
    """The rows of a small table, with one text for each part: that of no column, of one, or of several."""
    wanted = sorted({at for part in parts for at in part})
    for block in source.scan(*wanted):
        for cells in zip(*(map(cell_text, block[at].to_pandas()) for at in wanted), strict=True):
            texts = dict(zip(wanted, cells, strict=True))
            yield [" ".join(texts[at] for at in part).strip() for part in parts]


def asset_column(source: Source, series: str | None) -> list[int]:
    """The data's column of assets, or else the first that is named as one, if the table has either."""
    if series and (index := find_name(series, source.columns)) is not None:
        return [index]
    names = (set(words_of(name)) - {"id", "name"} for name in source.columns)
    return [index for index, name in enumerate(names) if len(name) == 1 and name <= ASSETS][:1]


def cell_text(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell).strip()


def _bound_columns(source: Source, sample: Block, flag: str) -> tuple[list[int], list[int]]:
    """The column, or the date and time columns, of the starts and of the ends."""
    kinds = {index: time_kind(cells) for index, cells in sample.items()}
    dated = [index for index, kind in kinds.items() if kind == "dates"]
    bounds = []
    for words in (STARTS, ENDS):
        named = [index for index, name in enumerate(source.columns) if words.intersection(words_of(name))]
        days = [index for index in named if kinds[index] == "dates"][:1]
        times = [index for index in named if kinds[index] == "daytime"][:1]
        bounds.append((days or dated[:1] if times else days) + times or named[:1])
    if all(bounds) and bounds[0] != bounds[1]:
        return bounds[0], bounds[1]
    for columns in (dated, [index for index, kind in kinds.items() if kind == "daytime"]):
        if len(columns) == 2:
            first, second = (
                [at] + [at + 1] * (kinds.get(at + 1) == "daytime" and at in dated) for at in columns
            )
            return first, second
    if not source.named and len(sample) >= 2 and not dated:
        return [0], [1]
    raise source.refusal(f"{flag} needs columns named start and end; it has {listed(source.columns)}")
