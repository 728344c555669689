"""Telling measurements from text, labels, counters and further times."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.sample import Column, Sample
from tsad.io.tables.quality import holds_quality
from tsad.io.text import words
from tsad.io.text.cells import kind_of
from tsad.io.text.numbers import are_classes
from tsad.io.time.clock import Clock

EMPTY, TEXT, LABELS, STATES_AS_TEXT = "empty", "text", "looks like labels", "states"
ANOTHER_TIME = "another time"
_PARTS = words.SUBSECONDS | {spellings[0] for spellings in words.CALENDAR_PARTS}
_MOST_STATES = 20
_NOTE_ROWS = 30
_TEXT_SEARCH_ROWS = 1_000_000


def classify(sample: Sample, columns: Sequence[Column], clock: Clock | None) -> dict[Column, str | None]:
    """Why each column is no channel, or None if it is one. Blank, nameless ones are omitted."""
    reasons = {column: _why_no_channel(sample, column, clock) for column in columns}
    fillers = {column for column in columns if column.name.startswith("Unnamed: ")}
    texts = {column: _counted(column.cells) for column, why in reasons.items() if why == TEXT}
    silent = {column for column, why in reasons.items() if why == EMPTY}
    silent |= {column for column in texts if pc.count_distinct(column.cells).as_py() < 4}
    for column in () if sample.is_whole else _waking(sample, silent - fillers, texts):
        reasons[column] = LABELS if words.names_label(column.name) else None
    for column, counts in texts.items():
        if reasons[column] == TEXT and _are_states(column, counts):
            reasons[column] = STATES_AS_TEXT
    return {column: why for column, why in reasons.items() if why != EMPTY or column not in fillers}


def side_notes(sample: Sample) -> list[Column]:
    """Labels and what follows them, in the first rows only: a scope's settings, or a sheet's totals."""
    notes: list[Column] = []
    for column in sample.columns if sample.source.is_document else ():
        cells, before = column.cells, sample.columns[column.index - 1]
        if len(cells) <= _NOTE_ROWS or cells[_NOTE_ROWS:].null_count < len(cells) - _NOTE_ROWS:
            continue
        labels = cells.drop_null().to_pylist()
        are_labels = len(set(labels)) == len(labels) > 1 and all(
            kind_of(str(text)) == "word" for text in labels
        )
        is_apart = column.index == 0 or before.cells.null_count == len(cells)
        if (are_labels and is_apart) or before in notes:
            notes.append(column)
    return notes


def _why_no_channel(sample: Sample, column: Column, clock: Clock | None) -> str | None:
    source, name, numbers = sample.source, column.name, column.numbers
    if clock is not None and column.cells.equals(sample.block[clock.columns[0]]):
        return ANOTHER_TIME
    if column.index in source.index_columns:
        return "an index"
    if name in source.partition and pc.count_distinct(column.cells).as_py() == 1:
        return "a partition key"
    unknown = column.style.read(column.cells)[1]
    if len(unknown) and column.time_kind:
        return ANOTHER_TIME
    if words.names_label(name) and are_classes(numbers):
        return LABELS
    if len(unknown) > len(numbers):
        complaints = pc.unique(column.cells.take(unknown)).to_pylist()
        are_words = len(complaints) <= 5 and not any(re.search(r"\d", str(text)) for text in complaints)
        if not (are_words and len(np.unique(numbers)) > 2):
            return TEXT
    if not len(numbers):
        return EMPTY if source.is_document or source.named else None
    if clock is not None and _is_time_in_numbers(sample, column, clock):
        return ANOTHER_TIME
    if _counts_rows(sample, column, clock is not None):
        return "a row counter"
    if holds_quality(column, sample.columns):
        return "quality codes"
    is_numbering = words.names_asset(name) and column.words[-1] in ("no", "nr", "number")
    is_serial_number = np.ptp(numbers) == 0 and (abs(numbers[0]) > 2**53 or is_numbering)
    if (column.words[-1:] == ("id",) or is_serial_number) and column.holds_codes:
        return "an identifier"
    return None


def _is_time_in_numbers(sample: Sample, column: Column, clock: Clock) -> bool:
    """True of a part of the calendar, and of rising numbers that are named as a time."""
    named, name = sample.source.named, column.name
    is_within = clock.columns[0] < column.index < clock.columns[-1]
    is_part = column.phrase in _PARTS or (is_within and clock.kind == "parts" and not named)
    if name == "ms" and len(sample.columns) > 2 and column.index == clock.columns[-1] + 1:
        is_part |= clock.has_dates and len(np.unique(np.diff(column.numbers) % 1000)) == 1  # unlike a delay
    is_clock = words.names_time(name) or (words.mentions_time(name) and column.words[-1].endswith("stamp"))
    is_clock |= named and column.phrase == sample.columns[clock.columns[0]].phrase != ""
    rises = is_clock and (np.diff(column.numbers) < 0).sum() <= len(column.numbers) / 10
    return bool(is_part or rises)


def _counts_rows(sample: Sample, column: Column, has_clock: bool) -> bool:
    """Whole numbers that rise by one, or under the plainest names by any amount, as after filtering."""
    source, is_first = sample.source, column.index == 0 and len(sample.columns) > 1
    is_axis = column.name.lower() in ("x", "instant") or (
        source.is_document and (has_clock or not source.named)
    )
    may_count = (is_first and is_axis) or (source.named and words.names_counter(column.name))
    if not may_count or len(column.numbers) < 2 or not column.holds_codes:
        return False
    steps = np.diff(column.numbers)
    if column.phrase in ("unnamed", "index", "id", "record", "row", "index level"):
        return len(np.unique(column.numbers)) == len(column.numbers) or (steps == 1).mean() > 0.8
    return bool(max((steps == 1).mean(), (steps == -1).mean()) > 0.95)


def _counted(cells: pa.Array) -> Counter[str]:
    """How often each text occurs. Of free text, just enough to show that it is such."""
    counts: Counter[str] = Counter()
    for each in pc.value_counts(cells.drop_null())[: 4 * _MOST_STATES].to_pylist():
        if (text := words.plain(str(each["values"])[:100])) not in words.MISSING:
            counts[text] += each["counts"]
    return counts


def _are_states(column: Column, counts: Counter[str]) -> bool:
    """A few words that repeat, in a column that is no remark on the readings."""
    is_remark = not (words.REMARKS - {"state", "mode", "status"}).isdisjoint(column.words)
    header = words.letters(column.name)  # which may be repeated among the rows
    states = [text for text in counts if words.letters(text) != header]
    return 1 < len(states) <= min(_MOST_STATES, counts.total() / 5) and not is_remark


def _waking(sample: Sample, silent: set[Column], texts: dict[Column, Counter[str]]) -> set[Column]:
    """Those columns with no number in the sample that have some later. Later text is added to `texts`."""
    woken: set[Column] = set()
    rows = 0
    for block in sample.scan(*sorted(column.index for column in silent)) if silent else ():
        for column in silent - woken:
            numbers, unknown = column.style.read(pc.unique(block[column.index]))
            if np.isfinite(numbers).sum() > len(unknown):
                woken.add(column)
            elif column in texts:
                texts[column] |= _counted(block[column.index])
        rows += len(block[min(block)])
        if silent <= woken.union(texts if rows > _TEXT_SEARCH_ROWS else ()):
            break
    return woken
