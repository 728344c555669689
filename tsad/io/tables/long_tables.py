"""Long tables, which have a row for each reading: tag, time, value."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from unicodedata import normalize

import numpy as np

from tsad.io.condition import Condition
from tsad.io.notes import FEW_LOST_ROWS, listed, suggestion
from tsad.io.output import unescape
from tsad.io.rows import groups
from tsad.io.sample import Column, Sample
from tsad.io.source import check_width
from tsad.io.tables.keys import Columns, KeySearch, by_name, joined_keys, likely_keys
from tsad.io.tables.measurements import LABELS
from tsad.io.tables.quality import holds_quality
from tsad.io.text import words
from tsad.io.text.numbers import are_classes
from tsad.io.time.clock import Clock, is_missing

NO_TAG = "(no tag)"
_MOST_COLUMNS = 20


@dataclass(frozen=True)
class LongTable:
    keys: tuple[int, ...]
    """The columns whose texts together are a reading's tag."""
    value: int
    tags: dict[str, str | None]
    """Every tag in order of appearance, and why it is no channel unless it is asked for."""
    places: dict[str, int] = field(default_factory=dict)
    """The channel that each tag in use becomes."""
    inputs: tuple[str, ...] = ()
    """The tags whose text is a state."""
    running: str | None = None
    """The tag that says whether the machine runs."""
    condition: Condition | None = None


def find_long_table(
    sample: Sample, clock: Clock | None, free: Columns, series: Columns, channels: Sequence[str] | None
) -> LongTable | None:
    """The table's tags, if it has keys and one column of readings. The user, or its names, may say which."""
    source, asked = sample.source, sample.options.tag
    if sample.says_none(asked):
        return None
    if asked and clock is None:
        raise source.refusal("--tag needs a time column to match readings by; name it with --time")
    if clock is None or len(free) < 2 or (len(free) > _MOST_COLUMNS and not (asked or source.key_columns)):
        return None
    tagged = sample.find(asked, "--tag") if asked else _tag_columns(sample, free)
    others = [column for column in free if column not in tagged and not column.time_kind]
    readings = [column for column in others if _may_be_reading(sample, column)]
    named = [column for column in others if column.phrase in words.VALUES - {"result"}]
    named = [column for column in named if column in readings] or named
    values = named if named and (tagged or len(readings) < 2) else readings
    is_long = bool(asked) or (bool(tagged) and len(values) == 1)
    if not asked and sum(not column.holds_codes for column in values) > 2:  # one may be a key, as a depth is
        return None
    candidates = [*tagged, *likely_keys(sample, others)]
    candidates += [column for column in others if column.holds_codes or column.index in source.key_columns]
    candidates += [column for column in others if is_long and column.cells.null_count == len(column.cells)]
    search = KeySearch(sample, clock, [each for each in candidates if [each] != values], series, is_long)
    is_certain = asked or (len(tagged) == len(named) == 1 and len(readings) <= 1)
    keys: Columns = tagged if is_certain else []
    if not asked and not (keys := by_name([*keys, *search.further(keys)])):
        return None
    if len(values) > 1:  # some may be keys, and others serial numbers that go with those
        values = [each for each in values if not search.describes(each, keys)]
    if len(values) != 1 and asked:
        found = listed(column.name for column in values) or "none"
        raise source.refusal(f"--tag needs one column of values, not {found}; use --ignore")
    if len(values) != 1:
        return None
    if channels and not asked:
        keys = search.naming(channels, keys)
    if len(keys) > 1 and not asked:
        sample.note(f"channels are named by {listed(key.name for key in keys)}; --series makes one the asset")
    for column in [each for each in search.further(keys) or search.doubtful(keys) if each not in values]:
        name, every = column.name, ",".join(key.name for key in by_name([*keys, column]))
        raise source.refusal(
            f"the readings of one tag differ in column {listed([name])}; pass --series {name!r} if it names "
            f"assets, --tag {every!r} if channels, or --ignore {name!r}"
        )
    return LongTable(tuple(key.index for key in keys), values[0].index, _tags(sample, clock, keys, values[0]))


def choose_tags(
    sample: Sample, long: LongTable, condition: Condition | None, channels: Sequence[str] | None
) -> tuple[LongTable, list[str], dict[str, str]]:
    """The table with a role for each tag in use; the names of the channels; and why others are left out."""
    source, options, tags = sample.source, sample.options, list(long.tags)
    _check_names(sample, tags, channels)

    def found(names: Sequence[str]) -> list[str]:
        return [tags[index] for index in words.find_names(names, tags).values()]

    inputs, left_out = found(options.inputs), {}
    running = found([options.running])[0] if options.running and not sample.has(options.running) else None
    if running is not None and condition and isinstance(condition.limit, str):
        raise source.refusal(f"--running can compare the tag {running!r} only with a number")
    if channels or options.columns:
        names = list(channels or dict.fromkeys(found(options.columns) + inputs))
    else:
        left_out = {tag: why for tag, why in long.tags.items() if why and tag not in (running, *inputs)}
        left_out |= dict.fromkeys(found(options.ignore), "ignored")
        switch = None if condition or running in inputs else running
        names = [tag for tag in tags if tag not in left_out and tag != switch]
        _check_spellings(sample, names)
    places = {tag: place for place, name in enumerate(names) for tag in found([name])}
    if absent := [name for name in names if not found([name])]:
        message = f"no readings of {listed(absent)}; the tags are {listed(tags)}"
        if 2 * len(absent) > len(names):
            raise source.refusal(f"{message}. Check that this is the right file")
        options.notes.report(source.name, "absent tags", message)
    in_use = tuple(tag for tag in inputs if tag in places)
    return replace(long, places=places, inputs=in_use, running=running, condition=condition), names, left_out


def _tag_columns(sample: Sample, free: Columns) -> list[Column]:
    """The first of those that the format calls keys, or else those that are named as tags are."""
    named = [each for each in free if each.phrase in words.TAGS]
    named = [each for each in named if each.holds_names or each.phrase.endswith("id")]
    return [column for column in free if column.index in sample.source.key_columns][:1] or named


def _may_be_reading(sample: Sample, column: Column) -> bool:
    is_text = column.holds_names or column.index in sample.source.key_columns
    is_remark = column.phrase in words.REMARKS | words.SUBSECONDS or words.names_label(column.name)
    is_remark |= holds_quality(column, sample.columns)
    is_serial = words.names_counter(column.name) or (column.words[-1:] == ("id",) and column.holds_codes)
    return not (is_text or is_remark or (sample.source.named and is_serial))


def _tags(sample: Sample, clock: Clock, keys: Columns, value: Column) -> dict[str, str | None]:
    source, style, indices = sample.source, value.style.with_states(), [key.index for key in keys]
    has_numbers: dict[str, bool] = {}
    continuous = set()
    for block in source.scan(*indices, value.index, *clock.columns):
        numbers = style.read(block[value.index])[0]
        for text, at in groups(joined_keys(block, indices)):
            tag, present = unescape(text), numbers[at][np.isfinite(numbers[at])]
            if tag not in has_numbers and source.is_document and len(at) <= FEW_LOST_ROWS:
                times = clock.read({index: block[index].take(at) for index in clock.columns})
                if is_missing(times).all():  # a total, or a repeated header
                    continue
            has_numbers[tag] = has_numbers.get(tag, False) or len(present) > 0
            if words.names_label(tag) and not are_classes(present):
                continuous.add(tag)
        check_width(source.name, len(has_numbers))
    if has_numbers.pop("", False):
        has_numbers[NO_TAG] = True
    has_numbers.pop(" ".join(key.name for key in keys), None)  # a repeated header
    reasons = {tag: None if has_any else "no numbers" for tag, has_any in has_numbers.items()}
    return reasons | {tag: LABELS for tag in reasons if words.names_label(tag) and tag not in continuous}


def _check_names(sample: Sample, tags: list[str], channels: Sequence[str] | None) -> None:
    options = sample.options
    given = {"--ignore": options.ignore, "--columns": options.columns, "--inputs": options.inputs}
    needed = [] if channels else [(flag, name) for flag, names in given.items() for name in names]
    for flag, name in needed + ([("--running", options.running)] if options.running else []):
        is_column = flag in ("--ignore", "--running") and sample.has(name)
        if words.find_name(name, tags) is None and not is_column:
            choices = suggestion(name, tags) + f"the tags are {listed(tags)}"
            raise sample.source.refusal(f"no tag or column {name!r} for {flag}; {choices}")


def _check_spellings(sample: Sample, tags: Sequence[str]) -> None:
    """Tags that differ only in case, width or a full stop are likely one, typed in two ways."""
    first: dict[str, str] = {}
    for tag in tags:
        if (other := first.setdefault(normalize("NFKC", tag).casefold().rstrip(". "), tag)) != tag:
            raise sample.source.refusal(
                f"the tags {listed([other, tag])} may be one; spell them alike, "
                "or if they are two, name all channels with --columns"
            )
