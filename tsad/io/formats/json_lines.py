"""JSON Lines: one object a row. Nested objects and short lists give columns: `motor.current`, `axes.0`."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from tsad.errors import TsadError
from tsad.io.notes import FEW_LOST_ROWS, Tally, quoted
from tsad.io.source import Block, Source, SourceOptions, Wanted, check_width, from_objects
from tsad.io.text.text_file import TextFile

_HEAD_LINES, _PIECE_BYTES = 10_000, 2 << 20
_KEY = re.compile(rb'"([^"]*)"\s*:')
_LONGEST_LIST = 64


class JsonLinesSource(Source):
    """The columns are the keys of all lines."""

    def __init__(self, file: TextFile, options: SourceOptions) -> None:
        self.name, self._file = str(file.path), file
        self.dialect = file.describe("JSON Lines")
        head, self._is_whole = file.head(_HEAD_LINES)
        self._head = self._records(head, Tally())
        records = self._head if self._is_whole else chain(self._head, self._with_new_keys(head))
        self._keys = list({key: None for record in records for key in record})
        self.set_columns(self._keys, len(self._keys))
        self.estimated_rows = len(self._head) if self._is_whole else None

    def sample(self) -> tuple[Block, bool]:
        head, self._head = self._head, []
        return self._block(head, range(len(self._keys))), self._is_whole

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        for piece in self._file.pieces(_PIECE_BYTES):
            records = self._records(piece, tally)
            if tally.broken > FEW_LOST_ROWS:
                raise self._not_json(tally.examples["broken"])
            yield self._block(records, list(wanted))

    def _with_new_keys(self, head: bytes) -> Iterator[dict[str, Any]]:
        """The records of those pieces that hold a new key. A search for keys is far faster than parsing."""
        seen = set(_KEY.findall(head))
        for piece in self._file.pieces(_PIECE_BYTES):
            if not seen.issuperset(keys := _KEY.findall(piece)):
                seen.update(keys)
                check_width(self.name, len(seen))
                yield from self._records(piece, Tally())

    def _not_json(self, line: str) -> TsadError:
        return self.refusal(
            f"the line {line} is not a JSON object; "
            "write one object on each line (JSON Lines), or export the table as CSV"
        )

    def _block(self, records: list[dict[str, Any]], columns: Sequence[int]) -> Block:
        return {index: from_objects([each.get(self._keys[index]) for each in records]) for index in columns}

    def _records(self, piece: bytes, tally: Tally) -> list[dict[str, Any]]:
        records, broken = [], []
        for line in (line.strip(b" \t,[]") for line in piece.splitlines()):  # or an array, an object a line
            if not line or line.startswith((b"//", b"#", b"```")):
                continue
            try:
                records.append(flattened(_loaded(line.decode())))
            except (ValueError, RecursionError, AttributeError):
                broken.append(line.decode())
        if broken:
            self._count_broken(broken, len(records), len(piece), tally)
        return records

    def _count_broken(self, broken: list[str], records: int, size: int, tally: Tally) -> None:
        if len(broken) > max(1, records / 10) or (not records and size > 1000):
            raise self._not_json(quoted(broken[0]))
        tally.add("broken", len(broken), quoted(broken[0]))


def starts_like_json(head: bytes) -> bool:
    return bool(re.match(rb'(?:(?://|#|```)[^\r\n]*+\s*+)*+\s*(?:\{\s*["}]|\[\s*\{)', head))


def _loaded(line: str) -> Any:
    """Loggers that write a comma after each field leave one after the last."""
    try:
        return json.loads(line)
    except ValueError:
        return json.loads(re.sub(r",\s*\}$", "}", line))


def flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in record.items():
        name = prefix + (key if key.isascii() else key.encode(errors="replace").decode())
        if isinstance(value, list) and len(value) <= _LONGEST_LIST:
            value = {str(index): item for index, item in enumerate(value)}
        if isinstance(value, dict):
            flat.update(flattened(value, name + "."))
        else:
            flat[name] = value
    return flat
