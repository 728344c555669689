"""Key columns: those that together say which tag or asset a row belongs to."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.notes import listed
from tsad.io.source import MAX_COLUMNS, Block, Source, is_text
from tsad.io.text.numbers import NumberStyle, are_whole
from tsad.io.text.words import (
    REMARKS,
    TAGS,
    TIME_UNITS,
    mentions_time,
    names_asset,
    names_counter,
    names_key,
    phrase,
    plain,
    words_of,
)
from tsad.io.time.clock import Clock, is_missing, time_kind

_SEARCH_ROWS = 1_000_000


class Interleaved(TsadError):
    """The rows are of several assets, which nobody has told apart."""

    columns = ""
    """What --series takes to do so."""


def holds_names(cells: pa.Array, style: NumberStyle) -> bool:
    return is_text(cells) and 2 * len(style.read(cells[:100])[1]) > len(cells[:100]) and not time_kind(cells)


def holds_codes(cells: pa.Array, style: NumberStyle) -> bool:
    numbers = style.present(cells)
    return len(numbers) > 0 and are_whole(numbers)


def interleaving_keys(
    source: Source,
    sample: Block,
    clock: Clock,
    styles: dict[int, NumberStyle],
    columns: Sequence[int],
    known: Sequence[int],
) -> list[int]:
    """Those of some columns that tell apart rows of one period, which the `known` keys leave mixed.

    A key whose name says nothing, and that holds numbers, is looked for at the table's edges only. The rows
    beyond the sample are searched only if its times repeat or turn back, or if it shows but one of a key.
    """
    names = source.columns
    texts = [index for index in columns if holds_names(sample[index], styles[index])]
    edges = {*columns[:3], *columns[-1:]}
    codes = [
        index
        for index in columns
        if (index in edges or names_key(names[index])) and holds_codes(sample[index], styles[index])
    ]
    if not texts and not codes:
        return []
    search = KeySearch(source, clock, [*known, *texts, *codes], codes, [sample])
    likely = [index for index in texts if phrase(names[index]) not in REMARKS]
    likely += [index for index in codes if names_key(names[index]) or index == 0]
    if not search.is_in_order(known) or _changes_later(source, sample, likely):
        search = KeySearch(source, clock, [*known, *texts, *codes], codes)
    return search.interleaving(known)


def _changes_later(source: Source, sample: Block, columns: Sequence[int]) -> bool:
    """Whether a column that is constant in the sample holds anything else further down."""
    constant = [index for index in columns if len(sample[index].unique()) == 1]
    rows = 0
    for block in source.scan(*constant) if constant and source.estimated_rows != len(sample[0]) else ():
        if any(not block[at].unique().equals(sample[at].unique()) for at in constant):
            return True
        if (rows := rows + len(block[constant[0]])) > _SEARCH_ROWS:
            break
    return False


def joined_keys(block: Block, keys: Sequence[int]) -> pa.Array:
    """Each row's tag: the texts of its keys, with spaces between."""
    if len(keys) == 1:
        return block[keys[0]]
    return pc.binary_join_element_wise(*(block[index].cast(pa.string()).fill_null("") for index in keys), " ")


class KeySearch:
    """Rates candidate columns by how they divide a table's first rows, which it reads only if need be."""

    def __init__(
        self,
        source: Source,
        clock: Clock,
        candidates: Sequence[int],
        numeric: Sequence[int],
        blocks: Iterable[Block] | None = None,
    ) -> None:
        self._source, self._clock, self._numeric, self._blocks = source, clock, numeric, blocks
        self._candidates = [index for index in candidates if not self._is_time(index)]

    def first_key(self, likely: Sequence[int], texts: Sequence[int], is_named: bool) -> list[int]:
        """The column that shows the table to be long, if any does. `is_named` if its names say so too."""
        rest = [index for index in texts if index not in likely and self._name(index) not in REMARKS]
        for columns in (likely, rest):
            columns = [index for index in columns if index in self._candidates and self._repeats(index)]
            telling = [index for index in columns if self._moments([index]) > 1.4 * self._moments([])]
            if telling:
                return [max(telling, key=lambda index: self._moments([index]))]
            for index in columns:
                is_tag = self._name(index) in TAGS and (len(columns) == 1 or is_named)
                if self._divides(index, []) and (is_tag or (is_named and self._is_key(index, []))):
                    return [index]
        return []

    def completed(self, keys: Sequence[int], channels: Sequence[str] | None) -> list[int]:
        """With every further key; or the columns by which a model's `channels` are named, if they differ."""
        keys = list(keys)
        for index in self._candidates:
            if index not in keys and self._divides(index, keys) and self._is_key(index, keys):
                keys.append(index)
        keys = self._by_name(keys)
        if not channels or len(self._candidates) < 2:
            return keys
        texts = sorted({*keys, *[index for index in self._candidates if index not in self._numeric][:5]})
        first = np.unique(self._codes(texts), return_index=True)[1][:MAX_COLUMNS]
        block = {index: self._rows[1][index].take(first) for index in texts}
        known = set(map(plain, channels))
        for choice in chain([keys], *(permutations(texts, count) for count in range(1, 4))):
            if not known.isdisjoint(map(plain, joined_keys(block, choice).to_pylist())):
                return list(choice)
        return keys

    def check_complete(self, keys: Sequence[int]) -> None:
        """Refuse keys that leave the readings of several series in one tag."""
        for index in self._candidates:
            if index in keys or not self._divides(index, keys):
                continue
            is_text = index not in self._numeric and self._name(index) not in REMARKS
            takes_turns = is_text and self._repeats(index) and self._turns(index, keys) > 0.2
            if self._is_key(index, keys) or (takes_turns and self._steadiness(keys) < 0.5):
                name = self._source.columns[index]
                every = ",".join(self._source.columns[at] for at in self._by_name([*keys, index]))
                raise TsadError(
                    f"{self._source.name}: the readings of one tag differ in column {listed([name])}; pass "
                    f"--series {name!r} if it names assets, --tag {every!r} if channels, or --ignore {name!r}"
                )

    def interleaving(self, known: Sequence[int]) -> list[int]:
        """The further keys of a table that has several channels in each row."""
        keys = list(known)
        ranked = sorted(self._candidates, key=lambda index: (self._is_bare(index), -self._moments([index])))
        for index in ranked:
            if self._divides(index, keys) and self._repeats(index) and self._separates(index, keys):
                keys.append(index)
        return self._by_name(keys[len(known) :])

    def describes(self, index: int, keys: Sequence[int]) -> bool:
        """True of a column that has one value for each tag, such as a serial number."""
        return index in self._candidates and not self._divides(index, keys)

    def is_in_order(self, keys: Sequence[int]) -> bool:
        """Whether each tag's times run one way, and never repeat."""
        codes = self._codes(keys)
        order = np.argsort(codes, kind="stable")
        steps = np.diff(self._time[order])[np.diff(codes[order]) == 0]
        return bool((steps > 0).all() or (steps < 0).all())

    def _separates(self, index: int, keys: Sequence[int]) -> bool:
        """Stricter than `_is_key`, since most such tables are of one asset, and have modes and batches."""
        name, rows = self._source.columns[index], len(self._time)
        before, after = self._moments(keys), self._moments([*keys, index])
        if self._is_bare(index):  # a reading may tell rows apart too, but not by the same values every time
            is_roster = after > max(0.95 * rows, 0.8 * before * (self._codes([index]).max() + 1))
            return is_roster and after > 1.4 * before and not names_counter(name)
        if after > 1.4 * before or after - before > max(0.1 * before, 0.9 * (rows - before)):
            return True
        if self._name(index) in REMARKS:
            return False
        return self._is_interleaved(index, keys) or (names_asset(name) and self._turns(index, keys) > 0.1)

    def _is_bare(self, index: int) -> bool:
        """True of numbers whose name does not say that they are a key."""
        return index in self._numeric and not names_key(self._source.columns[index])

    def _is_key(self, index: int, keys: Sequence[int]) -> bool:
        """A key tells apart readings of one time, is named as one, or has a steady pace for each value."""
        if index in self._source.key_columns:
            return True
        if not self._repeats(index):
            return False
        before, after = self._moments(keys), self._moments([*keys, index])
        if after > 1.4 * before:
            return True
        if self._name(index) in REMARKS:
            return False
        if after - before >= max(3, 0.9 * (len(self._time) - before)):
            return True
        if names_asset(self._source.columns[index]):
            return True
        return index not in self._numeric and self._is_interleaved(index, keys)

    def _is_interleaved(self, index: int, keys: Sequence[int]) -> bool:
        """Whether a tag's rows take turns, and come at a steady pace only once this column divides them."""
        return self._turns(index, keys) > 0.1 and self._steadiness([*keys, index]) > max(
            0.9, self._steadiness(keys) + 0.05
        )

    def _turns(self, index: int, keys: Sequence[int]) -> float:
        """The share of a tag's readings at which the column changes."""
        order, is_same_tag = self._in_order(keys)
        return float((np.diff(self._codes([index])[order]) != 0)[is_same_tag].sum() / max(1, len(order)))

    def _steadiness(self, keys: Sequence[int]) -> float:
        """The share of steps that are about as long as the one before, within each tag."""
        order, is_same_tag = self._in_order(keys)
        steps = np.diff(self._time[order])
        is_steady = np.abs(np.diff(steps)) <= steps[1:] / 10
        within = is_same_tag[1:] & is_same_tag[:-1]
        return float(is_steady[within].sum() / max(1, within.sum()))

    def _in_order(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The rows by tag and time, and whether each has the tag of the one before."""
        codes = self._codes(keys)
        order = np.lexsort((self._time, codes))
        return order, np.diff(codes[order]) == 0

    def _divides(self, index: int, keys: Sequence[int]) -> bool:
        return bool(self._codes([*keys, index]).max(initial=0) > self._codes(keys).max(initial=0))

    def _repeats(self, index: int) -> bool:
        return (
            bool(self._codes([index]).max(initial=0) < len(self._time) / 3)
            or index in self._source.key_columns
        )

    def _moments(self, keys: Sequence[int]) -> int:
        """How many distinct pairs of a tag and a time there are."""
        return pc.count_distinct(self._codes(keys) * len(self._time) + _numbered(self._time)).as_py()

    def _codes(self, keys: Sequence[int]) -> np.ndarray:
        """For each row, the number of its tag."""
        codes = np.zeros(len(self._time), np.int64)
        for index in keys:
            codes = _numbered(codes * len(codes) + self._rows[1][index].indices.to_numpy())
        return codes

    def _by_name(self, keys: Sequence[int]) -> list[int]:
        """In an order that does not depend on that of the columns, so that channels keep their names."""
        return sorted(keys, key=lambda index: plain(self._source.columns[index]))

    @property
    def _time(self) -> np.ndarray:
        return self._rows[0]

    @cached_property
    def _rows(self) -> tuple[np.ndarray, Block]:
        """The times and the candidates' texts, of rows that have a time."""
        times, blocks = [], []
        for block in self._blocks or self._source.scan(*self._clock.columns, *self._candidates):
            time = self._clock.read(block)
            timed = ~is_missing(time)
            times.append(time[timed])
            blocks.append(
                {at: block[at].cast(pa.string()).fill_null("").filter(timed) for at in self._candidates}
            )
            if sum(map(len, times)) > _SEARCH_ROWS:
                break
        texts = {at: pa.concat_arrays([each[at] for each in blocks]) for at in self._candidates}
        return np.concatenate(times), {at: text.dictionary_encode() for at, text in texts.items()}

    def _name(self, index: int) -> str:
        return phrase(self._source.columns[index])

    def _is_time(self, index: int) -> bool:
        """True of a column such as `Millitm`, which tells rows apart by being part of their time."""
        name = self._source.columns[index]
        is_part = mentions_time(name) or any(word in TIME_UNITS or "milli" in word for word in words_of(name))
        return index in self._numeric and is_part


def _numbered(values: np.ndarray) -> np.ndarray:
    """Each value's number among the distinct ones."""
    return pa.array(values).dictionary_encode().indices.to_numpy().astype(np.int64)
