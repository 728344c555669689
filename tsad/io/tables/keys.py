"""The key columns of a long table: those that together say which series a reading belongs to."""

import logging
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.notes import Notes, quoted
from tsad.io.source import MAX_COLUMNS, Block, Source
from tsad.io.text.words import ASSETS, REMARKS, TAGS, TIME_UNITS, mentions_time, phrase, plain, words_of
from tsad.io.time.clock import Clock, is_missing

_SEARCH_ROWS = 1_000_000
_KEY_WORDS = (ASSETS | {"location", "instance", "node", "line", "room", "plant"}) - REMARKS


def joined_keys(block: Block, keys: Sequence[int]) -> pa.Array:
    """Each row's tag: the texts of its keys, with spaces between."""
    if len(keys) == 1:
        return block[keys[0]]
    return pc.binary_join_element_wise(*(block[index].cast(pa.string()).fill_null("") for index in keys), " ")


class KeySearch:
    """Rates candidate columns by how they divide a table's first rows, which it reads only if need be."""

    def __init__(
        self, source: Source, clock: Clock, candidates: Sequence[int], numeric: Sequence[int]
    ) -> None:
        self._source, self._clock, self._numeric = source, clock, numeric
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

    def warn_of_others(self, keys: Sequence[int], notes: Notes) -> None:
        """Point out an unused column whose values take turns within one tag."""
        for index in self._candidates:
            if index in keys or not self._divides(index, keys):
                continue
            is_text = index not in self._numeric and self._name(index) not in REMARKS
            if self._is_key(index, keys) or (
                is_text and self._repeats(index) and self._turns(index, keys) > 0.2
            ):
                name = self._source.columns[index]
                every = ",".join(self._source.columns[at] for at in self._by_name([*keys, index]))
                message = (
                    f"the readings of one tag differ in column {quoted(name)}, which is not used; "
                    f"if it tells assets apart pass --series {name}, and if channels, --tag {every}"
                )
                notes.note(self._source.name, message, logging.WARNING)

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
        words = set(words_of(self._source.columns[index])) - {"id", "name"}
        if self._name(index) in TAGS or (words and words <= _KEY_WORDS):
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
        return float((np.diff(self._codes([index])[order]) != 0)[is_same_tag].sum() / len(order))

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
        for block in self._source.scan(*self._clock.columns, *self._candidates):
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
