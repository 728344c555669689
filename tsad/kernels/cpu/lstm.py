"""The fused LSTM pass on a CPU: all layers and the head, with one window in each vector lane."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.exponential import LOG2_E, power_of_two
from tsad.kernels.cpu.lanes import LANES, load, store, vectors
from tsad.kernels.cpu.tiles import TILE, add_products, load_tile, splat_tile, store_tile
from tsad.kernels.threads import compiled, in_parallel


def run(
    x: Tensor,
    layers: Sequence[tuple[Tensor, Tensor, Tensor]],
    head: tuple[Tensor, Tensor],
    steps: int,
    skip: int,
    state: Tensor,
) -> tuple[Tensor, Tensor]:
    input_weights, hidden_weights, biases = (
        [_array(part) for part in parts] for parts in zip(*layers, strict=True)
    )
    square_weights = np.array(hidden_weights + input_weights[1:])
    weights = (input_weights[0], square_weights, np.array(biases), *map(_array, head))
    outputs = x.new_empty(len(x), steps - skip, len(head[1]))
    state = state.clone(memory_format=torch.contiguous_format)
    is_fresh = not state.numpy().view(np.uint32).max(initial=0)
    arrays = (x.detach().numpy(), *weights, skip, is_fresh, state.numpy(), outputs.numpy())
    _, depth, _, size = state.shape

    def work(start: int, stop: int) -> None:
        room = (vectors(x.shape[2]), vectors(2, depth, size), vectors(2, max(4 * size, len(head[1])) + TILE))
        _pass(start * LANES, min(stop * LANES, len(x)), *arrays, *room)

    in_parallel(work, -(-len(x) // LANES), grain=500_000 // (steps * square_weights.size))
    return outputs, state


def _array(weight: Tensor) -> np.ndarray:
    return np.ascontiguousarray(weight.detach().numpy())


@compiled(forceinline=True)
def _update(gates: np.ndarray, hidden: np.ndarray, cell: np.ndarray) -> None:
    """One step of the cell, by sigmoid(x) = 1 / (1 + e^-x) and tanh(x) = (1 - e^-2x) / (1 + e^-2x).

    Short separate loops let the processor overlap many units' long chains of dependent instructions.
    """
    size = len(hidden)
    for row in range(4 * size):
        rate = -2 * LOG2_E if 2 * size <= row < 3 * size else -LOG2_E
        store(gates, row, power_of_two(load(gates, row) * rate))
    for unit in range(size):
        candidate = load(gates, 2 * size + unit)
        admitted = (1.0 - candidate) / ((1.0 + candidate) * (1.0 + load(gates, unit)))
        store(cell, unit, admitted + load(cell, unit) / (1.0 + load(gates, size + unit)))
    for unit in range(size):
        store(hidden, unit, power_of_two(load(cell, unit) * (-2 * LOG2_E)))
    for unit in range(size):
        squashed = load(hidden, unit)
        store(hidden, unit, (1.0 - squashed) / ((1.0 + squashed) * (1.0 + load(gates, 3 * size + unit))))


@compiled(
    "void(i8, i8, f4[:, :, :], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[::1], i8, b1,"
    " f4[:, :, :, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :, :, ::1], f4[:, :, ::1])"
)
def _pass(
    start: int,
    stop: int,
    x: np.ndarray,
    input_weight: np.ndarray,
    square_weights: np.ndarray,
    biases: np.ndarray,
    head_weight: np.ndarray,
    head_bias: np.ndarray,
    skip: int,
    is_fresh: bool,
    state: np.ndarray,
    outputs: np.ndarray,
    inputs: np.ndarray,
    memory: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`square_weights` holds every layer's hidden weights, then the upper layers' input weights.

    A state that `is_fresh` is all zeros, and adds nothing to the first step.
    """
    _, depth, kept, size = state.shape
    gates, projected = sums[0], sums[1]
    constant = x.shape[1] == 1
    for first in range(start, stop, LANES):
        windows = min(LANES, stop - first)
        memory[:] = 0
        for lane in range(0 if is_fresh else windows):
            for layer in range(depth):
                for unit in range(size):
                    memory[0, layer, unit, lane] = state[0, layer, first + lane, unit]
                    memory[1, layer, unit, lane] = state[1, layer, first + lane, unit]

        for step in range(skip + outputs.shape[1]):
            if step < x.shape[1]:
                for lane in range(windows):
                    for column in range(len(inputs)):
                        inputs[column, lane] = x[first + lane, step, column]
            for layer in range(depth):
                weight = square_weights[depth + layer - 1] if layer else input_weight
                below = memory[0, layer - 1] if layer else inputs
                hidden, hidden_weight, bias = memory[0, layer], square_weights[layer], biases[layer]
                reuse, recurrent = constant and layer == 0, 0 if is_fresh and not step else size
                for row in range(0, 4 * size, TILE):
                    if reuse and step:
                        tile = load_tile(projected, row)
                    else:
                        tile = add_products(splat_tile(bias, row), weight, row, below, 0, len(below))
                        if reuse:
                            store_tile(projected, row, tile)
                    store_tile(gates, row, add_products(tile, hidden_weight, row, hidden, 0, recurrent))
                _update(gates, hidden, memory[1, layer])
            if step >= skip:
                top = memory[0, depth - 1]
                for row in range(0, len(head_bias), TILE):
                    store_tile(
                        gates, row, add_products(splat_tile(head_bias, row), head_weight, row, top, 0, size)
                    )
                for lane in range(windows):
                    output = outputs[first + lane, step - skip]
                    for column in range(len(output)):
                        output[column] = gates[column, lane]

        for lane in range(windows if kept else 0):
            for layer in range(depth):
                for unit in range(size):
                    state[0, layer, first + lane, unit] = memory[0, layer, unit, lane]
                    state[1, layer, first + lane, unit] = memory[1, layer, unit, lane]
