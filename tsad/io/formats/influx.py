"""InfluxDB's CSV: several tables one below another, each under a header that has only its own tags."""

import csv
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv as arrow_csv

from tsad.io.damage import refusing_damage
from tsad.io.notes import Tally
from tsad.io.source import Block, Source, Wanted, simplified
from tsad.io.text.text_file import TextFile

_HEADER = re.compile(rb"^(,(?:result,table,[^\r\n]*|error,reference))\r?\n", re.MULTILINE)
_ANNOTATION = re.compile(rb"^#(?:group|datatype|default),.*\n", re.MULTILINE)
_OF_THE_QUERY = ("", "result", "table", "_start", "_stop")


def is_flux_answer(start: str) -> bool:
    return _HEADER.match(_ANNOTATION.sub(b"", start.encode()).lstrip()) is not None


class InfluxSource(Source):
    """The tables as one, with every column that any of them has."""

    def __init__(self, file: TextFile) -> None:
        self.name, self._file, self.dialect = str(file.path), file, file.describe("InfluxDB CSV")
        found = {name: None for names, _ in self._tables() for name in names}
        self._stored = [name for name in found if name not in _OF_THE_QUERY]
        self.set_columns(self._stored, len(self._stored))

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        chosen = [self._stored[index] for index in wanted]
        as_text = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(chosen, pa.string()),
            include_columns=chosen,
            include_missing_columns=True,
            null_values=[""],
            strings_can_be_null=True,
        )
        for names, lines in self._tables():
            named = arrow_csv.ReadOptions(column_names=names)
            with refusing_damage(self.name):
                table = arrow_csv.read_csv(pa.BufferReader(lines), named, convert_options=as_text)
            yield dict(zip(wanted, map(simplified, table.columns), strict=True))

    def _tables(self) -> Iterator[tuple[list[str], bytes]]:
        """The names of some columns, and lines that have them."""
        names: list[str] = []
        for piece in self._file.pieces(2 << 20):
            parts = _HEADER.split(_ANNOTATION.sub(b"", piece))
            for header, lines in zip([b"", *parts[1::2]], parts[::2], strict=True):
                names = next(csv.reader([header.decode()])) or names
                if names[1:] == ["error", "reference"]:
                    raise self.refusal("the query broke off with an error; repeat it")
                if lines.strip():
                    yield names, lines
