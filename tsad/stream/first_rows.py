"""Checking a feed's first rows as a file's are checked: for other units, and for mixed assets."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tsad.io.recording import Recording
from tsad.io.rows import Rows, joined
from tsad.io.tables.mixed_rows import check_turns
from tsad.io.tables.reader import Reader
from tsad.io.time.clock import is_missing

_CHECKED_ROWS = (100, 300, 1000)


@dataclass(frozen=True)
class FirstRows:
    """What one run of a feed has shown so far. A feed may come back from a restart in another form."""

    extremes: dict[str | None, tuple[int, np.ndarray] | None] = field(default_factory=dict)
    """As a `UnitWatch` has seen them."""
    rows: Rows | None = None
    """Of a feed that names no series."""
    astray: frozenset[str | None] = frozenset()
    """The series that passed the check of units, and whose last row lay outside the training range."""

    @classmethod
    def resumed(cls, astray: Collection[str | None]) -> Self:
        """A fault that goes on across a restart is no other unit."""
        return cls(dict.fromkeys(astray), None, frozenset(astray))

    def after(self, parts: list[Rows], recording: Recording, reader: Reader) -> Self:
        """With these rows too, unless they are refused."""
        watch, first, astray = recording.unit_watch(), self.rows, set(self.astray)
        watch.seen.update(self.extremes)
        may_be_mixed = reader.layout.clock and not reader.layout.is_one_series
        for rows in parts:
            watch.see(rows.values if rows.running is None else rows.values[rows.running != 0], rows.series)
            astray.discard(rows.series)
            if watch.has_strayed(rows.values[-1:], rows.series):
                astray.add(rows.series)
            before = len(first or ())
            if may_be_mixed and before < _CHECKED_ROWS[-1] and rows.series is None:
                new = Rows(rows.values, rows.place, rows.time)[~is_missing(rows.times)]
                first = joined([first or new[:0], new[: _CHECKED_ROWS[-1] - before]])
                for count in _CHECKED_ROWS:
                    if before < count <= len(first):
                        check_turns(first[:count], recording.name)
        return type(self)(watch.seen, first, frozenset(astray))
