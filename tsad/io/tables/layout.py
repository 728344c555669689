"""What each column is for: time, channel, label, or nothing."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from tsad.io.condition import Condition
from tsad.io.notes import listed, quoted
from tsad.io.options import ReadOptions
from tsad.io.sample import Column, Sample
from tsad.io.source import Source, Wanted, is_text
from tsad.io.tables.channels import NOT_ASKED_FOR, choose_columns, columns_named
from tsad.io.tables.keys import check_one_asset, cycles_through_states
from tsad.io.tables.long_tables import LongTable, choose_tags, find_long_table
from tsad.io.tables.measurements import LABELS, STATES_AS_TEXT, TEXT, side_notes
from tsad.io.tables.quality import Validity, find_validity
from tsad.io.text.numbers import NumberStyle
from tsad.io.text.words import find_name, find_names, names_time
from tsad.io.time.clock import Clock, from_iso
from tsad.io.time.clock_search import find_clock

_IGNORED = "ignored"
_REMEDIES = {LABELS: "; --label uses it as such, and --columns as a channel"}


@dataclass
class TableLayout:
    """The roles of a source's columns, by position."""

    styles: dict[int, NumberStyle]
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
    is_one_series: bool = False
    """True if the user says so, or a column of states does, however mixed the rows may seem."""
    validity: dict[int, Validity] = field(default_factory=dict)
    """What marks the readings of a column as invalid."""
    left_out: dict[str, str] = field(default_factory=dict)
    likely_states: list[str] = field(default_factory=list)
    """Columns left out as text, which could serve as inputs."""
    wanted: Wanted = field(default_factory=dict)

    @property
    def keys(self) -> tuple[int, ...]:
        """The columns that say which series and tag a row belongs to."""
        return self.series + (self.long.keys if self.long else ())


def find_layout(sample: Sample, channels: Sequence[str] | None) -> TableLayout:
    """Work out a source's layout. `channels` are those that a model needs."""
    source, options = sample.source, sample.options
    layout = _given_roles(sample)
    if layout.condition is not None:
        sample = sample.but(running=layout.condition.name)
    ignored = set(find_names(options.ignore, source.columns).values())
    is_measured = layout.condition is not None and not isinstance(layout.condition.limit, str)
    claimed = {layout.label, *layout.series, None if is_measured else layout.running, *ignored}

    names, by_name = channels or options.columns, source.columns if source.named or not channels else ()
    asked, inputs = find_names(names, by_name), find_names(options.inputs, by_name)
    named = {*asked.values(), *inputs.values()}
    notes = [column for column in side_notes(sample) if column.index not in named]
    free = [column for column in sample.columns if column.index not in claimed and column not in notes]
    layout.clock = clock = _clock(sample, free, named, channels)
    free = [column for column in free if clock is None or column.index not in clock.columns]

    series = [sample.columns[index] for index in layout.series]
    may_be_long = options.tag is not None or not (inputs or (names and len(asked) == len(names)))
    if long := may_be_long and find_long_table(sample, clock, free, series, channels):
        layout.long, tags, left_out = choose_tags(sample, long, layout.condition, channels)
        layout.channels = dict.fromkeys(tags, long.value)
        layout.styles[long.value] = layout.styles[long.value].with_states()
        unused = (column.name for column in free if column.index not in (*long.keys, long.value))
        left_out |= {name: "beside a long table" for name in unused if not name.startswith("Unnamed: ")}
    else:
        _check_names(sample, layout, ignored, channels)
        if options.tag is None:
            check_one_asset(sample, clock, [column for column in free if column.index not in named], series)
        layout.is_one_series |= clock is not None and cycles_through_states(sample, clock)
        layout.channels, left_out = choose_columns(sample, clock, free, channels)

    readings = set(layout.channels.values())
    layout.likely_states = [name for name, why in left_out.items() if why == STATES_AS_TEXT and not channels]
    layout.left_out = {source.columns[index]: _IGNORED for index in sorted(ignored - readings)}
    layout.left_out |= {name: TEXT if why == STATES_AS_TEXT else why for name, why in left_out.items()}
    layout.left_out |= {each.name: "notes at the side" for each in notes if each.index not in readings}
    if not readings:
        reasons = "; ".join(f"{quoted(name)}: {why}" for name, why in list(layout.left_out.items())[:5])
        raise source.refusal(
            f"no column holds measurements ({reasons or 'there is only a time'}); "
            "check --delimiter and --header, or name the channels with --columns"
        )
    for name, *units in options.convert:  # a job may read only some of its model's channels
        if units and find_name(name, options.hints.channels or list(layout.channels)) is None:
            source.find(name, "--convert")
    places = find_names(options.inputs, list(layout.channels)).values()
    layout.inputs = tuple(name for place, name in enumerate(layout.channels) if place in places)
    for index in (layout.channels[name] for name in layout.inputs):  # so that no sample decides what "off" is
        layout.styles[index] = layout.styles[index].with_states()
    spare = [column for column in free if column.index not in readings and column.index not in layout.keys]
    layout.validity = find_validity(spare, [sample.columns[index] for index in readings])
    layout.wanted = _wanted(sample, layout)
    return layout


def note_left_out(layout: TableLayout, source: Source, options: ReadOptions) -> None:
    """Tell the user of each column that was left out without their asking."""
    for reason in dict.fromkeys(layout.left_out.values()):
        if reason not in (_IGNORED, NOT_ASKED_FOR):
            names = listed(name for name, why in layout.left_out.items() if why == reason)
            options.notes.note(source.name, f"left out {names} ({reason}{_REMEDIES.get(reason, '')})")
    if layout.likely_states and not options.inputs and options.notes.suggests_inputs:
        message = (
            f"the text in {listed(layout.likely_states)} looks like operating states, and is not used; "
            "if it explains the other channels, name it with --inputs"
        )
        options.notes.note(source.name, message, logging.WARNING)


def _given_roles(sample: Sample) -> TableLayout:
    """Those of --label, --series and --running. No column names the asset where a folder does."""
    source, options = sample.source, sample.options
    layout = TableLayout({column.index: column.style for column in sample.columns})
    layout.is_one_series = sample.says_none(options.tag)
    if options.label is not None:
        layout.label = source.find(options.label, "--label")
    is_folder = options.series == "folder" or source.partition_value(options.series) is not None
    if options.series is not None and (sample.has(options.series) or not is_folder):
        layout.series = tuple(column.index for column in sample.find(options.series, "--series"))
    if options.running is not None:
        layout.condition = None if sample.has(options.running) else Condition.of(options.running)
        name = layout.condition.name if layout.condition else options.running
        layout.running = find_name(name, source.columns)
    return layout


def _clock(
    sample: Sample, free: list[Column], named: set[int], channels: Sequence[str] | None
) -> Clock | None:
    """A column that is `named` as a channel is no clock, unless it plainly holds times."""
    source, options = sample.source, sample.options

    def may_be_time(column: Column) -> bool:
        is_plain = column.index not in named or column.time_kind or (not channels and names_time(column.name))
        return bool(is_plain) and column.index not in source.key_columns

    clock = find_clock(sample, list(filter(may_be_time, free)))
    if clock is None and options.time_format and options.time is None and not channels:
        raise source.refusal(
            f"no column holds times that fit --time-format {options.time_format!r}; "
            "name the column with --time, or drop --time-format"
        )
    are_all_channels = channels and not source.named and options.time is None and len(channels) == len(free)
    return None if are_all_channels and clock and clock.kind == "parts" else clock


def _check_names(
    sample: Sample, layout: TableLayout, ignored: set[int], channels: Sequence[str] | None
) -> None:
    """In a wide table, options must name columns, and an input can have no other role."""
    if sample.options.running is not None:
        sample.source.find(sample.options.running, "--running")
    if channels:
        return
    columns_named(sample, sample.options.ignore, "--ignore")
    roles = {layout.label: "the label"} | dict.fromkeys(layout.series, "the series")
    roles |= dict.fromkeys(layout.clock.columns if layout.clock else (), "the time")
    roles |= dict.fromkeys(ignored, _IGNORED)
    for column in columns_named(sample, sample.options.inputs, "--inputs"):
        if role := roles.get(column.index):
            raise sample.source.refusal(
                f"column {quoted(column.name)} is {role}, and so can be no input; take it out of --inputs"
            )


def _wanted(sample: Sample, layout: TableLayout) -> Wanted:
    """The columns to read, with a type for those that were tidy in the sample."""
    marks = [layout.styles[index].decimal for index in layout.channels.values()]
    sample.source.decimal = decimal = max(".,", key=marks.count)
    wanted: dict[int, pa.DataType | None] = {}
    numeric = {*layout.channels.values(), layout.label, layout.running}
    for index in sorted(index for index in numeric if index is not None):
        style, cells = layout.styles[index], sample.block[index]
        is_tidy = is_text(cells) and style.decimal == decimal and style.read_clean(cells) is not None
        wanted[index] = pa.float64() if is_tidy else None
    wanted |= dict.fromkeys([*layout.keys, *(mark.column for mark in layout.validity.values())])
    if (clock := layout.clock) is not None:
        wanted |= dict.fromkeys(clock.columns)
        cells = sample.block[clock.columns[0]]
        if clock.kind == "dates" and is_text(cells) and (iso := from_iso(cells, clock.zone is not None)):
            wanted[clock.columns[0]] = iso.type
    return wanted
