"""Every channel's line and curve in one pass on a CPU, with one row in each vector lane."""

from typing import Any

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.exponential import LOG2_E, power_of_two
from tsad.kernels.cpu.lanes import LANES, load, maximum, minimum, splat, store, vectors
from tsad.kernels.cpu.tiles import TILE, add_products, splat_tile, store_tile
from tsad.kernels.heads import LARGEST_FEATURE, LOG_SPREADS, Curve, Line
from tsad.kernels.threads import compiled, in_parallel

_LOWEST, _HIGHEST = LOG_SPREADS


def run(table: Tensor, line: Line, curve: Curve) -> tuple[Tensor, Tensor]:
    channels, hidden, features = curve.first.shape
    expected, spread = table.new_empty(len(table), channels), table.new_empty(len(table), channels)
    weights = [np.ascontiguousarray(part.detach().numpy()) for part in (*line, *curve)]
    is_curved = curve.last.detach().numpy().any(axis=(1, 2))
    arrays = (table.detach().contiguous().numpy(), *weights, is_curved, expected.numpy(), spread.numpy())

    def work(start: int, stop: int) -> None:
        room = vectors(table.shape[1]), vectors(2, max(hidden, features) + TILE), vectors(2, channels)
        _pass(start * LANES, min(stop * LANES, len(table)), *arrays, *room)

    in_parallel(work, -(-len(table) // LANES), grain=250_000 // curve.first.numel())
    return expected, spread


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
    "void(i8, i8, f4[:, ::1], i8[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1],"
    " f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], b1[::1],"
    " f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, :, ::1])"
)
def _pass(
    start: int,
    stop: int,
    table: np.ndarray,
    columns: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    slopes: np.ndarray,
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
    spread: np.ndarray,
    block: np.ndarray,
    layers: np.ndarray,
    results: np.ndarray,
) -> None:
    below, above, means, variances = layers[0], layers[1], results[0], results[1]
    for top in range(start, stop, LANES):
        rows = min(LANES, stop - top)
        for lane in range(rows):
            for column in range(len(block)):
                block[column, lane] = table[top + lane, column]
        for channel in range(len(columns)):
            mean, variance = splat(last_bias[channel, 0]), splat(floor[channel] * floor[channel])
            for number in range(columns.shape[1]):
                feature = load(block, columns[channel, number])
                inside = minimum(maximum(feature, low[channel, number]), high[channel, number])
                beyond = (feature - inside) * doubt[channel, number]
                mean, variance = mean + feature * slopes[channel, number], variance + beyond * beyond
                store(below, number, minimum(maximum(inside, -LARGEST_FEATURE), LARGEST_FEATURE))
            log_spread = splat(last_bias[channel, 1])
            if is_curved[channel]:
                _layer(first[channel], first_bias[channel], below, above)
                _layer(second[channel], second_bias[channel], above, below)
                mean = _weighted(last[channel, 0], below, mean)
                log_spread = _weighted(last[channel, 1], below, log_spread)
            log_spread = minimum(maximum(log_spread, _LOWEST), _HIGHEST)
            store(means, channel, mean)
            store(variances, channel, variance + power_of_two(log_spread * (2 * LOG2_E)))
        for lane in range(rows):
            for channel in range(len(columns)):
                expected[top + lane, channel] = means[channel, lane]
                spread[top + lane, channel] = np.sqrt(variances[channel, lane])
