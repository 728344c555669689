"""The register-blocked inner loop that the LSTM, Mahalanobis and neighbour kernels share.

A tile is a tuple of `TILE` vectors: the sums for consecutive rows of a matrix. A matrix is read where it
lies, one broadcast number at a time, so it needs no packing. A tile that overhangs it repeats its last row;
arrays that tiles are stored in need `TILE` spare rows.

Where rows are very short, finding six of them costs as much as using them. Such a matrix may be packed as
(tiles, columns, TILE) instead, and `row` then counts tiles.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from tsad.kernels.cpu.lanes import FUSABLE, broadcast, intrinsic, row_pointer, vector

# Six vectors of two registers keep two multiply-add units with a latency of five busy.
TILE = 6
_tile = types.UniTuple(vector, TILE)


def _row_starts(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> list[Any]:
    """Pointers to a tile's rows in a C-contiguous array."""
    view = context.make_array(kind)(context, builder, array)
    count, *width = cgutils.unpack_tuple(builder, view.shape)
    if kind.ndim == 3:
        first = builder.gep(view.data, [builder.mul(row, builder.mul(width[0], row.type(TILE)))])
        return [cgutils.gep(builder, first, offset) for offset in range(TILE)]
    last = builder.sub(count, count.type(1))
    rows = [builder.add(row, row.type(offset)) for offset in range(TILE)]
    rows = [builder.select(builder.icmp_signed("<", index, last), index, last) for index in rows]
    return [builder.gep(view.data, [builder.mul(index, width[0]) if width else index]) for index in rows]


@intrinsic
def splat_tile(typing: Any, numbers: Any, row: Any) -> Any:
    """The tile whose vector j has `numbers[row + j]` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = _row_starts(context, builder, numbers, *values)
        return context.make_tuple(builder, _tile, [broadcast(builder, builder.load(at)) for at in starts])

    return _tile(numbers, types.intp), generate


@intrinsic
def load_tile(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = row_pointer(context, builder, array, *values)
        parts = [builder.load(cgutils.gep(builder, first, offset), align=4) for offset in range(TILE)]
        return context.make_tuple(builder, _tile, parts)

    return _tile(array, types.intp), generate


@intrinsic
def store_tile(typing: Any, array: Any, row: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = row_pointer(context, builder, array, *values[:2])
        for offset, part in enumerate(cgutils.unpack_tuple(builder, values[2])):
            builder.store(part, cgutils.gep(builder, first, offset), align=4)

    return types.none(array, types.intp, _tile), generate


@intrinsic
def add_products(typing: Any, tile: Any, matrix: Any, row: Any, columns: Any, start: Any, stop: Any) -> Any:
    """The tile whose vector j has gained `matrix[row + j, k] * columns[k]` for k in `range(start, stop)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = [cgutils.alloca_once_value(builder, part) for part in cgutils.unpack_tuple(builder, values[0])]
        starts = _row_starts(context, builder, matrix, values[1], values[2])
        with cgutils.for_range(builder, values[5], start=values[4]) as loop:
            column = builder.load(row_pointer(context, builder, columns, values[3], loop.index), align=4)
            step = builder.mul(loop.index, loop.index.type(TILE if matrix.ndim == 3 else 1))
            for total, at in zip(sums, starts, strict=True):
                entry = broadcast(builder, builder.load(builder.gep(at, [step])))
                product = builder.fmul(entry, column, flags=FUSABLE)
                builder.store(builder.fadd(builder.load(total), product, flags=FUSABLE), total)
        return context.make_tuple(builder, _tile, [builder.load(total) for total in sums])

    return _tile(_tile, matrix, types.intp, columns, types.intp, types.intp), generate
