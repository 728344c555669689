"""Looking along the rows of an array in a graph, however many there are."""

import numpy as np
from torch import Tensor

from tsad.onnx.graph import Value, cat


def places(rows: Value) -> Value:
    return rows.size().arange()


def at(rows: Value, indexes: Value) -> Value:
    """The end rows stand in for those beyond them."""
    return rows.take(indexes.clip(0, rows.size() - 1))


def lagged(rows: Value, lag: int = 1) -> Value:
    return at(rows, places(rows) - lag)


def latest(flags: Value) -> Value:
    """For each row, the place of the last flag up to it, or -1."""
    return cat([flags.graph.constant([-1]), flags.nonzero()], 0).take(flags.to(np.int64).cumsum())


def windows(rows: Value, starts: Value, length: int) -> Value:
    """(starts, length, ...)."""
    return at(rows, starts.unsqueeze(1) + np.arange(length))


def sum_between(rows: Value, starts: Value, stops: Value) -> Value:
    """Beyond the ends, rows count as 0."""
    sums = rows.to(float).cumsum()
    sums = cat([sums.take([0]) * 0, sums], 0)
    return at(sums, stops) - at(sums, starts)


def trailing_sum(rows: Value, width: int) -> Value:
    stops = places(rows) + 1
    return rows if width == 1 else sum_between(rows, stops - width, stops)


def moving_mean(rows: Value, width: int, *, ahead: int = 0) -> Value:
    if width == 1:
        return rows.to(float)
    stops = places(rows) + (ahead + 1)
    return sum_between(rows, stops - width, stops) / width


def centred_mean(rows: Value, width: int) -> Value:
    return moving_mean(rows, width, ahead=(width - 1) // 2)


def despiked(rows: Value, heights: Tensor) -> Value:
    before, after = lagged(rows), lagged(rows, -1)
    between = (before + after) / 2
    return between.where(abs(rows - between) - abs(after - before) > heights, rows)


def ends_run(flags: Value, length: int) -> Value:
    return moving_mean(flags, length) > 1 - 0.5 / length


def is_held(rows: Value, length: int) -> Value:
    """Whether each value is the last of at least `length` equal ones."""
    return ends_run(rows.equals(lagged(rows)) & (places(rows) > 0).unsqueeze(1), length - 1)


def cells_over(lead: Value, rows: Value, width: int) -> Value:
    """How many cells of a grid hold the rows, if the first cell has `lead` others before them."""
    return (lead + rows + (width - 1)) // width
