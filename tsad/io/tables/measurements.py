"""Telling measurements from text, labels, counters and further times."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.source import Block, Source
from tsad.io.tables.validity import OPC_GOOD, names_quality
from tsad.io.text.numbers import NumberStyle, are_classes, are_whole
from tsad.io.text.words import (
    MISSING,
    REMARKS,
    SUBSECONDS,
    letters,
    mentions_time,
    names_asset,
    names_counter,
    names_label,
    names_time,
    phrase,
    plain,
    words_of,
)
from tsad.io.time.clock import Clock, time_kind
from tsad.io.time.date_parts import CALENDAR_PARTS

EMPTY, TEXT, LABELS = "empty", "text", "looks like labels"
STATES_AS_TEXT = "states"
_MOST_STATES = 20
_TEXT_SEARCH_ROWS = 1_000_000


def classify_columns(
    source: Source, sample: Block, is_whole: bool, styles: dict[int, NumberStyle], clock: Clock | None
) -> dict[int, str | None]:
    """Why each column of `sample` is no channel, or None if it is one. Blank, nameless ones are omitted."""
    reasons = {
        index: _why_no_channel(source, index, cells, styles[index], clock) for index, cells in sample.items()
    }
    is_filler = {index for index in sample if source.columns[index].startswith("Unnamed: ")}
    silent = [
        index
        for index, why in reasons.items()
        if index not in is_filler
        and (why == EMPTY or (why == TEXT and pc.count_distinct(sample[index]).as_py() < 4))
    ]
    texts = {index: _counted(sample[index]) for index, why in reasons.items() if why == TEXT}
    if silent and not is_whole:
        for index in _waking(source, styles, silent, texts):
            reasons[index] = LABELS if names_label(source.columns[index]) else None
    for index, counts in texts.items():
        if reasons[index] == TEXT and _are_states(source.columns[index], counts):
            reasons[index] = STATES_AS_TEXT
    return {index: why for index, why in reasons.items() if why != EMPTY or index not in is_filler}


def _why_no_channel(
    source: Source, index: int, cells: pa.Array, style: NumberStyle, clock: Clock | None
) -> str | None:
    name = source.columns[index]
    if index in source.index_columns:
        return "an index"
    if name in source.partition and pc.count_distinct(cells).as_py() == 1:
        return "a partition key"
    numbers, unknown = style.read(cells)
    numbers = numbers[np.isfinite(numbers)]
    if len(unknown) and time_kind(cells) is not None:
        return "another time"
    if names_label(name) and are_classes(numbers):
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
    if clock is not None:
        is_clock |= source.named and phrase(name) == phrase(source.columns[clock.columns[0]]) != ""
        is_calendar |= (
            clock.kind == "parts" and not source.named and clock.columns[0] < index < clock.columns[-1]
        )
        if (
            is_calendar
            or phrase(name) in SUBSECONDS
            or (is_clock and (np.diff(numbers) < 0).sum() <= len(numbers) / 10)
        ):
            return "another time"
    is_first_unnamed = index == 0 and source.is_document and not source.named and len(source.columns) > 1
    is_first_axis = index == 0 and name.lower() in ("x", "instant") and len(source.columns) > 1
    may_count = is_first_unnamed or is_first_axis or (source.named and names_counter(name))
    if may_count and _counts_rows(numbers, name):
        return "a row counter"
    is_opc = "quality" in name.lower() and np.median(numbers) == OPC_GOOD
    if (is_opc or names_quality(name, source.columns)) and are_classes(numbers):
        return "quality codes"
    is_numbering = names_asset(name) and words_of(name)[-1] in ("no", "nr", "number")
    is_serial_number = np.ptp(numbers) == 0 and (abs(numbers[0]) > 2**53 or is_numbering)
    if (words_of(name)[-1:] == ("id",) or is_serial_number) and are_whole(numbers):
        return "an identifier"
    return None


def _counted(cells: pa.Array) -> Counter[str]:
    """How often each text occurs. Of free text, just enough to show that it is such."""
    counts: Counter[str] = Counter()
    for each in pc.value_counts(cells.drop_null())[: 4 * _MOST_STATES].to_pylist():
        if (text := plain(str(each["values"])[:100])) not in MISSING:
            counts[text] += each["counts"]
    return counts


def _are_states(name: str, counts: Counter[str]) -> bool:
    """A few words that repeat, in a column that is no remark on the readings."""
    is_remark = not (REMARKS - {"state", "mode", "status"}).isdisjoint(words_of(name))
    states = [text for text in counts if letters(text) != letters(name)]  # which is a repeated header
    return 1 < len(states) <= min(_MOST_STATES, counts.total() / 5) and not is_remark


def _counts_rows(numbers: np.ndarray, name: str) -> bool:
    """Whole numbers that rise by one, or under the plainest names by any amount, as after filtering."""
    steps = np.diff(numbers)
    if not len(steps) or not are_whole(numbers):
        return False
    if phrase(name) in ("unnamed", "index", "id", "record", "row", "index level"):
        return len(np.unique(numbers)) == len(numbers) or (steps == 1).mean() > 0.8
    return bool(max((steps == 1).mean(), (steps == -1).mean()) > 0.95)


def _waking(
    source: Source, styles: dict[int, NumberStyle], silent: list[int], texts: dict[int, Counter[str]]
) -> set[int]:
    """Those columns with no number in the sample that have some later. Later text is added to `texts`."""
    woken: set[int] = set()
    rows = 0
    for block in source.scan(*silent):
        for index in set(silent) - woken:
            numbers, unknown = styles[index].read(pc.unique(block[index]))
            if np.isfinite(numbers).sum() > len(unknown):
                woken.add(index)
            elif index in texts:
                texts[index] |= _counted(block[index])
        rows += len(block[silent[0]])
        if all(index in woken or (index in texts and rows > _TEXT_SEARCH_ROWS) for index in silent):
            break
    return woken
