"""Opening files, folders and frames as recordings."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.io.files import InputFile, PathLike, find_files
from tsad.io.object_store import real_name
from tsad.io.options import ReadOptions
from tsad.io.recording import Recording, known_date_order
from tsad.io.tables.keys import Interleaved
from tsad.io.tables.layout import note_left_out
from tsad.io.tables.measurements import EMPTY
from tsad.io.tables.reader import Reader
from tsad.io.time.dates import AmbiguousDates, decide_order

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | Sequence[Any]
"""A file, folder or pattern, a table in memory, or a list of those. A list of numbers is one series,
and a 3-D array is a list of tables.
"""


def open_recordings(
    data: Data,
    options: ReadOptions,
    *,
    channels: Sequence[str] | None = None,
    step: float | None = None,
    without: Sequence[PathLike] = (),
) -> list[Recording]:
    """One recording for each file or frame; with `continuous`, one for each series.

    With a model's `channels`, exactly these are read. Its `step` decides what a long gap is, so that
    rows appended to a short file do not change how the earlier ones are cut. Files `without` are no data.
    """
    items = _items(data)
    if logs := set(map(real_name, (*options.files, *without))):  # they may lie in the data's folder
        data_only = [each for each in items if not isinstance(each, InputFile) or each.real_name not in logs]
        items = data_only or items
    readers = _open_readers(items, options, channels, will_join=options.continuous)
    options = options.but(date_order=options.date_order or known_date_order(readers))
    if not options.continuous:
        return [Recording([reader], options, step) for reader in readers]
    by_folder: dict[str | None, list[Reader]] = {}
    for reader in readers:
        by_folder.setdefault(reader.folder, []).append(reader)
    return [Recording(series, options, step) for series in by_folder.values()]


def open_recording(
    files: PathLike | Sequence[PathLike],
    options: ReadOptions,
    *,
    channels: Sequence[str] | None = None,
    step: float | None = None,
) -> Recording:
    """One file, or the files of one series joined in time order."""
    items = [files] if isinstance(files, str | os.PathLike) else list(files)
    readers = _open_readers(items, options, channels, will_join=True)
    return Recording(readers, options.but(date_order=options.date_order or known_date_order(readers)), step)


def _items(data: Data) -> list[Any]:
    """Each file and table that `data` holds."""
    if isinstance(data, np.ndarray) and data.ndim == 3:
        data = list(data)
    if not isinstance(data, list | tuple):
        return list(find_files(data)) if isinstance(data, str | os.PathLike) else [data]
    if not data:
        raise TsadError("no data was given; pass a file, a folder, a DataFrame or an array")
    if all(isinstance(item, str | os.PathLike) for item in data):
        return list(find_files(data))
    if not any(isinstance(item, str | os.PathLike) or getattr(item, "ndim", 0) for item in data):
        return [data]  # numbers, or rows of numbers
    return [each for item in data for each in _items(item)]


def _open_readers(
    items: list[Any], options: ReadOptions, channels: Sequence[str] | None, will_join: bool
) -> list[Reader]:
    """Open sources together, so that each gains from what the others show."""

    def reader(number: int, options: ReadOptions, channels: Sequence[str] | None) -> Reader:
        return Reader(items[number], options, channels, f"table {number + 1}" if items[1:] else None)

    opened: dict[int, Reader] = {}
    doubts: dict[int, AmbiguousDates] = {}
    for number in range(len(items)):
        try:
            opened[number] = reader(number, options, channels)
        except AmbiguousDates as doubt:
            doubts[number] = doubt
        except Interleaved as fleet:
            if channels is not None or options.series is not None:
                raise
            options.notes.note("the data", f"each value of {fleet.columns!r} is an asset, as with --series")
            return _open_readers(items, options.but(series=fleet.columns), channels, will_join)
    if doubts:
        options = options.but(date_order=_shared_date_order(opened, doubts))
        opened |= {number: reader(number, options, channels) for number in doubts}
    readers = [opened[number] for number in range(len(items))]
    if channels is None:
        union = list({name: None for each in readers for name in each.layout.channels})
        for number, each in enumerate(readers):
            absent = set(union) - set(each.layout.channels)
            are_blank = all(each.layout.left_out.get(name) == EMPTY for name in absent)
            is_only_idle = absent and (each.layout.long or are_blank)
            if list(each.layout.channels) != union and (will_join or is_only_idle):
                readers[number] = reader(number, options, union)
    for each in readers:
        note_left_out(each.layout, each.source, options)
    return readers


def _shared_date_order(opened: dict[int, Reader], doubts: dict[int, AmbiguousDates]) -> str | None:
    """The order of day and month in files that each hold too few days to show it."""
    first = next(iter(doubts.values()))
    dates = [text for doubt in doubts.values() for text in doubt.dates]
    dated = (reader for reader in opened.values() if reader.layout.clock and reader.layout.clock.has_dates)
    dates += [str(np.datetime64(int(reader.cadence.start), "ns"))[:10] for reader in dated]
    try:
        many_a_day = True if len(opened) + len(doubts) > 1 else None
        return decide_order(dates, many_a_day, "", known_date_order(opened.values()))
    except AmbiguousDates:
        raise first from None
