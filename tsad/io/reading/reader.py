"""Reading one source's rows as numbers, in the source's own order."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.options import ReadOptions
from tsad.io.output import unescape
from tsad.io.reading.cadence import Cadence
from tsad.io.reading.clock import Clock, is_missing
from tsad.io.reading.formats import open_source
from tsad.io.reading.layout import find_layout
from tsad.io.reading.long_tables import NO_TAG
from tsad.io.reading.notes import Tally, quoted
from tsad.io.reading.numbers import NumberStyle, is_number, is_quantity
from tsad.io.reading.paired_columns import stacked
from tsad.io.reading.rows import SOURCE_SHIFT, Rows, Spool, groups
from tsad.io.reading.sentinels import Sentinels
from tsad.io.reading.source import Block, is_text
from tsad.io.reading.words import LABELS, MISSING, RUNNING, SUMMARIES, plain
from tsad.io.states import is_state, state_code

_FOOTER_ROWS = 10
_STATES_NAMED = 50


@dataclass
class Progress:
    """What one pass carries from block to block."""

    tally: Tally
    rows: int = 0
    last_time: Any = None


class Reader:
    """One file or frame, with its layout."""

    def __init__(
        self, item: Any, options: ReadOptions, channels: Sequence[str] | None, name: str | None
    ) -> None:
        self.path = Path(item) if isinstance(item, str | os.PathLike) else None
        self.source = source = open_source(item, options, name)
        sample, is_whole = source.sample()
        if not sample or not len(sample[0]):
            raise TsadError(
                f"{source.name}: has no rows of data; check the export, or --header and --delimiter"
            )
        if source.is_document and options.time is None and (long := stacked(source, sample)):
            self.source = source = long
            sample, is_whole = long.sample()
        self.layout = layout = find_layout(source, sample, is_whole, options, channels)
        self.folder: str | None = None
        if options.series is not None and layout.series is None:
            if self.path is None:
                raise TsadError(
                    f"{source.name}: --series folder needs files; name the column of assets instead"
                )
            self.folder = Path(os.path.abspath(self.path)).parent.name  # noqa: PTH100 (links stay links)
        self._columns = [layout.long.value] if layout.long else list(layout.channels.values())
        self._inputs = [] if layout.long else [list(layout.channels).index(name) for name in layout.inputs]
        self._sentinels = Sentinels(options.missing)
        self.cadence = self._cadence(sample)
        if self.cadence.steps < 20 and not is_whole and layout.clock is not None:
            self.cadence = self._cadence(next(source.blocks(layout.wanted, Tally())))

    def rows(self, number: int, tally: Tally) -> Iterator[Rows]:
        """All rows, a series and a tag at a time, and oldest first if the file has the newest first."""
        parts = self._in_file_order(number, tally)
        if not self.cadence.newest_first:
            yield from parts
            return
        with closing(Spool()) as spool:
            for receipt in reversed([spool.put(rows[::-1]) for rows in parts]):
                yield spool.get(receipt)

    def _in_file_order(self, number: int, tally: Tally) -> Iterator[Rows]:
        progress = Progress(tally, self.source.first_row)
        blocks = (
            block for block in self.source.blocks(self.layout.wanted, tally) if len(block[self._columns[0]])
        )
        for block, following in pairwise(chain(blocks, [None])):
            assert block is not None
            yield from self.rows_of(block, progress, number, is_last=following is None)

    def rows_of(
        self, block: Block, progress: Progress, number: int = 0, is_last: bool = False
    ) -> Iterator[Rows]:
        """The rows of the next block, in its own order."""
        block, time = self._data_rows(block, is_last, progress)
        count = len(block[self._columns[0]])
        if count:
            rows = Rows(
                self._values(block, progress),
                np.arange(count) + (progress.rows + (number << SOURCE_SHIFT)),
                time,
                label=None if self.layout.label is None else self._labels(block, progress),
                running=self._states(block, self.layout.running, RUNNING, "--running", progress),
                series=self.folder,
                inputs=self._inputs,
            )
            yield from self._split(rows, block)
            progress.rows += count

    def _cadence(self, block: Block) -> Cadence:
        if self.layout.clock is None:
            return Cadence()
        time = self.layout.clock.read(block)
        rows = Rows(time, np.arange(len(time)), time)
        times = [part.times[~is_missing(part.times)] for part in self._split(rows, block)]
        return Cadence.of(times, time[~is_missing(time)], self.layout.clock)

    def _split(self, rows: Rows, block: Block) -> Iterator[Rows]:
        series, long = self.layout.series, self.layout.long
        for name, at in [(rows.series, None)] if series is None else groups(block[series]):
            part = rows if at is None else rows[at].but(series=unescape(name or "") or "(none)")
            if long is None:
                yield part
            else:
                tags = groups(block[long.tag] if at is None else block[long.tag].take(at))
                yield from (part[where].but(tag=unescape(tag) or NO_TAG) for tag, where in tags)

    def _data_rows(self, block: Block, is_last: bool, progress: Progress) -> tuple[Block, np.ndarray | None]:
        """The block without its empty rows, totals and repeated headers; and the time of each row left."""
        clock = self.layout.clock
        if clock is None:
            return _kept(block, ~self._are_remarks(block, progress)), None
        time = clock.read(block, progress.last_time)
        untimed = is_missing(time)
        if untimed.any():
            keep = self._judge_untimed(block, untimed, clock, is_last, progress)
            block, time, untimed = _kept(block, keep), time[keep], untimed[keep]
        if untimed.any():
            progress.tally.add("untimed", untimed.sum(), f"row {progress.rows + untimed.argmax():,}")
            earlier = np.maximum.accumulate(np.where(untimed, -1, np.arange(len(time))))
            before = time[untimed.argmin()] if progress.last_time is None else progress.last_time
            time = np.where(earlier < 0, before, time[earlier])
            if is_missing(time[:1])[0]:
                raise TsadError(
                    f"{self.source.name}: the first rows have no time; check --time, or pass --time none"
                )
        if len(time):
            progress.last_time = time[-1]
        return block, time

    def _judge_untimed(
        self, block: Block, untimed: np.ndarray, clock: Clock, is_last: bool, progress: Progress
    ) -> np.ndarray:
        """Which rows to keep. A row with readings stays, unless it is a total or stands below the table."""
        at = np.flatnonzero(untimed)
        has_numbers = np.zeros(len(at), bool)
        for index in self._columns:
            has_numbers |= np.isfinite(self.layout.styles[index].read(block[index].take(at))[0])
        texts = [plain(text or "") for text in block[clock.columns[0]].take(at).cast(pa.string()).to_pylist()]
        self._check_repeated_headers(block, at[~has_numbers], progress)
        written = np.array([text not in MISSING for text in texts])
        garbled = np.array([any(map(str.isdigit, text)) for text in texts]) & has_numbers
        below = (np.arange(len(at)) - len(at) == at - len(untimed)) & (at >= len(untimed) - _FOOTER_ROWS)
        below &= is_last and self.source.is_document
        self._check_garbled(block, at[garbled & ~below], clock, progress)
        stays = (
            has_numbers & (garbled | ~written) & ~below if self.source.is_document else np.ones(len(at), bool)
        )
        if (skipped := (written | has_numbers) & ~stays).any():
            example = texts[skipped.argmax()] or "a last row with no time"
            progress.tally.add("skipped", skipped.sum(), quoted(example))
        keep = ~untimed
        keep[at[stays]] = True
        return keep

    def _check_repeated_headers(self, block: Block, at: np.ndarray, progress: Progress) -> None:
        """Exports that were pasted together may each have their own order of columns."""
        if not (len(at) and self.source.is_document and self.source.named):
            return
        names = [plain(name) for name in self.source.columns]
        for index, column in block.items():
            cells = column.take(at)
            for cell in cells.drop_null().unique().to_pylist() if is_text(cells) else ():
                if plain(cell) != names[index] and plain(cell) in names:
                    row = int(at[cells.index(cell).as_py()])
                    if 2 * sum(plain(str(each[row])) in names for each in block.values()) > len(block):
                        raise TsadError(
                            f"{self.source.name}: a second header puts "
                            f"{self._cite(block, index, row, progress)}; split the file there"
                        )

    def _check_garbled(self, block: Block, at: np.ndarray, clock: Clock, progress: Progress) -> None:
        """A few broken times are borne with; a change of format is not."""
        if not len(at):
            return
        cells = {index: block[index].take(at) for index in clock.columns}
        swapped = replace(clock, order="dmy" if clock.order == "mdy" else "mdy")
        text = quoted(" ".join(str(column[0]) for column in cells.values()))
        problem = f"{self.source.name}: cannot read the time {text} in row {progress.rows + at[0]:,}"
        if clock.kind == "dates" and not is_missing(swapped.read(cells)).all():
            raise TsadError(
                f"{problem} as {clock.order or 'dmy'}; check --date-order, and that no rows differ in it"
            )
        if len(at) > max(3, len(block[clock.columns[0]]) / 50):
            raise TsadError(f"{problem}, nor many others; give their pattern with --time-format")

    def _are_remarks(self, block: Block, progress: Progress) -> np.ndarray:
        """Without a clock, a row is known as a total or a repeated header by its first channel."""
        index = min(self._columns)
        remarks = np.zeros(len(block[index]), bool)
        if self.source.is_document and is_text(block[index]):
            unknown = self.layout.styles[index].read(block[index])[1]
            self._check_repeated_headers(block, unknown, progress)
            for at, text in zip(unknown, block[index].take(unknown).to_pylist(), strict=True):
                if plain(text).rstrip(":") in SUMMARIES or plain(text) == plain(self.source.columns[index]):
                    remarks[at] = True
                    progress.tally.add("skipped", 1, quoted(text))
        return remarks

    def _values(self, block: Block, progress: Progress) -> np.ndarray:
        columns = []
        for index in self._columns:
            numbers, unknown = self.layout.styles[index].read(block[index])
            for name, at in self._input_rows(block, index):
                numbers, unknown = _with_states(name, block[index], at, numbers, unknown, progress.tally)
            if len(unknown):
                progress.tally.add("unreadable", len(unknown), self._cite(block, index, unknown[0], progress))
            columns.append(self._sentinels.removed(numbers, progress.tally))
        values = np.empty((len(columns[0]), len(columns)))
        strip = max(256, 32_768 // len(columns))  # turned while in the cache, which is several times faster
        for start in range(0, len(values), strip):
            values[start : start + strip] = np.array([column[start : start + strip] for column in columns]).T
        return values

    def _input_rows(self, block: Block, index: int) -> Iterator[tuple[str, np.ndarray]]:
        """Each input that a column of text holds, and the rows that are its own."""
        layout, long = self.layout, self.layout.long
        if not (layout.inputs and is_text(block[index])):
            return
        if long is None:
            every_row = np.arange(len(block[index]))
            yield from ((name, every_row) for name in layout.inputs if layout.channels[name] == index)
        else:
            tags = ((unescape(tag), at) for tag, at in groups(block[long.tag]))
            yield from (
                (list(layout.channels)[long.places[tag]], at) for tag, at in tags if tag in long.inputs
            )

    def _labels(self, block: Block, progress: Progress) -> np.ndarray:
        numbers = self._states(block, self.layout.label, LABELS, "--label", progress)
        assert numbers is not None
        assert self.layout.label is not None
        if (negative := numbers < 0).any():
            cell = self._cite(block, self.layout.label, negative.argmax(), progress)
            raise TsadError(
                f"{self.source.name}: the label {cell} could mean normal or anomalous; "
                "use 0 and 1, or name it with --missing to count it as normal"
            )
        return numbers > 0

    def _states(
        self, block: Block, index: int | None, words: dict[str, float], flag: str, progress: Progress
    ) -> np.ndarray | None:
        if index is None:
            return None
        style = self.layout.styles[index]
        numbers, unknown = NumberStyle(style.decimal, words={**words, **style.words}).read(block[index])
        if len(unknown):
            known = "0/1, true/false or " + ("normal/anomaly" if words is LABELS else "on/off")
            cell = self._cite(block, index, unknown[0], progress)
            raise TsadError(f"{self.source.name}: {flag} cannot use {cell}; the column must hold {known}")
        return self._sentinels.removed(numbers, Tally())

    def _cite(self, block: Block, index: int, at: Any, progress: Progress) -> str:
        cell = block[index].slice(at, 1).cast(pa.string())[0]
        return f"{quoted(cell)} in column {quoted(self.source.columns[index])}, row {progress.rows + at:,}"


def _with_states(
    name: str, cells: pa.Array, at: np.ndarray, numbers: np.ndarray, unknown: np.ndarray, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers and unknown cells, once the text in the rows `at` is read as an input's states."""
    is_own = np.isin(unknown, at)
    coded = cells.take(unknown[is_own]).dictionary_encode()
    codes = np.array([state_code(text) for text in coded.dictionary.to_pylist()])
    numbers = numbers.copy()
    numbers[unknown[is_own]] = codes[coded.indices.to_numpy()]
    worded = at[is_state(numbers[at]) | np.isin(numbers[at], (0, 1))]
    for text in cells.take(worded).unique()[:_STATES_NAMED].to_pylist():
        if not (is_number(text) or is_quantity(text)) and len(tally.states.get(name, ())) < _STATES_NAMED:
            tally.states.setdefault(name, {}).setdefault(plain(text), text.strip())
    return numbers, unknown[~is_own]


def _kept(block: Block, keep: np.ndarray) -> Block:
    return block if keep.all() else {index: cells.filter(keep) for index, cells in block.items()}
