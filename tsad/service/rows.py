"""A request's rows. A sender can mend a row and try again, so what a file may get away with is refused.

Rows are counted from 0, as in every message.
"""

import csv
import io
import json
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import pandas as pd

from tsad.errors import TsadError
from tsad.io.formats.columnar import FrameSource
from tsad.io.formats.json_lines import flattened
from tsad.io.notes import listed, quoted
from tsad.io.options import ReadOptions
from tsad.io.repairs import ACTIONS, Repair
from tsad.io.rows import BLANK_SERIES
from tsad.io.source import check_width
from tsad.io.tables.reader import Reader
from tsad.io.text.words import distinct_names, find_name, names_time
from tsad.io.time.cadence import FEW_STEPS
from tsad.io.time.clock import is_missing
from tsad.model.fitted import FittedModel
from tsad.model.pipeline import refusal_of
from tsad.stream.feed import Batch, Feed

MAX_BODY_BYTES = 16 << 20
MAX_CELLS = 2_000_000
MAX_SERIES = 10_000
MAX_NAME_LENGTH = 200

Record: TypeAlias = dict[str, Any]

_NAME = "the request"


def records_of(body: bytes, options: ReadOptions) -> list[Record]:
    """From a JSON list, JSON Lines, or CSV with a header."""
    try:
        text = body.decode(options.encoding or "utf-8").removeprefix("\ufeff").lstrip()
    except UnicodeError:
        raise TsadError(f"{_NAME} is not in {options.encoding or 'UTF-8'}; send it so") from None
    if not text.startswith(("[", "{")):
        return _from_csv(text, options.delimiter)
    try:
        rows = _from_json(text)
        for at, row in enumerate(rows):
            if not isinstance(row, dict):
                raise TsadError(f"row {at} is no JSON object; give each field a name")
        return [flattened(row) for row in rows]
    except RecursionError:
        raise TsadError(f"{_NAME} is nested too deeply; send flat rows") from None


def batch_of(records: list[Record], feed: Feed, fitted: FittedModel, known: Collection[str]) -> Batch:
    """The rows that were not sent before. `known` are the series so far."""
    _check_fields(records, fitted.channels)
    reader = _reader_of(records, feed)
    _check_cells(records, reader)
    batch = feed.read(reader, reader.source.blocks(reader.layout.wanted, feed.tally), is_request=True)
    _check_series(batch, fitted, known, batch.progress.rows - len(records))
    return batch


def check_repairs(records: list[Record], known: Collection[str]) -> None:
    """A slip in a name would pass unnoticed, or make a repair hold for every series."""
    for at, record in enumerate(records):
        if strange := record.keys() - set(Repair._fields):
            raise _bad(at, min(strange), f"a repair has only the fields {listed(Repair._fields)}")
        if "action" not in record:
            raise _bad(at, "action", f"it is not there; add one of {listed(ACTIONS)}")
        if (series := record.get("series")) not in (None, "") and str(series) not in known:
            raise _bad(at, "series", f"no rows of {quoted(series)} have come; check the name")


def _check_fields(records: list[Record], channels: Sequence[str]) -> None:
    """Those of the first row are the table's."""
    check_width(_NAME, len(records[0]))
    if len(records) * max(1, len(records[0])) > MAX_CELLS:
        raise TsadError(f"{_NAME} has more than {MAX_CELLS:,} values; send its rows in parts")
    fields = distinct_names(records[0])
    for channel in channels:
        if not channel.isdigit() and find_name(channel, fields) is None:
            raise _absent(0, channel)


def _reader_of(records: list[Record], feed: Feed) -> Reader:
    def understood(rows: list[Record], name: str) -> Reader:
        return feed.understand(FrameSource(pd.DataFrame(rows, columns=list(records[0]), dtype=object), name))

    try:
        return understood(records, _NAME)
    except TsadError:
        for at, record in enumerate(records[:FEW_STEPS]):  # one may be to blame
            understood([record], f"row {at}")
        raise


def _check_cells(records: list[Record], reader: Reader) -> None:
    """Refuse a row that lacks a field, or whose time or reading cannot be read."""
    layout, fields, first = reader.layout, list(records[0]), 0
    if layout.clock is None or layout.clock.kind == "daytime":
        field = next(filter(names_time, fields), "time")
        raise _untimed(0, field, records[0].get(field))
    keys = (*layout.clock.columns, *layout.series, *layout.channels.values())
    needed = {fields[index] for index in keys}
    for at, record in enumerate(records):
        if not record.keys() >= needed:
            raise _absent(at, min(needed - record.keys()))
    for block in reader.source.scan(*layout.wanted):
        if (untimed := is_missing(layout.clock.read(block))).any():
            at, field = first + int(untimed.argmax()), fields[layout.clock.columns[0]]
            raise _untimed(at, field, records[at][field])
        for channel, index in layout.channels.items():
            if channel not in layout.inputs and len(unread := layout.styles[index].read(block[index])[1]):
                at, field = first + int(unread[0]), fields[index]
                raise _bad(at, field, f"{quoted(records[at][field])} is no number; send null for no reading")
        first += len(untimed)


def _check_series(batch: Batch, fitted: FittedModel, known: Collection[str], first_row: int) -> None:
    """Refuse a row whose series is blank, strange to the model, or one too many."""
    new: set[str] = set()
    field = ",".join(batch.reader.source.columns[index] for index in batch.reader.layout.series)
    for rows in batch.parts:
        if (series := rows.series) is None or series in known or series in new:
            continue
        new.add(series)
        at = int(rows.place[0]) - first_row
        if series == BLANK_SERIES or len(series) > MAX_NAME_LENGTH:
            raise _bad(at, field, f"a series needs a name of 1 to {MAX_NAME_LENGTH} characters")
        if refusal := refusal_of(series, fitted):
            raise _bad(at, field, refusal.args[0])
        if len(known) + len(new) > MAX_SERIES:
            raise _bad(at, field, f"a service takes at most {MAX_SERIES:,} series; start a second one")


def _from_json(text: str) -> list[Any]:
    """One value, or one on each line."""
    try:
        value = json.loads(text)
    except ValueError as error:
        if text.startswith("["):
            raise TsadError(f"{_NAME} is not valid JSON ({error}); send a list of objects") from None
    else:
        return value if isinstance(value, list) else [value]
    rows = []
    for line in filter(str.strip, text.split("\n")):
        try:
            rows.append(json.loads(line))
        except ValueError:
            raise TsadError(
                f"row {len(rows)}, {quoted(line)}, is not JSON; write one object a line"
            ) from None
    return rows


def _from_csv(text: str, delimiter: str | None) -> list[Record]:
    delimiter = delimiter or max(",;\t", key=text.partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    records: list[Record] = []
    try:
        fields = distinct_names(next(lines, []))
        for cells in filter(None, lines):
            if len(cells) != len(fields):
                field = fields[min(len(cells), len(fields) - 1)]
                raise _bad(
                    len(records), field, f"the row has {len(cells)} fields, and the header {len(fields)}"
                )
            records.append({field: cell or None for field, cell in zip(fields, cells, strict=True)})
    except csv.Error as error:
        raise TsadError(f"row {len(records)} is not valid CSV ({error}); check its quotes") from None
    if text and not records:
        raise TsadError(f"{_NAME} has only one line; send JSON, or CSV with a header above the rows")
    return records


def _bad(row: int, field: str, problem: str) -> TsadError:
    return TsadError(f"row {row}, field {quoted(field)}: {problem}")


def _absent(row: int, field: str) -> TsadError:
    return _bad(row, field, "it is not there; add it, with null if there is no reading")


def _untimed(row: int, field: str, cell: Any) -> TsadError:
    problem = "there is no time" if cell is None else f"{quoted(cell)} cannot be read as a date and time"
    return _bad(row, field, f"{problem}; send one such as 2024-03-01T12:00:00Z, by which a repeat is known")
