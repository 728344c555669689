"""Describing windows on a CPU, with one channel in each vector lane."""

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.lanes import LANES, load_from, maximum, minimum, root, splat, store, vectors
from tsad.kernels.threads import compiled, in_parallel


def levels(values: Tensor, starts: Tensor, window: int) -> tuple[Tensor]:
    firsts = np.ascontiguousarray(starts.numpy())
    if len(firsts) and not 0 <= firsts.min() <= firsts.max() <= len(values) - window:
        raise ValueError(f"a window of {window} rows lies outside the {len(values)} that there are")
    # The last channels' vector reads on into the next row, and so past the end of the last one.
    flat = np.concatenate([values.detach().numpy().ravel(), np.zeros(LANES, np.float32)])
    described = np.empty((values.shape[1], len(firsts), 4), np.float32)

    def work(start: int, stop: int) -> None:
        _levels(start, stop, flat, firsts, window, described, vectors(4))

    in_parallel(work, len(firsts), grain=200_000 // (window * values.shape[1]))
    return (torch.from_numpy(described),)


@compiled("void(i8, i8, f4[::1], i8[::1], i8, f4[:, :, ::1], f4[:, ::1])")
def _levels(
    start: int,
    stop: int,
    flat: np.ndarray,
    starts: np.ndarray,
    window: int,
    described: np.ndarray,
    room: np.ndarray,
) -> None:
    channels = len(described)
    for first in range(0, channels, LANES):
        for number in range(start, stop):
            at = starts[number] * channels + first
            low = high = origin = load_from(flat, at)
            moved = squares = splat(0)
            for row in range(window):
                value = load_from(flat, at + row * channels)
                moved, low, high = moved + (value - origin), minimum(value, low), maximum(value, high)
            mean = origin + moved * (1 / window)
            for row in range(window):
                offset = load_from(flat, at + row * channels) - mean
                squares = squares + offset * offset
            store(room, 0, mean)
            store(room, 1, root(squares * (1 / window)))
            store(room, 2, low)
            store(room, 3, high)
            for lane in range(min(LANES, channels - first)):
                for column in range(4):
                    described[first + lane, number, column] = room[column, lane]
