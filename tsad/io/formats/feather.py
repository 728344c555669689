"""Feather, which is Arrow's own file format."""

import struct
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from tsad.io.damage import check_expansion
from tsad.io.formats.columnar import ArrowFile, opened
from tsad.io.source import Block

_DICTIONARY_BATCH = 2


class FeatherSource(ArrowFile):
    """Read one record batch at a time, which is the least that the format allows."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with opened(path) as file:
            reader = pa.ipc.open_file(file)
            self._describe(reader.schema, "Feather")
            self.estimated_rows = unpacked = 0
            for rows, size in _batch_sizes(file):
                self.estimated_rows += rows
                check_expansion(path, unpacked := unpacked + size)
            check_expansion(path, self.estimated_rows * len(self.columns), "values")

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        with opened(self._path) as file:
            reader = pa.ipc.open_file(file)
            for number in range(reader.num_record_batches):
                batch = reader.get_batch(number)
                batch.validate(full=True)  # the format has no checks of its own, and bad offsets would crash
                for start in range(0, len(batch), rows):
                    yield self._block({index: batch.column(index).slice(start, rows) for index in columns})


def _batch_sizes(file: pa.NativeFile) -> Iterator[tuple[int, int]]:
    """The rows of each batch, and the bytes that it unpacks to. Arrow tells neither without unpacking it.

    The fields are numbered as in the format's File.fbs and Message.fbs.
    """
    length = int.from_bytes(file.read_at(4, file.size() - 10), "little")
    footer = _Table(file.read_at(length, file.size() - 10 - length))
    for start, length, _ in (*footer.structs(2, "<qi4xq"), *footer.structs(3, "<qi4xq")):
        message = _Table(file.read_at(length, start).removeprefix(b"\xff" * 4)[4:])
        is_dictionary = message.number(1, "<B") == _DICTIONARY_BATCH
        batch = message.table(2).table(1) if is_dictionary else message.table(2)
        packed = (at for at, size in batch.structs(2, "<qq") if size) if batch.place(3) else ()
        sizes = (struct.unpack("<q", file.read_at(8, start + length + at))[0] for at in packed)
        yield 0 if is_dictionary else batch.number(0, "<q"), sum(max(0, size) for size in sizes)


class _Table:
    """A table of FlatBuffers, in which Arrow writes its metadata. `pointer` is where its offset stands."""

    def __init__(self, data: bytes, pointer: int = 0) -> None:
        self._data = data
        self._start = pointer + self._at(pointer, "<I")

    def place(self, field: int) -> int:
        """Where a field is, or 0 if it was left out."""
        fields, entry = self._start - self._at(self._start, "<i"), 4 + 2 * field
        offset = self._at(fields + entry, "<H") if entry < self._at(fields, "<H") else 0
        return offset and self._start + offset

    def number(self, field: int, form: str) -> int:
        return self.place(field) and self._at(self.place(field), form)

    def table(self, field: int) -> "_Table":
        return _Table(self._data, self.place(field))

    def structs(self, field: int, form: str) -> Iterator[tuple[int, ...]]:
        start = self.place(field) + self.number(field, "<I")
        size = self._at(start, "<I") * struct.calcsize(form) if start else 0
        return struct.iter_unpack(form, self._data[start + 4 : start + 4 + size])

    def _at(self, place: int, form: str) -> int:
        return struct.unpack_from(form, self._data, place)[0]
