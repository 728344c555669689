"""Key columns: those that together say which tag or asset a row belongs to."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.notes import listed
from tsad.io.sample import Column, Sample
from tsad.io.source import MAX_COLUMNS, Block, as_strings
from tsad.io.tables.mixed_rows import comes_round
from tsad.io.text import words
from tsad.io.time.clock import Clock, is_missing
from tsad.io.time.dates import HOUR

_SEARCH_ROWS = 1_000_000

Columns = Sequence[Column]


class Interleaved(TsadError):
    """The rows are of several assets, which nobody has told apart."""

    columns = ""
    """What --series takes to do so."""


def check_one_asset(sample: Sample, clock: Clock | None, columns: Columns, series: Columns) -> None:
    """Refuse a wide table in which some of these columns tell apart rows that `series` leaves mixed."""
    if clock is None:
        named = [each for each in columns if each.phrase in words.ASSETS or words.names_key(each.name)]
        keys = [] if series else [column for column in named if _scan_length(sample, column)][:1]
    else:
        keys = KeySearch(sample, clock, likely_keys(sample, columns), series).further([])
    if keys:
        every = ",".join(column.name for column in (*series, *keys))
        error = Interleaved(
            f"{sample.source.name}: rows of the same period differ in {listed(key.name for key in keys)}, "
            f"and so are of several assets; pass --series {every!r}"
        )
        error.columns = every
        raise error


def cycles_through_states(sample: Sample, clock: Clock) -> bool:
    """Whether a phase or a switch explains why the readings come round, in rows that share no time."""
    if not any(_cycle_length(column) and _is_state(column) for column in sample.columns[:20]):
        return False
    return len(np.unique(time := clock.read(sample.block))) > 0.95 * len(time)


def likely_keys(sample: Sample, columns: Columns) -> list[Column]:
    """Text; whole numbers that are named as a key or stand at the table's edge; and numbers that cycle."""
    edges = {*columns[:3], *columns[-1:]}
    codes = {each for each in columns if (each in edges or words.names_key(each.name)) and each.holds_codes}
    return [column for column in columns if column.holds_names or column in codes or _cycle_length(column)]


def joined_keys(block: Block, keys: Sequence[int]) -> pa.Array:
    """Each row's tag: the texts of its keys, with spaces between."""
    if len(keys) == 1:
        return block[keys[0]]
    return pc.binary_join_element_wise(*(as_strings(block[index]) for index in keys), " ")


class KeySearch:
    """Rates candidate columns by how they divide the rows of each series, which it reads only if need be.

    Less proves a key in a table that `is_long` by its names, since wide ones often have modes and batches.
    """

    def __init__(
        self, sample: Sample, clock: Clock, candidates: Columns, series: Columns, is_long: bool = False
    ) -> None:
        self._sample, self._clock, self._series, self._is_long = sample, clock, series, is_long
        self._candidates = [column for column in dict.fromkeys(candidates) if not _is_part_of_time(column)]

    def further(self, known: Columns) -> list[Column]:
        """The keys that tell apart rows which the `known` ones leave mixed."""
        keys = list(known)
        others = [column for column in self._candidates if column not in keys and self._repeats(column)]
        for column in sorted(others, key=self._rank):
            if self._divides(column, keys) and self._is_key(column, keys):
                keys.append(column)
        found = keys[len(known) :]
        if any(map(self._is_bare, found)) and self._moments(keys) < 0.95 * len(self._time):
            found = [key for key in found if not self._is_bare(key)]  # readings, which tell only some apart
        return by_name(found)

    def doubtful(self, keys: Columns) -> list[Column]:
        """Columns of text that take turns within tags that come at no steady pace, and so may be keys."""
        texts = [each for each in self._candidates if each.holds_names and each.phrase not in words.REMARKS]
        texts = [each for each in texts if each not in keys and self._repeats(each)]
        turning = [each for each in texts if self._turns(each, keys) > 0.2]
        return turning if turning and self._steadiness(keys) < 0.5 else []

    def naming(self, channels: Sequence[str], keys: Columns) -> Columns:
        """The columns by which a model's channels are named. A key may be constant in the file at hand."""
        columns = {*keys, *[column for column in self._candidates if not column.holds_codes][:5]}
        if len(columns) < 2:
            return keys
        first = np.unique(self._codes(columns), return_index=True)[1][:MAX_COLUMNS]
        block = {column.index: self._rows[1][column].take(first) for column in columns}
        known, ordered = set(map(words.plain, channels)), sorted(columns, key=lambda column: column.index)
        for choice in chain([keys], *(permutations(ordered, count) for count in range(1, 4))):
            tags = joined_keys(block, [column.index for column in choice]).to_pylist()
            if not known.isdisjoint(map(words.plain, tags)):
                return choice
        return keys

    def describes(self, column: Column, keys: Columns) -> bool:
        """True of a key, and of a column that has one value for each tag, such as a serial number."""
        return column in self._candidates and not self._divides(column, keys)

    def _divides(self, column: Column, keys: Columns) -> bool:
        return bool(self._codes([*keys, column]).max(initial=0) > self._codes(keys).max(initial=0))

    def _is_key(self, column: Column, keys: Columns) -> bool:
        """A key tells apart rows of one time, is named as one, or has a steady pace for each value."""
        if column.index in self._sample.source.key_columns:
            return True
        before, after, rows = self._moments(keys), self._moments([*keys, column]), len(self._time)
        if before > 0.95 * rows and not self._is_long and _is_state(column):
            return False
        scan = 0 if keys or self._series else _scan_length(self._sample, column)
        if scan and before > 0.95 * rows and np.ptp(self._time[: scan + 1]) < HOUR:  # and so is no calendar
            return True
        if self._is_bare(column):  # a reading may tell rows apart too, but not by the same values every time
            is_roster = after > max(1.4, 0.6 * len(self._rows[1][column].dictionary)) * before
            return is_roster and not words.names_counter(column.name)
        if after > 1.4 * before:
            return True
        if column.phrase in words.REMARKS:
            return False
        if after - before >= max(3 if self._is_long else 0.1 * before, 0.9 * (rows - before)):
            return True
        takes_turns = self._turns(column, keys) > 0.1
        if words.names_asset(column.name) and (takes_turns or self._is_long):
            return True
        return takes_turns and self._steadiness([*keys, column]) > max(0.9, self._steadiness(keys) + 0.05)

    def _rank(self, column: Column) -> tuple[bool, bool, int]:
        """Of columns that say the same, the one is taken that is named as a tag, or else as any key."""
        return self._is_bare(column), column.phrase not in words.TAGS, -self._moments([column])

    def _is_bare(self, column: Column) -> bool:
        """True of numbers of which no name says that they are a key."""
        return not (column.holds_names or words.names_key(column.name) or self._is_long)

    def _repeats(self, column: Column) -> bool:
        is_stated = column.index in self._sample.source.key_columns
        return is_stated or len(self._rows[1][column].dictionary) - 1 < len(self._time) / 3

    def _moments(self, keys: Columns) -> int:
        """How many distinct pairs of a tag and a time there are."""
        return pc.count_distinct(self._codes(keys) * len(self._time) + _numbered(self._time)).as_py()

    def _turns(self, column: Column, keys: Columns) -> float:
        """The share of a tag's readings at which the column changes."""
        order, is_same_tag = self._in_order(keys)
        return float((np.diff(self._codes([column])[order]) != 0)[is_same_tag].sum() / max(1, len(order)))

    def _steadiness(self, keys: Columns) -> float:
        """The share of steps that are about as long as the one before, within each tag."""
        order, is_same_tag = self._in_order(keys)
        steps = np.diff(self._time[order])
        is_steady = np.abs(np.diff(steps)) <= steps[1:] / 10
        within = is_same_tag[1:] & is_same_tag[:-1]
        return float(is_steady[within].sum() / max(1, within.sum()))

    def _in_order(self, keys: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The rows by tag and time, and whether each has the tag of the one before."""
        codes = self._codes(keys)
        order = np.lexsort((self._time, codes))
        return order, np.diff(codes[order]) == 0

    def _codes(self, keys: Iterable[Column]) -> np.ndarray:
        """For each row, the number of its series and tag."""
        return _codes(len(self._time), [self._rows[1][key] for key in (*self._series, *keys)])

    @property
    def _time(self) -> np.ndarray:
        return self._rows[0]

    @cached_property
    def _rows(self) -> tuple[np.ndarray, dict[Column, pa.DictionaryArray]]:
        """The sample will do if each series' times run one way in it, and no likely key changes later."""
        time, texts = first = self._read([self._sample.block])
        codes = _codes(len(time), [texts[column] for column in self._series])
        order = np.argsort(codes, kind="stable")
        steps = np.diff(time[order])[np.diff(codes[order]) == 0]
        is_in_order = (steps > 0).all() or (steps < 0).all()
        if self._sample.is_whole or (is_in_order and not self._is_long and not self._changes_later()):
            return first
        return self._read(self._sample.scan(*self._clock.columns, *(column.index for column in texts)))

    def _read(self, blocks: Iterable[Block]) -> tuple[np.ndarray, dict[Column, pa.DictionaryArray]]:
        """The times and the candidates' texts, of the first rows that have a time."""
        times = []
        texts: dict[Column, list[pa.Array]] = {column: [] for column in (*self._series, *self._candidates)}
        for block in blocks:
            timed = ~is_missing(time := self._clock.read(block))
            times.append(time[timed])
            for column, parts in texts.items():
                parts.append(as_strings(block[column.index]).filter(timed))
            if sum(map(len, times)) > _SEARCH_ROWS:
                break
        coded = {column: pa.concat_arrays(parts).dictionary_encode() for column, parts in texts.items()}
        return np.concatenate(times), coded

    def _changes_later(self) -> bool:
        """Whether a likely key that is constant in the sample holds anything else further down."""
        likely = {each for each in self._candidates if not self._is_bare(each)}
        likely = {each for each in likely if each.phrase not in words.REMARKS}
        likely |= {each for each in self._candidates if each.index == 0}
        constant = {each.index: only for each in likely if len(only := each.cells.unique()) == 1}
        rows = 0
        for block in self._sample.scan(*constant) if constant else ():
            if any(not block[index].unique().equals(only) for index, only in constant.items()):
                return True
            if (rows := rows + len(block[min(block)])) > _SEARCH_ROWS:
                break
        return False


def by_name(keys: Columns) -> list[Column]:
    """In an order that does not depend on that of the columns, so that channels keep their names."""
    return sorted(keys, key=lambda column: words.plain(column.name))


def _cycle_length(column: Column) -> int:
    """After how many rows its numbers or names come again, each once and in the same order; or else 0."""
    first = column.cells[:300]
    count = len(first.unique())
    return count if 1 < count <= len(first) / 5 and first[count:].equals(first[:-count]) else 0


def _scan_length(sample: Sample, key: Column) -> int:
    """The same, if the readings jump about with it, as where a logger scans its assets one after another."""
    if not (key.holds_codes or key.holds_names) or not (count := _cycle_length(key)):
        return 0
    others = (each.numbers for each in sample.columns[:20] if not (each.holds_codes or _cycle_length(each)))
    votes = [comes_round(numbers, count) for numbers in others if len(numbers) == len(key.cells)]
    return count if votes and np.mean(votes) >= 0.5 else 0


def _is_state(column: Column) -> bool:
    """True of a machine's phase or switch, which also cycles and makes the readings jump with it."""
    if column.phrase in words.TAGS or column.words[-1:] == ("id",):
        return False
    values = {str(each).lower() for each in column.cells.drop_null().unique()[:3].to_pylist()}
    return not words.PHASES.isdisjoint(column.words) or (len(values) == 2 and values <= words.SWITCHED)


def _is_part_of_time(column: Column) -> bool:
    """True of a column such as `Millitm`, which tells rows apart by being part of their time."""
    has_unit = any(word in words.TIME_UNITS or "milli" in word for word in column.words)
    return not column.holds_names and bool(column.time_kind or has_unit or words.mentions_time(column.name))


def _codes(rows: int, keys: Iterable[pa.DictionaryArray]) -> np.ndarray:
    codes = np.zeros(rows, np.int64)
    for key in keys:
        codes = _numbered(codes * rows + key.indices.to_numpy())
    return codes


def _numbered(values: np.ndarray) -> np.ndarray:
    """Each value's number among the distinct ones."""
    return pa.array(values).dictionary_encode().indices.to_numpy().astype(np.int64)
