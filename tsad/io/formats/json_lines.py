"""JSON Lines: one object a row. Nested objects and short lists give columns: `motor.current`, `axes.0`."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from tsad.errors import TsadError
from tsad.io.notes import Tally, listed, quoted
from tsad.io.source import Block, Source, SourceOptions, Wanted, from_objects
from tsad.io.text.streams import TextFile, decoded

_KEY_SEARCH_LINES = 10_000
_LONGEST_LIST = 64


class JsonLinesSource(Source):
    """The columns are the keys of the first lines; a later key is pointed out."""

    def __init__(self, file: TextFile, options: SourceOptions) -> None:
        self.name, self._file, self._notes = str(file.path), file, options.notes
        self.dialect = file.describe("JSON Lines")
        head, self._is_whole = file.head(_KEY_SEARCH_LINES)
        self._head = self._records(head, Tally())
        self._keys = list({key: None for record in self._head for key in record})
        self.set_columns(self._keys, len(self._keys))
        self.estimated_rows = len(self._head) if self._is_whole else None

    def sample(self) -> tuple[Block, bool]:
        head, self._head = self._head, []
        return self._block(head, range(len(self._keys))), self._is_whole

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        for piece in self._file.pieces(2 << 20):
            records = self._records(piece, tally)
            if late := set().union(*records).difference(self._keys):
                message = (
                    f"left out {listed(sorted(late))}, absent from the first {_KEY_SEARCH_LINES:,} lines"
                )
                self._notes.report(self.name, "late keys", message)
            yield self._block(records, list(wanted))

    def _block(self, records: list[dict[str, Any]], columns: Sequence[int]) -> Block:
        return {index: from_objects([each.get(self._keys[index]) for each in records]) for index in columns}

    def _records(self, piece: bytes, tally: Tally) -> list[dict[str, Any]]:
        records, broken = [], []
        for line in (line.strip(b" \t,[]") for line in piece.splitlines()):  # or an array, an object a line
            if not line or line.startswith((b"//", b"#", b"```")):
                continue
            try:
                records.append(_flat(_loaded(decoded(line))))
            except (ValueError, RecursionError, AttributeError):
                broken.append(decoded(line))
        if len(broken) > max(1, len(records) / 10) or (broken and not records and len(piece) > 1000):
            raise TsadError(
                f"{self.name}: the line {quoted(broken[0])} is not a JSON object; "
                "write one object on each line (JSON Lines), or export the table as CSV"
            )
        if broken:
            tally.add("broken", len(broken), quoted(broken[0]))
        return records


def _loaded(line: str) -> Any:
    """Loggers that write a comma after each field leave one after the last."""
    try:
        return json.loads(line)
    except ValueError:
        return json.loads(re.sub(r",\s*\}$", "}", line))


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in record.items():
        name = prefix + (key if key.isascii() else key.encode(errors="replace").decode())
        if isinstance(value, list) and len(value) <= _LONGEST_LIST:
            value = {str(index): item for index, item in enumerate(value)}
        if isinstance(value, dict):
            flat.update(_flat(value, name + "."))
        else:
            flat[name] = value
    return flat
