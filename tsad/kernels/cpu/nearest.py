"""The exact neighbour search on a CPU, with one query in each vector lane.

Queries are put roughly in order of key. A vector of them screens the bank outwards from its own keys by
`|b|² - 2·q·b`, one multiply-add a column, until the gap in keys alone rules out the rest. That form cancels,
so the few tiles that come within its rounding error of the best are measured directly, and that decides.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.bank import packed
from tsad.kernels.cpu.lanes import (
    LANES,
    any_at_most,
    gather,
    load,
    maximum,
    minimum,
    splat,
    store,
    vectors,
    where_less,
)
from tsad.kernels.cpu.tiles import TILE, add_products, splat_tile, store_tile
from tsad.kernels.threads import compiled, in_parallel

_TILES_BETWEEN_TESTS = 4
_PIECE = 2048  # queries that are sorted together, and whose numbers stay in the cache meanwhile
_BUCKETS = 256


class Queries(NamedTuple):
    """Read where they lie: a query's numbers are `step` apart in its group's row of the `table`."""

    table: np.ndarray
    starts: np.ndarray
    """Negative for no query."""
    step: int
    centred: bool
    """Whether each loses its own mean."""

    @classmethod
    def of(cls, table: Tensor, starts: Tensor, step: int, *, centred: bool) -> Self:
        return cls(table.detach().contiguous().numpy(), starts.contiguous().numpy(), step, centred)


def run(
    queries: Queries, bank: Tensor, exclude: tuple[Tensor, Tensor] | None, rounding: float, tolerated: float
) -> tuple[Tensor, Tensor]:
    """A distance whose rounding is under that `tolerated` share of it stands as screened, with no index."""
    (groups, size, width), count = bank.shape, len(queries.starts)
    if (
        queries.starts.max(initial=-width * queries.step) + (width - 1) * queries.step
        >= queries.table.shape[1]
    ):
        raise ValueError(f"a query lies outside the {queries.table.shape[1]} numbers that there are")
    asked, tiles = np.flatnonzero(queries.starts >= 0).astype(np.uint32), size // TILE + 1
    barred = np.empty((2, 0), np.float32) if exclude is None else torch.stack(exclude).float().numpy()
    distance = np.full((groups, count), np.inf, np.float32)
    index = np.empty((groups, 0 if tolerated else count), np.int64)
    arrays = *queries, asked, barred, bank.detach().numpy(), *packed(bank, merge=exclude is None)

    def work(start: int, stop: int) -> None:
        _search(start, stop, rounding, tolerated, *arrays, distance, index, vectors(2 * width + TILE + tiles))

    in_parallel(work, groups * -(-len(asked) // _PIECE), grain=8_000_000 // (1 + size * width * len(asked)))
    return torch.from_numpy(distance), torch.from_numpy(index)


@compiled(fastmath={"contract"})
def _roughly_by_key(
    numbers: np.ndarray,
    starts: np.ndarray,
    step: int,
    asked: np.ndarray,
    slopes: np.ndarray,
    middle: float,
    spread: float,
) -> np.ndarray:
    """A counting sort, into buckets that are narrowest where most of the bank's keys lie."""
    keys, buckets = np.empty(len(asked), np.float32), np.empty(len(asked), np.uint32)
    ends = np.zeros(_BUCKETS + 1, np.uint32)
    for number, query in enumerate(asked):
        away = np.float32(-middle)
        for column in range(len(slopes)):
            away += numbers[np.uint64(starts[query] + column * step)] * slopes[column]
        keys[number] = away
    for number in range(len(keys)):
        away = keys[number]
        place = (away / (abs(away) + np.float32(spread)) + np.float32(1)) * np.float32(_BUCKETS / 2 - 1)
        buckets[number] = np.int32(place) & (_BUCKETS - 1)
    for bucket in buckets:
        ends[bucket + np.uint32(1)] += 1
    for number in range(_BUCKETS):
        ends[number + 1] += ends[number]
    order = np.empty_like(asked)
    for number, bucket in enumerate(buckets):
        order[ends[bucket]] = asked[number]
        ends[bucket] += 1
    return order


@compiled(forceinline=True)
def _unless_barred(distance: Any, index: Any, low: Any, high: Any) -> Any:
    return where_less(index, low, distance, where_less(index, high, np.inf, distance))


@compiled(forceinline=True, allocates=False)
def _measured(
    bank: np.ndarray, indexes: np.ndarray, raw: np.ndarray, low: Any, high: Any, best: Any, winner: Any
) -> Any:
    """The best distances and their indexes, once those rows have been measured too."""

    def row_of(number: int) -> Any:
        return bank[np.uint64(indexes[number])]

    def added(total: Any, gap: Any) -> Any:
        return total + gap * gap

    a = b = c = d = e = f = splat(0)
    u, v, w, x, y, z = row_of(0), row_of(1), row_of(2), row_of(3), row_of(4), row_of(5)
    for column in range(len(raw)):  # all six at once, so that their waits for memory overlap
        own = load(raw, column)
        a, b, c = added(a, own - u[column]), added(b, own - v[column]), added(c, own - w[column])
        d, e, f = added(d, own - x[column]), added(e, own - y[column]), added(f, own - z[column])
    for row, total in enumerate((a, b, c, d, e, f)):
        place = indexes[row]
        found = _unless_barred(total, place, low, high)
        winner = where_less(found, best, place, where_less(best, found, winner, minimum(place, winner)))
        best = minimum(found, best)
    return best, winner


@compiled(
    "void(i8, i8, f4, f4, f4[:, ::1], i8[::1], i8, b1, u4[::1], f4[:, ::1], f4[:, :, :], f4[:, ::1],"
    " f4[:, ::1], f4[:, :, :, ::1], f4[:, :, :, :, ::1], i8[::1], f4[:, ::1], i8[:, ::1], f4[:, ::1])"
)
def _search(
    first_piece: int,
    stop_piece: int,
    rounding: float,
    tolerated: float,
    table: np.ndarray,
    starts: np.ndarray,
    step: int,
    is_centred: bool,
    asked: np.ndarray,
    barred: np.ndarray,
    bank: np.ndarray,
    centres: np.ndarray,
    directions: np.ndarray,
    rows: np.ndarray,
    facts: np.ndarray,
    tiles: np.ndarray,
    distance: np.ndarray,
    index: np.ndarray,
    room: np.ndarray,
) -> None:
    width, pieces, excluding = bank.shape[2], -(-len(asked) // _PIECE), barred.shape[1] > 0
    raw, centred, room, minima = room[:width], room[width:], room[2 * width :], room[2 * width + TILE :]
    firsts = np.empty(LANES, np.int64)
    for piece in range(first_piece, stop_piece):
        group, part = divmod(piece, pieces)
        numbers, doubled, used, direction = table[group], rows[group], tiles[group], directions[group]
        norms, keys, indexes = facts[group, 0], facts[group, 1], facts[group, 2]
        order = _roughly_by_key(
            numbers,
            starts,
            step,
            asked[len(asked) * part // pieces : len(asked) * (part + 1) // pieces],
            direction - np.float32(direction.mean() * is_centred),
            keys[used // 2, 0, 0] + (centres[group] * direction).sum(),
            keys[3 * used // 4, 0, TILE - 1] - keys[used // 4, 0, 0] + 1e-12,
        )
        home = 0
        for first in range(0, len(order), LANES):
            for lane in range(LANES):
                query = order[np.uint64(min(first + lane, len(order) - 1))]
                firsts[lane] = starts[query]
                if excluding:
                    room[1, lane], room[2, lane] = barred[0, query], barred[1, query]
            mean = key = norm = splat(0)
            for column in range(width):
                store(raw, column, gather(numbers, firsts, column * step))
                mean = mean + load(raw, column)
            for column in range(width):
                store(raw, column, load(raw, column) - mean * np.float32(is_centred / width))
                offset = load(raw, column) - centres[group, column]
                store(centred, column, offset)
                key, norm = key + offset * direction[column], norm + offset * offset
            low, high = (load(room, 1), load(room, 2)) if excluding else (splat(0), splat(0))
            store(room, 0, key)
            while home + 1 < used and keys[home + 1, 0, 0] < room[0, LANES // 2]:
                home += 1

            best = reach = splat(np.inf)
            left = right = home
            while True:
                ahead = maximum(keys[np.uint64(min(right, used - 1)), 0, 0] - key, 0.0)
                behind = maximum(key - keys[np.uint64(max(left - 1, 0)), 0, TILE - 1], 0.0)
                begin = max(left - _TILES_BETWEEN_TESTS, 0) if any_at_most(behind * behind, reach) else left
                end = min(right + _TILES_BETWEEN_TESTS, used) if any_at_most(ahead * ahead, reach) else right
                if begin == left and end == right:
                    break
                for number in range(begin, end - (right - left)):
                    at = number if number < left else number + right - left
                    tile = add_products(splat_tile(norms, at), doubled, at, centred, 0, width)
                    if excluding:
                        store_tile(room, 0, tile)
                        least = splat(np.inf)
                        for row in range(TILE):
                            own = _unless_barred(load(room, row), indexes[at, 0, row], low, high)
                            least = minimum(own, least)
                    else:
                        a, b, c, d, e, f = tile
                        least = minimum(minimum(minimum(a, b), minimum(c, d)), minimum(e, f))
                    store(minima, at, least)
                    best = minimum(least, best)
                left, right = begin, end
                reach = maximum(best + norm, 0.0) * (1 + rounding) + norm * rounding

            screened, best, winner = maximum(best + norm, 0.0), splat(np.inf), splat(0)
            doubt, allowed = (screened + norm) * rounding, screened * tolerated
            if any_at_most(allowed, doubt) or not tolerated:
                limit = where_less(doubt, allowed, -np.inf, reach - norm)
                for at in range(left, right):
                    if any_at_most(load(minima, at), limit):
                        best, winner = _measured(bank[group], indexes[at, 0], raw, low, high, best, winner)
            store(room, 0, where_less(doubt, allowed, screened, best))
            store(room, 1, winner)
            for lane in range(min(LANES, len(order) - first)):
                query = order[np.uint64(first + lane)]
                distance[group, query] = room[0, lane]
                if not tolerated:
                    index[group, query] = room[1, lane]
