"""Every channel's line and curve in one pass on a CPU, with one row in each vector lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of, load_rows, room_for, store_rows, tops_of
from tsad.kernels.cpu.exponential import LOG2_E, power_of_two
from tsad.kernels.cpu.lanes import any_at_most, load, maximum, minimum, splat, store, vectors
from tsad.kernels.cpu.tiles import TILE, add_products, splat_tile, store_tile
from tsad.kernels.heads import LARGEST_FEATURE, LOG_SPREADS, Curve, Line
from tsad.kernels.threads import compiled, in_parallel
from tsad.kernels.wanted import Wanted

_LOWEST, _HIGHEST = LOG_SPREADS
_LEAST_SQUARE = 1e-30  # of a step beyond the range of training, which few rows take
_STRIP = 32  # vectors, whose features stay in the cache from one channel to the next


def run(table: Tensor, line: Line, curve: Curve, wanted: Wanted | None = None) -> list[Tensor]:
    channels, hidden, features = curve.first.shape
    tops = tops_of(len(table), wanted)
    results = [room_for(channels, len(table), tops, each) for each in (0, 1, 0)]
    weights = [np.ascontiguousarray(part.numpy(force=True)) for part in (*line, *curve)]
    arrays = (columns_of(table), *weights, weights[-2].any(axis=(1, 2)), *results)

    def work(start: int, stop: int) -> None:
        _pass(tops[start:stop], *arrays, vectors(2, max(hidden, features) + TILE))

    in_parallel(work, len(tops), grain=250_000 // curve.first.numel())
    return [torch.from_numpy(each.T) for each in results]


@compiled(forceinline=True)
def _layer(weights: np.ndarray, bias: np.ndarray, below: np.ndarray, units: np.ndarray) -> None:
    """With the activation x / (1 + e^-x)."""
    for row in range(0, len(bias), TILE):
        store_tile(units, row, add_products(splat_tile(bias, row), weights, row, below, 0, weights.shape[1]))
    for unit in range(len(bias)):
        total = load(units, unit)
        store(units, unit, total / (1.0 + power_of_two(total * -LOG2_E)))


@compiled(forceinline=True)
def _weighted(weights: np.ndarray, units: np.ndarray, total: Any) -> Any:
    for unit in range(len(weights)):
        total = total + load(units, unit) * weights[unit]
    return total


@compiled(
    "void(i8[::1], f4[:, ::1], i8[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1],"
    " f4[:, ::1], f4[::1], f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1],"
    " b1[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1])",
)
def _pass(
    tops: np.ndarray,
    table: np.ndarray,
    columns: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    slopes: np.ndarray,
    slopes_below: np.ndarray,
    slopes_above: np.ndarray,
    doubt: np.ndarray,
    floor: np.ndarray,
    first: np.ndarray,
    first_bias: np.ndarray,
    second: np.ndarray,
    second_bias: np.ndarray,
    last: np.ndarray,
    last_bias: np.ndarray,
    is_curved: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
    doubts: np.ndarray,
    layers: np.ndarray,
) -> None:
    below, above = layers[0], layers[1]
    for item in range(-(-len(tops) // _STRIP) * len(columns)):
        strip, channel = divmod(item, len(columns))
        for top in tops[strip * _STRIP : (strip + 1) * _STRIP]:
            mean, unknown = splat(last_bias[channel, 0]), splat(0)
            for number in range(columns.shape[1]):
                feature = load_rows(table, columns[channel, number], top)
                inside = minimum(maximum(feature, low[channel, number]), high[channel, number])
                beyond = feature - inside
                mean = mean + feature * slopes[channel, number]
                if any_at_most(_LEAST_SQUARE, beyond * beyond):
                    mean = mean + minimum(beyond, 0.0) * slopes_below[channel, number]
                    mean = mean + maximum(beyond, 0.0) * slopes_above[channel, number]
                    guessed = beyond * doubt[channel, number]
                    unknown = unknown + guessed * guessed
                if is_curved[channel]:
                    store(below, number, minimum(maximum(inside, -LARGEST_FEATURE), LARGEST_FEATURE))
            log_spread = splat(last_bias[channel, 1])
            if is_curved[channel]:
                _layer(first[channel], first_bias[channel], below, above)
                _layer(second[channel], second_bias[channel], above, below)
                mean = _weighted(last[channel, 0], below, mean)
                log_spread = _weighted(last[channel, 1], below, log_spread)
            learnt = power_of_two(minimum(maximum(log_spread, _LOWEST), _HIGHEST) * (2 * LOG2_E))
            store_rows(expected, channel, top, mean)
            store_rows(variance, channel, top, learnt + floor[channel] * floor[channel])
            store_rows(doubts, channel, top, unknown)
