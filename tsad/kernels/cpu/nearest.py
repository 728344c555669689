"""The exact neighbour search on a CPU, with one query in each vector lane.

Bank and queries are sorted by a key: their place along the direction in which the bank spreads most. A
vector of queries screens the bank outwards from its own keys by `|b|² - 2·q·b`, one multiply-add a column,
until the gap in keys alone rules out the rest. That form cancels, so the few tiles that come within its
rounding error of the best are measured again directly, and those distances decide.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.lanes import (
    LANES,
    any_at_most,
    load,
    maximum,
    minimum,
    splat,
    store,
    vectors,
    where_less,
)
from tsad.kernels.cpu.tiles import TILE, add_products, add_squared_gaps, splat_tile, store_tile
from tsad.kernels.threads import compiled, in_parallel

_SAMPLE_ROWS = 48
_TILES_BETWEEN_TESTS = 3


def run(
    queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None, rounding: float
) -> tuple[Tensor, Tensor]:
    (groups, count, width), size = queries.shape, bank.shape[1]
    asked, known = queries.detach().numpy(), bank.detach().numpy()
    centres, directions = _main_axes(known)
    bank_side, query_side = (_by_key(rows, centres, directions) for rows in (known, asked))
    barred = np.empty((2, 0), np.float32) if exclude is None else torch.stack(exclude).float().numpy()
    distance, index = np.empty((groups, count), np.float32), np.empty((groups, count), np.int64)
    batches = -(-count // LANES)

    def work(start: int, stop: int) -> None:
        packed = (np.empty((2, size, width), np.float32), np.empty((3, size), np.float32))
        room = (vectors(2, width), vectors(3), vectors(size // TILE + 1), vectors(TILE))
        for group in range(start // batches, -(-stop // batches)):
            keys, order = query_side[0][group], query_side[1][group]
            order = order[max(start - group * batches, 0) * LANES : (stop - group * batches) * LANES]
            centre = centres[group]
            kept = _pack(
                known[group], bank_side[0][group], bank_side[1][group], centre, exclude is None, *packed
            )
            tables = (packed[0][0, :kept], packed[0][1, :kept], *packed[1][:, :kept])
            _search(
                asked[group],
                keys,
                order,
                centre,
                barred,
                *tables,
                rounding,
                *room,
                distance[group],
                index[group],
            )

    in_parallel(work, groups * batches, grain=1_000_000 // (size * width))
    return torch.from_numpy(distance), torch.from_numpy(index)


def _main_axes(bank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's rough median and principal direction. A poor choice costs time, never exactness."""
    sample = bank[:, :: math.ceil(bank.shape[1] / _SAMPLE_ROWS)]
    centres = np.sort(sample, axis=1)[:, sample.shape[1] // 2].copy()
    offsets = sample.astype(np.float64) - centres[:, None]
    directions = np.abs(offsets).sum(axis=1)
    for _ in range(3):
        directions = np.einsum("gsd,gs->gd", offsets, np.einsum("gsd,gd->gs", offsets, directions))
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-150)
    return centres, np.ascontiguousarray(directions, np.float32)


def _by_key(rows: np.ndarray, centres: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' keys, and the order that sorts them."""
    keys = np.empty(rows.shape[:2], np.float32)
    order = np.empty(keys.shape, np.int64)

    def work(start: int, stop: int) -> None:
        _project(rows[start:stop], centres[start:stop], directions[start:stop], keys[start:stop])
        order[start:stop] = keys[start:stop].argsort(axis=1)

    in_parallel(work, len(rows), grain=20_000 // rows.shape[1])
    return keys, order


@compiled("void(f4[:, :, :], f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _project(rows: np.ndarray, centres: np.ndarray, directions: np.ndarray, keys: np.ndarray) -> None:
    for group in range(rows.shape[0]):
        for row in range(rows.shape[1]):
            key = np.float32(0)
            for column in range(rows.shape[2]):
                key += (rows[group, row, column] - centres[group, column]) * directions[group, column]
            keys[group, row] = key


@compiled("i8(f4[:, :], f4[::1], i8[::1], f4[::1], b1, f4[:, :, ::1], f4[:, ::1])")
def _pack(
    bank: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    centre: np.ndarray,
    merge: bool,
    rows: np.ndarray,
    facts: np.ndarray,
) -> int:
    """Fill `rows` with b and -2·(b - centre), and `facts` with |b - centre|², key and index, in key order.

    With `merge`, a run of equal rows (a flat channel gives thousands) becomes one. Returns the rows kept.
    """
    kept = 0
    for at in range(len(order)):
        source = order[at]
        norm, repeated = np.float32(0), merge and kept > 0
        for column in range(len(centre)):
            value = bank[source, column]
            offset = value - centre[column]
            rows[0, kept, column], rows[1, kept, column] = value, -(offset + offset)
            norm += offset * offset
            repeated = repeated and value == rows[0, kept - 1, column]
        if not repeated:
            facts[0, kept], facts[1, kept], facts[2, kept] = norm, keys[source], source
            kept += 1
        elif source < facts[2, kept - 1]:
            facts[2, kept - 1] = source
    return kept


@compiled(forceinline=True)
def _unless_barred(distance: Any, index: Any, low: Any, high: Any) -> Any:
    return where_less(index, low, distance, where_less(index, high, np.inf, distance))


@compiled(
    "void(f4[:, :], f4[::1], i8[::1], f4[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], f4[::1], f4[::1],"
    " f4, f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], i8[::1])"
)
def _search(
    queries: np.ndarray,
    query_keys: np.ndarray,
    order: np.ndarray,
    centre: np.ndarray,
    barred: np.ndarray,
    rows: np.ndarray,
    doubled: np.ndarray,
    norms: np.ndarray,
    keys: np.ndarray,
    indexes: np.ndarray,
    rounding: float,
    columns: np.ndarray,
    facts: np.ndarray,
    minima: np.ndarray,
    sums: np.ndarray,
    distance: np.ndarray,
    index: np.ndarray,
) -> None:
    size, width = rows.shape
    raw, centred = columns[0], columns[1]
    tiles, home, excluding = (size + TILE - 1) // TILE, 0, barred.shape[1] > 0
    for first in range(0, len(order), LANES):
        for lane in range(LANES):
            query = order[min(first + lane, len(order) - 1)]
            for column in range(width):
                raw[column, lane] = queries[query, column]
            facts[0, lane] = query_keys[query]
            facts[1, lane] = barred[0, query] if excluding else 0
            facts[2, lane] = barred[1, query] if excluding else 0
        key, low, high, norm = load(facts, 0), load(facts, 1), load(facts, 2), splat(0)
        for column in range(width):
            offset = load(raw, column) - centre[column]
            store(centred, column, offset)
            norm = norm + offset * offset
        while home + 1 < tiles and keys[(home + 1) * TILE] < facts[0, LANES // 2]:
            home += 1

        best = reach = splat(np.inf)
        left = right = home
        while True:
            ahead = maximum(keys[min(right * TILE, size - 1)] - key, 0.0)
            behind = maximum(key - keys[max(left * TILE - 1, 0)], 0.0)
            if right < tiles and any_at_most(ahead * ahead, reach):
                start, stop = right, min(right + _TILES_BETWEEN_TESTS, tiles)
                right = stop
            elif left > 0 and any_at_most(behind * behind, reach):
                start, stop = max(left - _TILES_BETWEEN_TESTS, 0), left
                left = start
            else:
                break
            for at in range(start, stop):
                row = at * TILE
                tile = add_products(splat_tile(norms, row), doubled, row, centred, 0, width)
                if excluding:
                    store_tile(sums, 0, tile)
                    least = splat(np.inf)
                    for part in range(min(TILE, size - row)):
                        least = minimum(
                            _unless_barred(load(sums, part), indexes[row + part], low, high), least
                        )
                else:
                    a, b, c, d, e, f = tile
                    least = minimum(minimum(minimum(a, b), minimum(c, d)), minimum(e, f))
                store(minima, at, least)
                best = minimum(least, best)
            reach = maximum(best + norm, 0.0) * (1 + rounding) + norm * rounding

        limit, best, winner, zero = reach - norm, splat(np.inf), splat(0), splat(0)
        for at in range(left, right):
            if any_at_most(load(minima, at), limit):
                row = at * TILE
                store_tile(
                    sums, 0, add_squared_gaps((zero, zero, zero, zero, zero, zero), rows, row, raw, 0, width)
                )
                for part in range(min(TILE, size - row)):
                    found, place = load(sums, part), indexes[row + part]
                    if excluding:
                        found = _unless_barred(found, place, low, high)
                    winner = where_less(
                        found, best, place, where_less(best, found, winner, minimum(place, winner))
                    )
                    best = minimum(found, best)

        store(sums, 0, best)
        store(sums, 1, winner)
        for lane in range(min(LANES, len(order) - first)):
            distance[order[first + lane]], index[order[first + lane]] = sums[0, lane], sums[1, lane]
