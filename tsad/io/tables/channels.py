"""Which columns of a wide table are its channels: those of a model, those asked for, or all measurements."""

from collections.abc import Sequence

from tsad.io.notes import listed, plural, quoted
from tsad.io.sample import Column, Sample
from tsad.io.tables.measurements import EMPTY, classify
from tsad.io.text.words import find_name, find_names
from tsad.io.time.clock import Clock

NOT_ASKED_FOR = "not asked for"


def choose_columns(
    sample: Sample, clock: Clock | None, free: Sequence[Column], channels: Sequence[str] | None
) -> tuple[dict[str, int], dict[str, str]]:
    """Each channel's column, and why each other of the `free` ones is left out."""
    source, options = sample.source, sample.options
    reasons: dict[Column, str | None] = dict.fromkeys(free, NOT_ASKED_FOR)
    if channels and source.named and not (_is_numbering(channels) and "0" not in source.columns):
        chosen = _match_by_name(sample, channels)
    else:
        inputs = [] if channels else columns_named(sample, options.inputs, "--inputs")
        if options.columns:
            columns = columns_named(sample, options.columns, "--columns") + inputs
            columns = [column for column in columns if clock is None or column.index not in clock.columns]
        else:
            reasons = classify(sample, [column for column in free if column not in inputs], clock)
            columns = [each for each in sample.columns if each in inputs or reasons.get(each, EMPTY) is None]
        chosen = {column.name: column.index for column in columns}
        if channels:
            chosen = _match_by_position(sample, channels, columns, {} if options.columns else reasons)
    used = set(chosen.values())
    return chosen, {column.name: why for column, why in reasons.items() if why and column.index not in used}


def columns_named(sample: Sample, names: Sequence[str], flag: str) -> list[Column]:
    found = find_names(names, sample.source.columns)
    indices = (found[name] if name in found else sample.source.find(name, flag) for name in names)
    return [sample.columns[index] for index in indices]


def _is_numbering(channels: Sequence[str]) -> bool:
    """True if a model knows its channels only by position."""
    return list(channels) == [str(number) for number in range(len(channels))]


def _match_by_name(sample: Sample, channels: Sequence[str]) -> dict[str, int]:
    source = sample.source
    found = {name: index for name in channels if (index := find_name(name, source.columns)) is not None}
    if absent := [name for name in channels if name not in found]:
        raise source.refusal(
            f"no column for the channel{'s' * (len(absent) > 1)} {listed(absent)}; "
            f"it has {listed(source.columns)}. Rename or add the column; it may be left blank"
        )
    for name, index in found.items():
        if sample.columns[index].time_kind == "dates":
            raise source.refusal(f"channel {quoted(name)} holds dates; check the header")
    return found


def _match_by_position(
    sample: Sample, channels: Sequence[str], chosen: list[Column], reasons: dict[Column, str | None]
) -> dict[str, int]:
    source, present = sample.source, list(dict.fromkeys(column.index for column in chosen))
    blank = [column.index for column, why in reasons.items() if why == EMPTY]
    for columns in (present, sorted(present + blank), [column.index for column in reasons]):
        if len(columns) == len(channels):
            return dict(zip(channels, columns, strict=True))
    if set(channels) <= set(source.columns) and not _is_numbering(channels):  # trained with --columns 1,3
        return {name: source.columns.index(name) for name in channels}
    if source.estimated_rows == len(channels) and not source.named:
        raise source.refusal(
            f"has {plural(len(channels), 'row')} of {len(present):,} channels, and so looks transposed; "
            "each row must be one time, so give its transpose"
        )
    raise source.refusal(
        f"has {plural(len(present), 'channel')} where {len(channels):,} are needed ({listed(channels)}); "
        "without names they are matched by position, so give exactly those"
    )
