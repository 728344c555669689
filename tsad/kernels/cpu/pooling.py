"""Pooling a search's windows on a CPU: first over channels, with a window in each lane, and then to rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.columns import load_rows, store_rows
from tsad.kernels.cpu.exponential import LOG2_E, logarithm, power_of_two
from tsad.kernels.cpu.lanes import LANES, maximum, minimum, root, splat, where_less
from tsad.kernels.pooling import OVERLAP, UNUSABLE, Pooling
from tsad.kernels.threads import compiled, in_parallel
from tsad.kernels.wanted import Wanted
from tsad.tuned import SHARP_STRIDE, SUPPORT

_LEVEL, _COUNTS, _WEIGHT, _PAST = range(4)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


def window_starts(
    places: Tensor, windows: Sequence[int], counts: Sequence[int], wanted: Wanted | None = None
) -> tuple[Tensor]:
    starts, runs = np.full(sum(counts), -1), np.array(wanted or ([0], [places.shape[1]]))
    _find_starts(places.contiguous().numpy(), np.array(windows), runs, starts)
    return (torch.from_numpy(starts),)


@compiled("void(i8[:, ::1], i8[::1], i8[:, ::1], i8[::1])")
def _find_starts(places: np.ndarray, windows: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> None:
    base = 0
    for window in windows:
        stride = window // OVERLAP
        count = places.shape[1] // stride
        for low, high in runs.T:
            for slot in range(max(low - window, 0) // stride, min(high // stride + 1, count)):
                row = (slot + 1) * stride - 1
                start = row - (places[1, row] & (stride - 1))
                is_inside = places[2, row] <= start and start + window <= places[3, row] + 1
                if is_inside and low - window < start < high:
                    starts[base + slot] = start
        base += count


def run(distances: Sequence[Tensor], places: Tensor, pooling: Pooling) -> tuple[Tensor, Tensor]:
    """Slot 0 is that of absent windows, and the last of the parts is their sum."""
    channels, rows = len(distances[0]), places.shape[1]
    bases = np.cumsum([1, *(each.shape[1] + LANES for each in distances)])
    facts, parts = np.zeros((4, bases[-1]), np.float32), np.empty((channels + 1, bases[-1]), np.float32)
    parts[:, 0], facts[_PAST, 0] = 0, np.inf
    for number, distance in enumerate(distances):
        sharpness = 1 / (pooling.usual.numpy()[number] * min(pooling.windows[number], pooling.points))
        arrays = distance.contiguous().numpy(), sharpness, pooling.gauges.numpy()[number], facts, parts
        in_parallel(_weigh, -(-distance.shape[1] // LANES), bases[number], *arrays, grain=8000 // channels)
    score, shares = np.empty(rows, np.float32), np.empty((channels, rows), np.float32)
    settings = np.array(pooling.windows) // OVERLAP, bases, pooling.causal, pooling.ceiling
    arrays = facts, parts, places.contiguous().numpy(), score, shares
    in_parallel(_spread, rows, *settings, *arrays, grain=100_000 // (channels + 16))
    return torch.from_numpy(score), torch.from_numpy(shares).T


@compiled("void(i8, i8, i8, f4[:, ::1], f4[::1], f4[::1], f4[:, ::1], f4[:, ::1])")
def _weigh(
    start: int,
    stop: int,
    base: int,
    distance: np.ndarray,
    sharpness: np.ndarray,
    gauge: np.ndarray,
    facts: np.ndarray,
    parts: np.ndarray,
) -> None:
    for top in range(start * LANES, stop * LANES, LANES):
        count = total = squares = splat(0)
        for channel in range(len(distance)):
            own = load_rows(distance, channel, top)
            damped = logarithm(root(where_less(own, UNUSABLE, own, 0.0) * sharpness[channel]) + 1.0)
            part = damped * damped
            count, total = count + where_less(own, UNUSABLE, 1.0, 0.0), total + part
            squares = squares + part * part
            store_rows(parts, channel, base + top, part * part)
        odd, counts = power_of_two(root(total / maximum(count, 1.0)) * LOG2_E) - 1.0, minimum(count, 1.0)
        level = (odd - gauge[0]) / gauge[1] * counts
        loudness = maximum(level, 0.1)
        store_rows(parts, len(distance), base + top, squares)
        store_rows(facts, _LEVEL, base + top, level)
        store_rows(facts, _PAST, base + top, maximum(level - 1.0, 0.0))
        store_rows(facts, _COUNTS, base + top, counts)
        store_rows(facts, _WEIGHT, base + top, loudness * loudness / maximum(squares, 1e-20))


@compiled(forceinline=True)
def _slots(start: int, doublings: int, base: int, first: int, last: int) -> Any:
    """Those of the windows that cover the cell at `start`, or the cell before or after it."""
    own, stride = base + (start >> doublings), 1 << doublings

    def slot(cells: int) -> Any:
        exists = (first <= start + cells * stride) & (start + (cells + OVERLAP) * stride <= last + 1)
        return np.uint64((own + cells) * exists)

    return slot(-4), slot(-3), slot(-2), slot(-1), slot(0), slot(1)


@compiled(forceinline=True)
def _means(facts: np.ndarray, fact: int, slots: Any, causal: bool) -> Any:
    """Over the cell before, the cell itself and the one after."""
    a, b, c, d, e, f = slots
    if causal:
        latest = max(facts[fact, a], _ZERO)
        return latest, latest, latest
    middle, share = facts[fact, c] + facts[fact, d], np.float32(1 / OVERLAP)
    return (
        max((middle + facts[fact, a] + facts[fact, b]) * share, _ZERO),
        max((middle + facts[fact, b] + facts[fact, e]) * share, _ZERO),
        max((middle + facts[fact, e] + facts[fact, f]) * share, _ZERO),
    )


@compiled(forceinline=True)
def _least(facts: np.ndarray, slots: Any) -> Any:
    """How far the least of these windows is past the 99th percentile."""
    least = np.float32(np.inf)
    for slot in slots:
        least = min(least, facts[_PAST, slot])
    return least if least < np.inf else _ZERO


@compiled(
    "void(i8, i8, i8[::1], i8[::1], b1, f4, f4[:, ::1], f4[:, ::1], i8[:, ::1], f4[::1], f4[:, ::1])",
    fastmath={"contract"},
)
def _spread(
    start: int,
    stop: int,
    strides: np.ndarray,
    bases: np.ndarray,
    causal: bool,
    ceiling: float,
    facts: np.ndarray,
    parts: np.ndarray,
    places: np.ndarray,
    score: np.ndarray,
    shares: np.ndarray,
) -> None:
    """What holds for a cell is worked out at its first row. The sums are over all longer windows too."""
    lengths, channels, shortest = len(strides), len(shares), strides[-1]
    sums, lines = np.zeros((lengths + 1, channels + 1), np.float32), np.zeros((lengths, 5), np.float32)
    lines[:, 4], covered = 1 / strides, (_ZERO, _ZERO, _ZERO)
    longest = round(np.log2(strides[0]))
    share, third = np.float32(1 / lengths), np.float32(ceiling / 3)
    for row in range(start, stop):
        age, first, last = places[1, row], places[2, row], places[3, row]
        smooth = support = lean = _ZERO
        for number in range(lengths):
            stride = strides[number]
            phase = age & (stride - 1)
            if phase == 0 or row in (start, first):
                cell, coarse = row - phase, (age - phase) & (strides[0] - 1)
                slots = _slots(cell, longest - number, bases[number], first, last)
                before, here, after = _means(facts, _LEVEL, slots, causal)
                is_first, is_last = cell <= first and not coarse, cell + stride > last
                lines[number, 0], lines[number, 1] = here, _ZERO if is_first else here - before
                lines[number, 2] = _ZERO if is_last and coarse + stride == strides[0] else after - here
                own = _least(facts, slots[1:5]) if ceiling and here else _ZERO
                is_long = stride > SHARP_STRIDE
                if ceiling and is_long and (own or _least(facts, slots)):  # an end cell may have no window
                    cause = 1.0
                    for short in range(cell, cell + stride if stride > shortest else cell, shortest):
                        within = _slots(short, longest + 1 - lengths, bases[lengths - 1], first, last)
                        cause = max(cause, _means(facts, _LEVEL, within, False)[1])
                    own = max(np.float32(own / cause**4), _least(facts, slots))
                lines[number, 3] = own * own
                covered = _means(facts, _COUNTS, slots, causal) if stride == shortest else covered
                a, b, c, d = (slots[0], slots[0], slots[0], slots[0]) if causal else slots[1:5]
                p, q, r, s = facts[_WEIGHT, a], facts[_WEIGHT, b], facts[_WEIGHT, c], facts[_WEIGHT, d]
                for at in range(channels + 1):
                    added = p * parts[at, a] + q * parts[at, b] + r * parts[at, c] + s * parts[at, d]
                    sums[number + 1, at] = sums[number, at] + added
            lean = (np.float32(phase) + _HALF) * lines[number, 4] - _HALF
            local = (
                lines[number, 0] + min(lean, _ZERO) * lines[number, 1] + max(lean, _ZERO) * lines[number, 2]
            )
            smooth, support = smooth + local * local, support + lines[number, 3]
        level = np.sqrt(smooth * share)
        if ceiling:
            level = min(
                level, level * ceiling / (level + third) + np.float32(SUPPORT) * np.sqrt(support * share)
            )
        is_covered = covered[1] or (lean < 0 and covered[0]) or (lean > 0 and covered[2])
        score[row] = level if is_covered else np.nan
        scale = _ONE / max(sums[lengths, channels], np.float32(1e-20))
        for channel in range(channels):
            shares[channel, np.uint64(row)] = sums[lengths, channel] * scale
