"""What each column is for: time, channel, label, or nothing."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from unicodedata import normalize

import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.condition import Condition
from tsad.io.notes import listed, plural, quoted, suggestion
from tsad.io.options import ReadOptions
from tsad.io.source import Block, Source, Wanted, is_text
from tsad.io.tables.keys import Interleaved, interleaving_keys
from tsad.io.tables.long_tables import LongTable, find_long_table
from tsad.io.tables.measurements import EMPTY, LABELS, STATES_AS_TEXT, TEXT, classify_columns
from tsad.io.tables.validity import Validity, find_validity
from tsad.io.text.numbers import NumberStyle, number_styles
from tsad.io.text.words import STATES, find_name, names_label, names_time
from tsad.io.time.clock import Clock, from_iso, time_kind
from tsad.io.time.clock_search import ClockSearch

_REMEDIES = {LABELS: "; --label uses it as such, and --columns as a channel"}


@dataclass
class TableLayout:
    """The roles of a source's columns, by position."""

    clock: Clock | None = None
    channels: dict[str, int] = field(default_factory=dict)
    """Each channel's column. In a long table, all share the one column of values."""
    inputs: tuple[str, ...] = ()
    """Those of the channels whose text is read as states."""
    long: LongTable | None = None
    label: int | None = None
    running: int | None = None
    condition: Condition | None = None
    """What the column or tag of --running is compared with. One of numbers stays a channel."""
    series: tuple[int, ...] = ()
    """The columns whose texts together name a row's asset."""
    styles: dict[int, NumberStyle] = field(default_factory=dict)
    validity: dict[int, Validity] = field(default_factory=dict)
    """What marks the readings of a column as invalid."""
    left_out: dict[str, str] = field(default_factory=dict)
    likely_states: list[str] = field(default_factory=list)
    """Columns left out as text, which could serve as inputs."""
    wanted: Wanted = field(default_factory=dict)


def find_layout(
    source: Source, sample: Block, is_whole: bool, options: ReadOptions, channels: Sequence[str] | None
) -> TableLayout:
    """Work out a source's layout. `channels` are those that a model needs."""
    layout = TableLayout(styles=number_styles(source, sample, options))
    if options.label is not None:
        layout.label = source.find(options.label, "--label")
    layout.series = _series_columns(source, options.series)
    if options.running is not None:
        if find_name(options.running, source.columns) is None and (
            condition := Condition.of(options.running)
        ):
            layout.condition, options = condition, options.but(running=condition.name)
        layout.running = find_name(str(options.running), source.columns)
    ignored = _found(options.ignore, source.columns)
    asked = _found(channels or options.columns, source.columns) if source.named or not channels else {}
    inputs = _found(options.inputs, source.columns) if source.named or not channels else {}
    is_measured = layout.condition is not None and not isinstance(layout.condition.limit, str)
    claimed = {layout.label, *layout.series, None if is_measured else layout.running, *ignored.values()}
    free = [index for index in sample if index not in claimed]
    timeless = {index for index in (asked | inputs).values() if time_kind(sample[index]) is None}
    if not channels:
        timeless = {index for index in timeless if not names_time(source.columns[index])}
    search = ClockSearch(source, sample, is_whole, layout.styles, options)
    layout.clock = search.find([index for index in free if index not in timeless | {*source.key_columns}])
    if channels and not source.named and options.time is None and len(channels) == len(free):
        is_parts = layout.clock is not None and layout.clock.kind == "parts"
        layout.clock = None if is_parts else layout.clock  # the model took the parts for channels
    if layout.clock is None and options.time_format and options.time is None and not channels:
        raise TsadError(
            f"{source.name}: no column holds times that fit --time-format {options.time_format!r}; "
            "name the column with --time, or drop --time-format"
        )
    free = [index for index in free if layout.clock is None or index not in layout.clock.columns]
    layout.left_out = {source.columns[index]: "ignored" for index in ignored.values()}

    names = channels or options.columns
    if options.tag is not None or not (inputs or (names and len(asked) == len(names))):
        layout.long = find_long_table(
            source, sample, layout.clock, layout.styles, free, options, channels, layout.series
        )
    if layout.long is not None:
        _choose_tags(layout, source, options, channels)
        unused = [
            source.columns[index] for index in free if index not in (*layout.long.keys, layout.long.value)
        ]
        layout.left_out |= {
            name: "beside a long table" for name in unused if not name.startswith("Unnamed: ")
        }
    else:
        if options.running is not None:
            source.find(options.running, "--running")
        if not channels:
            for name in options.ignore:
                if name not in ignored:
                    source.find(name, "--ignore")
        if options.tag is None:
            named = {*asked.values(), *inputs.values()}
            _check_one_asset(layout, source, sample, [index for index in free if index not in named])
        _choose_columns(layout, source, sample, is_whole, free, options, channels)
    if not layout.channels:
        reasons = "; ".join(f"{quoted(name)}: {why}" for name, why in list(layout.left_out.items())[:5])
        raise TsadError(
            f"{source.name}: no column holds measurements ({reasons or 'there is only a time'}); "
            "check --delimiter and --header, or name the channels with --columns"
        )
    names = list(layout.channels)
    layout.inputs = tuple(names[at] for at in sorted(set(_found(options.inputs, names).values())))
    if layout.long is not None:
        tags = tuple(tag for tag, place in layout.long.places.items() if names[place] in layout.inputs)
        layout.long = replace(layout.long, inputs=tags)
    for index in (layout.channels[name] for name in layout.inputs):  # so that no sample decides what "off" is
        layout.styles[index] = replace(layout.styles[index], words={**STATES, **layout.styles[index].words})
    readings = set(layout.channels.values())
    keys = layout.long.keys if layout.long else ()
    spare = [index for index in free if index not in readings and index not in keys]
    layout.validity = find_validity(source, sample, spare, readings, layout.long is not None)
    layout.wanted = _wanted(layout, source, sample)
    return layout


def note_left_out(layout: TableLayout, source: Source, options: ReadOptions) -> None:
    """Tell the user of each column that was left out without their asking."""
    for reason in dict.fromkeys(layout.left_out.values()):
        if reason not in ("ignored", "not asked for"):
            names = listed(name for name, why in layout.left_out.items() if why == reason)
            options.notes.note(source.name, f"left out {names} ({reason}{_REMEDIES.get(reason, '')})")
    if layout.likely_states and not options.inputs and options.notes.suggests_inputs:
        message = (
            f"the text in {listed(layout.likely_states)} looks like operating states, and is not used; "
            "if it explains the other channels, name it with --inputs"
        )
        options.notes.note(source.name, message, logging.WARNING)


def _series_columns(source: Source, series: str | None) -> tuple[int, ...]:
    """There are none where a folder names the asset."""
    if series is None:
        return ()
    if (index := find_name(series, source.columns)) is not None:
        return (index,)
    if series == "folder" or source.partition_value(series) is not None:
        return ()
    return tuple(source.find(name, "--series") for name in series.split(","))


def _check_one_asset(layout: TableLayout, source: Source, sample: Block, columns: list[int]) -> None:
    if layout.clock is None:
        return
    if keys := interleaving_keys(source, sample, layout.clock, layout.styles, columns, layout.series):
        every = ",".join(source.columns[index] for index in (*layout.series, *keys))
        error = Interleaved(
            f"{source.name}: rows of the same period differ in {listed(source.columns[at] for at in keys)}, "
            f"and so are of several assets; pass --series {every!r}"
        )
        error.columns = every
        raise error


def _found(names: Sequence[str], columns: Sequence[str]) -> dict[str, int]:
    """The columns of those names that exist. A name may hold commas, at which a list of names was split."""
    found: dict[str, int] = {}
    start = 0
    while start < len(names):
        for end in range(start + 1, min(start + 4, len(names)) + 1):
            if (index := find_name(",".join(names[start:end]), columns)) is not None:
                found |= dict.fromkeys(names[start:end], index)
                start = end - 1
                break
        start += 1
    return found


def _columns_named(names: Sequence[str], source: Source, flag: str) -> list[int]:
    found = _found(names, source.columns)
    return [found[name] if name in found else source.find(name, flag) for name in names]


def _input_columns(layout: TableLayout, source: Source, options: ReadOptions) -> list[int]:
    inputs = _columns_named(options.inputs, source, "--inputs")
    roles = {layout.label: "the label"} | dict.fromkeys(layout.series, "the series")
    roles |= dict.fromkeys(layout.clock.columns if layout.clock else (), "the time")
    roles |= dict.fromkeys(_found(options.ignore, source.columns).values(), "ignored")
    for index in inputs:
        if index in roles:
            raise TsadError(
                f"{source.name}: column {quoted(source.columns[index])} is {roles[index]}, "
                "so it cannot be an input too; take it out of --inputs"
            )
    return inputs


def _choose_columns(
    layout: TableLayout,
    source: Source,
    sample: Block,
    is_whole: bool,
    free: list[int],
    options: ReadOptions,
    channels: Sequence[str] | None,
) -> None:
    by_name = (
        channels is not None and source.named and not (_is_numbering(channels) and "0" not in source.columns)
    )
    if channels and by_name:
        layout.channels = _match_by_name(channels, source)
        for name, index in layout.channels.items():
            if time_kind(sample[index]) == "dates":
                raise TsadError(f"{source.name}: channel {quoted(name)} holds dates; check the header")
    else:
        inputs = [] if channels else _input_columns(layout, source, options)
        if options.columns:
            chosen = _columns_named(options.columns, source, "--columns") + inputs
            chosen = [index for index in chosen if layout.clock is None or index not in layout.clock.columns]
        else:
            unclaimed = {index: sample[index] for index in free if index not in inputs}
            reasons = classify_columns(source, unclaimed, is_whole, layout.styles, layout.clock)
            for index in unclaimed:
                if layout.clock and sample[index].equals(sample[layout.clock.columns[0]]):
                    reasons[index] = "another time"
            for index, why in reasons.items():
                if why:
                    layout.left_out[source.columns[index]] = TEXT if why == STATES_AS_TEXT else why
                if why == STATES_AS_TEXT and not channels:
                    layout.likely_states.append(source.columns[index])
            chosen = sorted([index for index, why in reasons.items() if why is None] + inputs)
        layout.channels = {source.columns[index]: index for index in chosen}
        if channels:
            layout.channels = _match_by_position(channels, layout, source)
    used = set(layout.channels.values())
    layout.left_out = {
        name: why for name, why in layout.left_out.items() if source.columns.index(name) not in used
    }
    if options.columns or by_name:
        unused = (source.columns[index] for index in free if index not in used)
        layout.left_out |= dict.fromkeys(unused, "not asked for")


def _is_numbering(channels: Sequence[str]) -> bool:
    """True if a model knows its channels only by position."""
    return list(channels) == [str(number) for number in range(len(channels))]


def _match_by_name(channels: Sequence[str], source: Source) -> dict[str, int]:
    found = {name: find_name(name, source.columns) for name in channels}
    if absent := [name for name, index in found.items() if index is None]:
        raise TsadError(
            f"{source.name}: no column for the channel{'s' * (len(absent) > 1)} {listed(absent)}; "
            f"it has {listed(source.columns)}. Rename or add the column; it may be left blank"
        )
    return {name: index for name, index in found.items() if index is not None}


def _match_by_position(channels: Sequence[str], layout: TableLayout, source: Source) -> dict[str, int]:
    present = list(layout.channels.values())
    spare = [source.columns.index(name) for name, why in layout.left_out.items() if why != "ignored"]
    blank = [index for index in spare if layout.left_out[source.columns[index]] == EMPTY]
    for columns in (present, sorted(present + blank), sorted(present + spare)):
        if len(columns) == len(channels):
            return dict(zip(channels, columns, strict=True))
    if set(channels) <= set(source.columns) and not _is_numbering(channels):  # trained with --columns 1,3
        return {name: source.columns.index(name) for name in channels}
    if source.estimated_rows == len(channels) and not source.named:
        raise TsadError(
            f"{source.name}: has {plural(len(channels), 'row')} of {len(present):,} channels, and so looks "
            "transposed; each row must be one time, so give its transpose"
        )
    raise TsadError(
        f"{source.name}: has {plural(len(present), 'channel')} where {len(channels):,} are needed "
        f"({listed(channels)}); without names they are matched by position, so give exactly those"
    )


def _choose_tags(
    layout: TableLayout, source: Source, options: ReadOptions, channels: Sequence[str] | None
) -> None:
    assert layout.long is not None
    tags = list(layout.long.tags)
    needed = [] if channels else [(name, "--ignore") for name in options.ignore]
    needed += [(options.running, "--running")] if options.running else []
    needed += [] if channels else [(name, "--columns") for name in options.columns]
    needed += [] if channels else [(name, "--inputs") for name in options.inputs]
    for name, flag in needed:
        may_be_column = flag in ("--ignore", "--running") and find_name(name, source.columns) is not None
        if find_name(name, tags) is None and not may_be_column:
            choices = suggestion(name, tags) + f"the tags are {listed(tags)}"
            raise TsadError(f"{source.name}: no tag or column {name!r} for {flag}; {choices}")
    inputs = _found(options.inputs, tags).values()
    running = find_name(options.running, tags) if options.running and layout.running is None else None
    if channels or options.columns:
        asked = dict.fromkeys([*_found(options.columns, tags).values(), *inputs])
        names = list(channels or [tags[index] for index in asked])
        places = {
            tags[index]: place
            for place, name in enumerate(names)
            if (index := find_name(name, tags)) is not None
        }
        if absent := [name for place, name in enumerate(names) if place not in places.values()]:
            message = f"no readings of {listed(absent)}; the tags are {listed(tags)}"
            if 2 * len(absent) > len(names):
                raise TsadError(f"{source.name}: {message}. Check that this is the right file")
            options.notes.report(source.name, "absent tags", message)
    else:
        ignored = _found(options.ignore, tags).values()
        for index, tag in enumerate(tags):
            if index in ignored:
                layout.left_out[tag] = "ignored"
            elif index in (running, *inputs):
                continue
            elif names_label(tag) and tag not in layout.long.continuous:
                layout.left_out[tag] = LABELS
            elif not layout.long.tags[tag]:
                layout.left_out[tag] = "no numbers"
        unused = set() if layout.condition else {running} - set(inputs)
        names = [tag for index, tag in enumerate(tags) if tag not in layout.left_out and index not in unused]
        places = {tag: place for place, tag in enumerate(names)}
        _check_spellings(names, source)
    layout.channels = dict.fromkeys(names, layout.long.value)
    if running is not None and layout.condition and isinstance(layout.condition.limit, str):
        raise TsadError(f"{source.name}: --running can compare the tag {tags[running]!r} only with a number")
    running_tag = None if running is None else tags[running]
    layout.long = replace(layout.long, places=places, running=running_tag, condition=layout.condition)
    layout.styles[layout.long.value] = layout.long.style


def _check_spellings(tags: Sequence[str], source: Source) -> None:
    """Tags that differ only in case, width or a full stop are likely one, typed in two ways."""
    first: dict[str, str] = {}
    for tag in tags:
        if (other := first.setdefault(normalize("NFKC", tag).casefold().rstrip(". "), tag)) != tag:
            raise TsadError(
                f"{source.name}: the tags {listed([other, tag])} may be one; spell them alike, "
                "or if they are two, name all channels with --columns"
            )


def _wanted(layout: TableLayout, source: Source, sample: Block) -> Wanted:
    """The columns to read, with a type for those that were tidy in the sample."""
    numeric = {*layout.channels.values(), layout.label, layout.running} - {None}
    marks = [layout.styles[index].decimal for index in layout.channels.values()]
    source.decimal = max(".,", key=marks.count)
    wanted: dict[int, pa.DataType | None] = {}
    for index, cells in sample.items():
        style = layout.styles[index]
        if index in numeric:
            is_tidy = (
                is_text(cells) and style.decimal == source.decimal and style.read_clean(cells) is not None
            )
            wanted[index] = pa.float64() if is_tidy else None
        elif index in layout.series or (layout.long is not None and index in layout.long.keys):
            wanted[index] = None
    wanted |= dict.fromkeys(mark.column for mark in layout.validity.values())
    if (clock := layout.clock) is not None:
        wanted |= dict.fromkeys(clock.columns)
        cells = sample[clock.columns[0]]
        if (
            clock.kind == "dates"
            and is_text(cells)
            and (iso := from_iso(cells, clock.zone is not None)) is not None
        ):
            wanted[clock.columns[0]] = iso.type
    return wanted
