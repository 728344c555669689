"""CSV or JSON Lines that arrive on a pipe, read by the rules that hold for files."""

import os
import queue
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from tsad.errors import TsadError
from tsad.io.formats.delimited import DelimitedSource
from tsad.io.formats.json_lines import JsonLinesSource, starts_like_json
from tsad.io.notes import FEW_LOST_ROWS, Lost, Tally, quoted
from tsad.io.options import ReadOptions
from tsad.io.source import Block, Wanted
from tsad.io.text.dialect import split_line
from tsad.io.text.text_file import TextFile, TextInMemory

_READ_BYTES = 1 << 16
_READS_AHEAD = 64


class Stopped(Exception):
    """The pipe was told to stop, and has given all the whole lines that it had taken in."""


class Pipe(TextFile):
    """Its `pieces` are all that has come so far: one line of a slow feed, or megabytes of a fast one."""

    def __init__(self, file: Any, encoding: str | None) -> None:
        self.path, self.size, self.compression, self.encoding = Path("stdin"), 0, None, encoding
        self._arrived: queue.Queue[bytes | OSError] = queue.Queue(_READS_AHEAD)
        self._stopping = self._ended = False
        threading.Thread(target=self._take_in, args=(file,), daemon=True).start()

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._stopping = True

    def read(self, size: int) -> bytes:
        """Wait for some bytes, then take whatever else is there."""
        data = bytearray()
        while not self._ended and len(data) < size:
            try:
                arrival = self._arrived.get(block=not data, timeout=0.2)
            except queue.Empty:
                if data:
                    break
                if self._stopping:
                    raise Stopped from None
                continue
            if isinstance(arrival, OSError):
                raise TsadError(f"stdin cannot be read ({arrival.strerror}); pipe rows into it")
            data += arrival
            self._ended = not arrival
        if self._ended and self._stopping and not data:  # the writer died of the same signal, maybe in a line
            raise Stopped
        return bytes(data)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        yield self

    def _take_in(self, file: Any) -> None:
        descriptor = None
        with suppress(OSError):
            descriptor = file.fileno()  # a thread that waits in a buffered read would hold up the exit
        try:
            while not self._stopping:
                data = file.read(_READ_BYTES) if descriptor is None else os.read(descriptor, _READ_BYTES)
                self._arrived.put(data)
                if not data:
                    return
        except OSError as error:
            self._arrived.put(error)


class PipedCsv(DelimitedSource):
    """The text so far, which shows how the rest is written."""

    def __init__(self, pipe: Pipe, head: bytes, options: ReadOptions) -> None:
        super().__init__(pipe, head, True, options)
        self.body = head[self._skip :]
        self._sample = super().sample()

    def sample(self) -> tuple[Block, bool]:
        """A file's can be had only once."""
        return self._sample

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        yield self.parse(self.body, wanted, tally)

    def parse(self, lines: bytes, wanted: Wanted, tally: Tally) -> Block:
        block, ragged = self._parse(lines, wanted)
        self._count_dropped(ragged, tally)
        width = len(self.columns)
        overfull = (line for line in ragged.mended if any(split_line(line, self.delimiter)[width:]))
        self.count_lost(((None, line) for line in overfull), tally)  # their readings are left out
        self.count_strays(ragged, tally)
        return block

    def count_lost(self, lines: Iterable[Lost], tally: Tally) -> None:
        _count_lost(self.name, lines, tally)


class PipedJson(JsonLinesSource):
    """The lines so far, whose keys are the columns of the rest."""

    def __init__(self, pipe: Pipe, head: bytes, options: ReadOptions) -> None:
        super().__init__(TextInMemory(pipe.path, head.decode()), options)
        self.body, self._sample = head, super().sample()

    def sample(self) -> tuple[Block, bool]:
        return self._sample

    def blocks(self, wanted: Wanted, tally: Tally) -> Iterator[Block]:
        yield self.parse(self.body, wanted, tally)

    def parse(self, lines: bytes, wanted: Wanted, tally: Tally) -> Block:
        return self._block(self._records(lines, tally), list(wanted))

    def _count_broken(self, broken: list[str], records: int, size: int, tally: Tally) -> None:
        """A piece of a pipe may be a single line, so its share of broken ones says nothing."""
        tally.add("broken", len(broken), quoted(broken[0]))
        _count_lost(self.name, ((None, line) for line in broken), tally)


PipedSource = PipedCsv | PipedJson


def piped_source(pipe: Pipe, head: bytes, options: ReadOptions) -> PipedSource:
    return (PipedJson if starts_like_json(head) else PipedCsv)(pipe, head, options)


def _count_lost(name: str, lines: Iterable[Lost], tally: Tally) -> None:
    tally.lost += islice(lines, FEW_LOST_ROWS + 1)
    if len(tally.lost) > FEW_LOST_ROWS:
        raise TsadError(
            f"{name}: a line ({quoted(tally.lost[0][1])}) and many more do not fit the rows before; "
            "if the feed has changed its form, start the stream again with a header in the new one"
        )
