"""Telling measurements from text, labels, counters and further times."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.reading.clock_search import CALENDAR_PARTS, time_kind
from tsad.io.reading.numbers import NumberStyle
from tsad.io.reading.source import Block, Source
from tsad.io.reading.words import mentions_time, names_counter, names_label, names_time, phrase, words_of

EMPTY, TEXT, LABELS = "empty", "text", "looks like labels"
_TEXT_SEARCH_ROWS = 1_000_000
_OPC_GOOD = 192


def judge_columns(
    source: Source, sample: Block, is_whole: bool, styles: dict[int, NumberStyle], is_timed: bool
) -> dict[int, str | None]:
    """Why each column of `sample` is no channel, or None if it is one. Blank, nameless ones are omitted."""
    reasons = {
        index: _why_no_channel(source, index, cells, styles[index], is_timed)
        for index, cells in sample.items()
    }
    is_filler = {index for index in sample if source.columns[index].startswith("Unnamed: ")}
    silent = [
        index
        for index, why in reasons.items()
        if index not in is_filler
        and (why == EMPTY or (why == TEXT and pc.count_distinct(sample[index]).as_py() < 4))
    ]
    if silent and not is_whole:
        for index in _waking(source, styles, {index: reasons[index] == TEXT for index in silent}):
            reasons[index] = LABELS if names_label(source.columns[index]) else None
    return {index: why for index, why in reasons.items() if why != EMPTY or index not in is_filler}


def _why_no_channel(
    source: Source, index: int, cells: pa.Array, style: NumberStyle, is_timed: bool
) -> str | None:
    name = source.columns[index]
    if index in source.index_columns:
        return "an index"
    numbers, unknown = style.read(cells)
    numbers = numbers[np.isfinite(numbers)]
    if len(unknown) and time_kind(cells) is not None:
        return "another time"
    if names_label(name) and _are_classes(numbers):
        return LABELS
    if len(unknown) > len(numbers):
        complaints = pc.unique(cells.take(unknown)).to_pylist()
        are_words = len(complaints) <= 5 and not any(re.search(r"\d", str(text)) for text in complaints)
        if not (are_words and len(np.unique(numbers)) > 2):
            return TEXT
    if not len(numbers):
        return EMPTY if source.is_document or source.named else None
    is_calendar = any(phrase(name) == spellings[0] for spellings in CALENDAR_PARTS)
    is_clock = names_time(name) or (mentions_time(name) and words_of(name)[-1].endswith("stamp"))
    if is_timed and (is_calendar or (is_clock and (np.diff(numbers) < 0).sum() <= len(numbers) / 10)):
        return "another time"
    is_first_unnamed = index == 0 and source.is_document and not source.named and len(source.columns) > 1
    is_first_axis = index == 0 and name.lower() in ("x", "instant") and len(source.columns) > 1
    may_count = is_first_unnamed or is_first_axis or (source.named and names_counter(name))
    if may_count and _counts_rows(numbers, name):
        return "a row counter"
    if "quality" in name.lower() and np.median(numbers) == _OPC_GOOD and _are_classes(numbers):
        return "quality codes"
    if words_of(name)[-1:] == ("id",) and (numbers == np.rint(numbers)).all():
        return "an identifier"
    return None


def _are_classes(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all()) and len(np.unique(numbers)) <= 30


def _counts_rows(numbers: np.ndarray, name: str) -> bool:
    """Whole numbers that rise by one, or under the plainest names by any amount, as after filtering."""
    steps = np.diff(numbers)
    if not len(steps) or (numbers != np.rint(numbers)).any():
        return False
    if phrase(name) in ("unnamed", "index", "id", "record", "row", "index level"):
        return len(np.unique(numbers)) == len(numbers) or (steps == 1).mean() > 0.8
    return bool(max((steps == 1).mean(), (steps == -1).mean()) > 0.95)


def _waking(source: Source, styles: dict[int, NumberStyle], silent: dict[int, bool]) -> set[int]:
    """Those columns with no number in the sample that have some later. `silent` says which hold text."""
    woken: set[int] = set()
    rows = 0
    for block in source.scan(*silent):
        for index in silent.keys() - woken:
            numbers, unknown = styles[index].read(pc.unique(block[index]))
            if np.isfinite(numbers).sum() > len(unknown):
                woken.add(index)
        rows += len(block[next(iter(silent))])
        if all(
            index in woken or (holds_text and rows > _TEXT_SEARCH_ROWS)
            for index, holds_text in silent.items()
        ):
            break
    return woken
