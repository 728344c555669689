"""The exact neighbour search on a CPU, with one query in each vector lane.

Queries are put roughly in order of key. A vector of them screens the bank outwards from its own keys by
`|b|² - 2·q·b`, one multiply-add a column, until the gap in keys alone rules out the rest. That form cancels,
so the few tiles that come within its rounding error of the best are measured directly, and that decides.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.bank import packed, roughly_by_key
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

_TILES_BETWEEN_TESTS = 4


def run(
    queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None, rounding: float, tolerated: float
) -> tuple[Tensor, Tensor]:
    """A distance whose rounding is under that `tolerated` share of it stands as screened, with no index."""
    (groups, count, width), size = queries.shape, bank.shape[1]
    centres, directions, *layout = packed(bank, merge=exclude is None)
    asked = np.ascontiguousarray(queries.detach().numpy())
    barred = np.empty((2, 0), np.float32) if exclude is None else torch.stack(exclude).float().numpy()
    distance, index = np.empty((groups, count), np.float32), np.empty((groups, count), np.int64)
    arrays = (
        asked,
        *roughly_by_key(asked, centres, directions, layout[1], layout[2]),
        barred,
        centres,
        *layout,
        distance,
        index,
    )

    def work(start: int, stop: int) -> None:
        tiles = size // TILE + 1
        _search(
            start,
            stop,
            rounding,
            tolerated,
            *arrays,
            vectors(2, width),
            vectors(TILE + tiles),
            np.empty(tiles, np.int64),
        )

    in_parallel(work, groups * -(-count // LANES), grain=500_000 // (size * width))
    return torch.from_numpy(distance), torch.from_numpy(index)


@compiled(forceinline=True)
def _unless_barred(distance: Any, index: Any, low: Any, high: Any) -> Any:
    return where_less(index, low, distance, where_less(index, high, np.inf, distance))


@compiled(
    "void(i8, i8, f4, f4, f4[:, :, ::1], f4[:, ::1], i8[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, :, :, ::1],"
    " f4[:, :, :, :, ::1], i8[::1], f4[:, ::1], i8[:, ::1], f4[:, :, ::1], f4[:, ::1], i8[::1])"
)
def _search(
    first_batch: int,
    stop_batch: int,
    rounding: float,
    tolerated: float,
    queries: np.ndarray,
    query_keys: np.ndarray,
    order: np.ndarray,
    barred: np.ndarray,
    centres: np.ndarray,
    rows: np.ndarray,
    facts: np.ndarray,
    tiles: np.ndarray,
    distance: np.ndarray,
    index: np.ndarray,
    columns: np.ndarray,
    room: np.ndarray,
    close: np.ndarray,
) -> None:
    _, count, width = queries.shape
    raw, centred, minima = columns[0], columns[1], room[TILE:]
    batches, home, excluding = (count + LANES - 1) // LANES, 0, barred.shape[1] > 0
    for batch in range(first_batch, stop_batch):
        group, first = batch // batches, batch % batches * LANES
        plain, doubled, used = rows[group, 0], rows[group, 1], tiles[group]
        norms, keys, indexes = facts[group, 0], facts[group, 1], facts[group, 2]
        for lane in range(LANES):
            query = order[group, min(first + lane, count - 1)]
            for column in range(width):
                raw[column, lane] = queries[group, query, column]
            room[0, lane] = query_keys[group, query]
            if excluding:
                room[1, lane], room[2, lane] = barred[0, query], barred[1, query]
        key, low, high, norm = load(room, 0), load(room, 1), load(room, 2), splat(0)
        for column in range(width):
            offset = load(raw, column) - centres[group, column]
            store(centred, column, offset)
            norm = norm + offset * offset
        home = home if first else 0
        while home + 1 < used and keys[home + 1, 0, 0] < room[0, LANES // 2]:
            home += 1

        best = reach = splat(np.inf)
        left = right = home
        for rightwards in range(1, -1, -1):
            while right < used if rightwards else left > 0:
                gap = maximum(
                    keys[right, 0, 0] - key if rightwards else key - keys[left - 1, 0, TILE - 1], 0.0
                )
                if not any_at_most(gap * gap, reach):
                    break
                start = right if rightwards else max(left - _TILES_BETWEEN_TESTS, 0)
                stop = min(right + _TILES_BETWEEN_TESTS, used) if rightwards else left
                left, right = min(left, start), max(right, stop)
                for at in range(start, stop):
                    tile = add_products(splat_tile(norms, at), doubled, at, centred, 0, width)
                    if excluding:
                        store_tile(room, 0, tile)
                        least = splat(np.inf)
                        for part in range(TILE):
                            least = minimum(
                                _unless_barred(load(room, part), indexes[at, 0, part], low, high), least
                            )
                    else:
                        a, b, c, d, e, f = tile
                        least = minimum(minimum(minimum(a, b), minimum(c, d)), minimum(e, f))
                    store(minima, at, least)
                    best = minimum(least, best)
                reach = maximum(best + norm, 0.0) * (1 + rounding) + norm * rounding

        screened, listed = maximum(best + norm, 0.0), np.uint64(0)
        doubt, allowed = (screened + norm) * rounding, screened * tolerated
        if any_at_most(allowed, doubt) or not tolerated:
            limit = where_less(doubt, allowed, -np.inf, reach - norm)
            for at in range(left, right):
                close[listed] = at
                listed += np.uint64(any_at_most(load(minima, at), limit))
        best, winner, zero = splat(np.inf), splat(0), splat(0)
        for entry in range(listed):
            at = close[entry]
            store_tile(
                room, 0, add_squared_gaps((zero, zero, zero, zero, zero, zero), plain, at, raw, 0, width)
            )
            for part in range(TILE):
                found, place = load(room, part), indexes[at, 0, part]
                if excluding:
                    found = _unless_barred(found, place, low, high)
                winner = where_less(
                    found, best, place, where_less(best, found, winner, minimum(place, winner))
                )
                best = minimum(found, best)

        store(room, 0, where_less(doubt, allowed, screened, best))
        store(room, 1, winner)
        for lane in range(min(LANES, count - first)):
            query = order[group, first + lane]
            distance[group, query], index[group, query] = room[0, lane], room[1, lane]
