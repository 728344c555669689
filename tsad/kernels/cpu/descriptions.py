"""Describing windows on a CPU, with one channel in each vector lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.lanes import LANES, load, load_from, maximum, minimum, splat, store, vectors
from tsad.kernels.threads import compiled, in_parallel

_SIGNATURE = "void(i8, i8, f4[::1], i8[::1], i8, f4[:, :, ::1], f4[:, ::1])"


def shapes(values: Tensor, starts: Tensor, window: int, points: int) -> tuple[Tensor]:
    return _described(_shapes, values, starts, window, points)


def levels(values: Tensor, starts: Tensor, window: int) -> tuple[Tensor]:
    return _described(_levels, values, starts, window, 4)


def _described(kernel: Any, values: Tensor, starts: Tensor, window: int, width: int) -> tuple[Tensor]:
    firsts = np.ascontiguousarray(starts.numpy())
    if len(firsts) and not 0 <= firsts.min() <= firsts.max() <= len(values) - window:
        raise ValueError(f"a window of {window} rows lies outside the {len(values)} that there are")
    # The last channels' vector reads on into the next row, and so past the end of the last one.
    flat = np.concatenate([values.detach().numpy().ravel(), np.zeros(LANES, np.float32)])
    described = np.empty((values.shape[1], len(firsts), width), np.float32)

    def work(start: int, stop: int) -> None:
        kernel(start, stop, flat, firsts, window, described, vectors(width))

    in_parallel(work, len(firsts), grain=200_000 // (window * values.shape[1]))
    return (torch.from_numpy(described),)


@compiled(forceinline=True)
def _deal(room: np.ndarray, described: np.ndarray, first: int, number: int) -> None:
    """Each lane of `room` to its own channel's description."""
    for lane in range(min(LANES, len(described) - first)):
        for column in range(len(room)):
            described[first + lane, number, column] = room[column, lane]


@compiled(_SIGNATURE)
def _shapes(
    start: int,
    stop: int,
    flat: np.ndarray,
    starts: np.ndarray,
    window: int,
    described: np.ndarray,
    room: np.ndarray,
) -> None:
    channels, _, points = described.shape
    cell = window // points
    for first in range(0, channels, LANES):
        for number in range(start, stop):
            at, total = starts[number] * channels + first, splat(0)
            for point in range(points):
                mean = splat(0)
                for _ in range(cell):
                    mean = mean + load_from(flat, at)
                    at += channels
                mean = mean * (1 / cell)
                total = total + mean
                store(room, point, mean)
            total = total * (1 / points)
            for point in range(points):
                store(room, point, load(room, point) - total)
            _deal(room, described, first, number)


@compiled(_SIGNATURE)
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
            store(room, 1, squares * (1 / window))
            store(room, 2, low)
            store(room, 3, high)
            for lane in range(LANES):
                room[1, lane] = np.sqrt(room[1, lane])
            _deal(room, described, first, number)
