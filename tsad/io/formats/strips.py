"""Joining strips of a wide table's columns, which are read one after another, through a temporary file."""

import tempfile
from collections import deque
from collections.abc import Iterable, Iterator

import pyarrow as pa

from tsad.errors import writing

_IN_MEMORY = 8 << 20


def side_by_side(strips: Iterable[Iterable[pa.RecordBatch]]) -> Iterator[pa.RecordBatch]:
    """Batches of all the strips' columns. Each strip has the same rows, which it may cut in its own way."""

    def put(batch: pa.RecordBatch) -> tuple[int, int]:
        with pa.ipc.new_stream(packed := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        with writing(tempfile.gettempdir()):
            return file.tell(), file.write(packed.getvalue())

    def taken(entries: deque[tuple[int, int]]) -> pa.RecordBatch:
        if not entries:
            raise pa.ArrowInvalid("its columns differ in length")
        start, size = entries.popleft()
        file.seek(start)
        return pa.ipc.open_stream(file.read(size)).read_next_batch()

    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
        waiting = [deque(map(put, strip)) for strip in strips]
        heads = [pa.record_batch([])] * len(waiting)
        while any(waiting) or any(map(len, heads)):
            heads = [head if len(head) else taken(rest) for head, rest in zip(heads, waiting, strict=True)]
            rows, names = min(map(len, heads)), [name for head in heads for name in head.schema.names]
            yield pa.record_batch([column for head in heads for column in head[:rows].columns], names)
            heads = [head[rows:] for head in heads]
