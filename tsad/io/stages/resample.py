"""Averaging one series' rows onto a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsad.errors import TsadError
from tsad.io.rows import Rows
from tsad.io.source import block_rows
from tsad.io.states import is_state

MAX_GROWTH = 10
"""How many times as many rows a grid may have as the data."""


@dataclass(frozen=True)
class _Cells:
    """Running totals of grid cells. The last may still be added to."""

    number: np.ndarray
    place: np.ndarray
    total: np.ndarray
    count: np.ndarray
    label: np.ndarray
    active: np.ndarray
    last: np.ndarray
    """The last value of each input."""
    states: np.ndarray
    """How many of each input's values were text states."""
    switches: np.ndarray
    """How many were 0 or 1, as on and off are."""

    def __getitem__(self, part: slice) -> "_Cells":
        return _Cells(*(array[part] for array in vars(self).values()))

    def merged(self) -> "_Cells":
        starts = np.flatnonzero(np.concatenate([[True], self.number[1:] != self.number[:-1]]))
        total, count, states, switches = (
            np.add.reduceat(array, starts) for array in (self.total, self.count, self.states, self.switches)
        )
        label, active = (np.logical_or.reduceat(array, starts) for array in (self.label, self.active))
        known = np.where(np.isnan(self.last), -1, np.arange(len(self.last))[:, None])
        latest = np.maximum.reduceat(known, starts)
        last = np.where(latest < 0, np.nan, np.take_along_axis(self.last, latest, axis=0))
        number, place = self.number[starts], self.place[starts]
        return _Cells(number, place, total, count, label, active, last, states, switches)

    def values(self, inputs: list[int]) -> np.ndarray:
        """Each cell's means; but for an input that holds states, its last."""
        values = np.where(self.count > 0, self.total / np.maximum(self.count, 1), np.nan)
        are_states = (self.states > 0) | (self.switches == self.count[:, inputs])
        values[:, inputs] = np.where(are_states, self.last, values[:, inputs])
        return values

    def followed_by(self, other: "_Cells") -> "_Cells":
        return _Cells(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Resampler:
    """Each cell bears the time of its start. It is labelled or active if any of its rows is.

    Only active rows are averaged. Empty cells are rows of missing values, except within a long gap.
    """

    def __init__(self, step: float, long_gap: float, name: str) -> None:
        """`step` and `long_gap` are in the units of the rows' times."""
        self._step, self._name = step, name
        self._longest = long_gap / step
        self._open: _Cells | None = None
        self._like: Rows | None = None
        self._rows_in = self._rows_out = 0

    def push(self, rows: Rows) -> list[Rows]:
        time = rows.times
        number = time // round(self._step) if time.dtype.kind == "i" else np.floor(time / self._step + 1e-6)
        active = np.ones(len(rows), bool) if rows.running is None else rows.running
        label = np.zeros(len(rows), bool) if rows.label is None else rows.label
        present = ~np.isnan(rows.values) & active[:, None]
        total, count = np.where(present, rows.values, 0), present.astype(int)
        last = np.where(active[:, None], rows.values[:, list(rows.inputs)], np.nan)
        states, switches = is_state(last).astype(int), np.isin(last, (0, 1)).astype(int)
        cells = _Cells(number, rows.place, total, count, label, active, last, states, switches).merged()
        if self._open is not None:
            cells = self._open.followed_by(cells).merged()
        self._open, self._like = cells[-1:], rows[np.empty(0, int)]
        self._rows_in += len(rows)
        steps = np.diff(cells.number)
        return self._rows(cells[:-1], np.where((steps > 1) & (steps <= self._longest), steps, 1).astype(int))

    def finish(self) -> list[Rows]:
        cell, self._open = self._open, None
        return [] if cell is None else self._rows(cell, np.ones(1, int))

    def state(self) -> dict[str, Any]:
        return {} if self._open is None else {"cell": vars(self._open), "like": vars(self._like)}

    def restore(self, state: dict[str, Any]) -> None:
        if state:
            self._open, self._like = _Cells(**state["cell"]), Rows(**state["like"])

    def _rows(self, cells: _Cells, spans: np.ndarray) -> list[Rows]:
        """Each cell, and after it as many empty ones as make up its span."""
        assert self._like is not None
        self._rows_out += int(spans.sum())
        if self._rows_out > 2 * MAX_GROWTH * self._rows_in + block_rows(cells.total.shape[1]):
            raise TsadError(
                f"{self._name}: --resample would make far more rows than there are; use a longer step"
            )
        owner = np.repeat(np.arange(len(spans)), spans)
        later = np.arange(len(owner)) - (np.cumsum(spans) - spans)[owner]
        values = np.full((len(owner), cells.total.shape[1]), np.nan)
        values[later == 0] = cells.values(list(self._like.inputs))
        values[np.isinf(values)] = np.nan
        number = cells.number[owner] + later
        time = number * round(self._step) if number.dtype.kind == "i" else np.round(number * self._step, 9)
        label = None if self._like.label is None else cells.label[owner]
        return [Rows(values, cells.place[owner], time, None, label, cells.active[owner], self._like.series)]
