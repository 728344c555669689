"""Long tables, which have a row for each reading: tag, time, value."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.condition import Condition
from tsad.io.notes import FEW_LOST_ROWS, listed
from tsad.io.options import ReadOptions
from tsad.io.output import unescape
from tsad.io.rows import groups
from tsad.io.source import Block, Source, check_width
from tsad.io.tables.keys import KeySearch, holds_codes, holds_names, interleaving_keys, joined_keys
from tsad.io.text.numbers import NumberStyle, are_classes
from tsad.io.text.words import (
    REMARKS,
    STATES,
    SUBSECONDS,
    TAGS,
    VALUES,
    find_name,
    names_counter,
    names_label,
    phrase,
)
from tsad.io.time.clock import Clock, is_missing, time_kind

NO_TAG = "(no tag)"


@dataclass(frozen=True)
class LongTable:
    keys: tuple[int, ...]
    """The columns whose texts together are a reading's tag."""
    value: int
    style: NumberStyle
    tags: dict[str, bool]
    """Every tag in order of appearance, and whether it has any number."""
    continuous: frozenset[str]
    """The tags with more than a few whole numbers, which cannot be labels."""
    places: dict[str, int] = field(default_factory=dict)
    """The channel that each tag in use becomes."""
    inputs: tuple[str, ...] = ()
    """The tags whose text is a state."""
    running: str | None = None
    """The tag that says whether the machine runs."""
    condition: Condition | None = None

    def tags_of(self, block: Block) -> pa.Array:
        return joined_keys(block, self.keys)


def find_long_table(
    source: Source,
    sample: Block,
    clock: Clock | None,
    styles: dict[int, NumberStyle],
    free: Sequence[int],
    options: ReadOptions,
    channels: Sequence[str] | None,
    series: Sequence[int],
) -> LongTable | None:
    """The table's tags, if the user, its column names or its repeating times say that it is long."""
    asked = options.tag
    if asked is not None and asked.lower() == "none" and find_name(asked, source.columns) is None:
        return None
    if asked is not None and clock is None:
        raise TsadError(f"{source.name}: --tag needs a time column to match readings by; name it with --time")
    if clock is None or len(free) < 2 or (asked is None and len(free) > 20 and not source.key_columns):
        return None
    names = {index: phrase(source.columns[index]) for index in free}
    texts = [
        index for index in free if index in source.key_columns or holds_names(sample[index], styles[index])
    ]
    tagged = [
        index for index in free if names[index] in TAGS and (index in texts or names[index].endswith("id"))
    ]
    tagged = [index for index in source.key_columns if index in free][:1] or tagged
    if asked is not None:
        names_asked = [asked] if find_name(asked, source.columns) is not None else asked.split(",")
        tagged = [source.find(name, "--tag") for name in names_asked]
    others = [index for index in free if index not in tagged and not time_kind(sample[index])]
    numeric = [
        index
        for index in others
        if index not in texts
        and not (names[index] in REMARKS | SUBSECONDS or names_label(source.columns[index]))
        and not (source.named and names_counter(source.columns[index]))
    ]
    is_certain = False
    values = [index for index in others if names[index] in VALUES and names[index] != "result"]
    values = [index for index in values if index in numeric] or values
    whole = [index for index in others if index not in texts and holds_codes(sample[index], styles[index])]
    if len(numeric) > 1 and not (tagged and values) and len(set(numeric) - set(whole)) <= 1:
        # Of the whole numbers, some may be keys, and others serial numbers that go with those.
        found = tagged if asked else interleaving_keys(source, sample, clock, styles, free, series)
        search = KeySearch(source, clock, [*series, *found, *whole], whole)
        readings = [index for index in numeric if not (found and search.describes(index, [*series, *found]))]
        if len(readings) == 1:
            tagged, numeric, is_certain = found, readings, True
    if len(numeric) > 1 and asked is None and not (tagged and values):
        return None
    if len(values := values or numeric) != 1:
        if asked is not None:
            named = listed(source.columns[index] for index in values) or "none"
            raise TsadError(f"{source.name}: --tag needs one column of values, not {named}; use --ignore")
        return None
    value = values[0]
    blank = [index for index in others if sample[index].null_count == len(sample[index])]
    candidates = [index for index in dict.fromkeys([*tagged, *texts, *whole, *blank]) if index != value]
    if not candidates:
        return None
    first = tagged or [index for index in texts if index != value and names[index] not in REMARKS]
    is_named = bool(tagged) and names[value] in VALUES
    is_certain |= len(tagged) == 1 and len(numeric) <= 1 and is_named
    search = KeySearch(source, clock, candidates, [index for index in whole if index not in tagged])
    if asked is not None:
        keys = tagged
    elif keys := tagged if is_certain else search.first_key(first, texts, is_named):
        keys = search.completed(keys, channels)
        if len(keys) > 1:
            named_by = listed(source.columns[index] for index in keys)
            options.notes.note(source.name, f"channels are named by {named_by}; --series makes one the asset")
    else:
        return None
    search.check_complete(keys)
    style = replace(styles[value], words={**STATES, **styles[value].words})
    return LongTable(tuple(keys), value, style, *_all_tags(source, clock, keys, value, style))


def _all_tags(
    source: Source, clock: Clock, keys: Sequence[int], value: int, style: NumberStyle
) -> tuple[dict[str, bool], frozenset[str]]:
    tags: dict[str, bool] = {}
    continuous = set()
    for block in source.scan(*keys, value, *clock.columns):
        numbers = style.read(block[value])[0]
        present = np.isfinite(numbers)
        for text, at in groups(joined_keys(block, keys)):
            tag = unescape(text)
            if tag not in tags and source.is_document and len(at) <= FEW_LOST_ROWS:
                times = clock.read({index: block[index].take(at) for index in clock.columns})
                if is_missing(times).all():  # a total, or a repeated header
                    continue
            tags[tag] = tags.get(tag, False) or bool(present[at].any())
            if names_label(tag) and not are_classes(numbers[at][present[at]]):
                continuous.add(tag)
        check_width(source.name, len(tags))
    if tags.pop("", False):
        tags[NO_TAG] = True
    tags.pop(" ".join(source.columns[index] for index in keys), None)  # a repeated header
    return tags, frozenset(continuous)
