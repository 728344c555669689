"""Tables that lie in memory column by column, so that a vector holds consecutive rows of one column."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from torch import Tensor

from tsad.kernels.cpu.lanes import FLOATS, LANES, intrinsic, vector
from tsad.kernels.wanted import Wanted, ranges


def columns_of(table: Tensor) -> np.ndarray:
    """(rows, columns) as a C-contiguous (columns, rows). It is no copy if the table lies that way."""
    columns = table.numpy(force=True).T
    return columns if columns.flags.c_contiguous else table.detach().T.contiguous().numpy()


def tops_of(rows: int, wanted: Wanted | None) -> np.ndarray:
    """The first rows of vectors that hold all that are wanted."""
    if wanted is None:
        return np.arange(0, rows, LANES)
    if len(wanted.starts) == 1:
        return np.arange(wanted.starts[0], min(wanted.stops[0], rows), LANES)
    return ranges(wanted.starts, np.minimum(wanted.stops, rows), LANES)


def room_for(columns: int, rows: int, tops: np.ndarray, fill: float = 0) -> np.ndarray:
    """For a kernel's results, with `fill` in the rows that lie in none of its vectors."""
    room = np.empty((columns, rows), np.float32)
    if len(tops) and (tops[1:] - tops[:-1] <= LANES).all():
        room[:, : tops[0]] = room[:, tops[-1] :] = fill
    else:
        room[:] = fill
    return room


def _place(context: Any, builder: Any, kind: Any, array: Any, column: Any, top: Any) -> tuple[Any, ...]:
    """The address of that row, whether a whole vector fits there, and the first and last lanes that do."""
    view = context.make_array(kind)(context, builder, array)
    rows, zero, lanes = builder.extract_value(view.shape, 1), top.type(0), top.type(LANES)
    before, left = builder.neg(top), builder.sub(rows, top)
    starts_inside, ends_inside = builder.icmp_signed(">=", top, zero), builder.icmp_signed(">=", left, lanes)
    return (
        builder.gep(view.data, [builder.add(builder.mul(column, rows), top)]),
        builder.and_(starts_inside, ends_inside),
        builder.select(starts_inside, zero, before),
        builder.select(ends_inside, lanes, left),
    )


def _copy_lanes(builder: Any, source: Any, target: Any, start: Any, stop: Any) -> None:
    source, target = (builder.bitcast(each, ir.FloatType().as_pointer()) for each in (source, target))
    with cgutils.for_range(builder, stop, start=start) as loop:
        builder.store(builder.load(builder.gep(source, [loop.index])), builder.gep(target, [loop.index]))


@intrinsic
def load_rows(typing: Any, columns: Any, column: Any, top: Any) -> Any:
    """The rows from `top` on, with 0 for those before the first and after the last."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, fits, start, stop = _place(context, builder, columns, *values)
        result, edge = cgutils.alloca_once(builder, FLOATS), cgutils.alloca_once(builder, FLOATS)
        with builder.if_else(fits, likely=True) as (whole, partly):
            with whole:
                builder.store(builder.load(builder.bitcast(address, FLOATS.as_pointer()), align=4), result)
            with partly:
                builder.store(FLOATS(None), edge)
                _copy_lanes(builder, address, edge, start, stop)
                builder.store(builder.load(edge), result)
        return builder.load(result)

    return vector(columns, types.intp, types.intp), generate


@intrinsic
def store_rows(typing: Any, columns: Any, column: Any, top: Any, value: Any) -> Any:
    """Lanes that lie past the last row are dropped."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, fits, start, stop = _place(context, builder, columns, *values[:3])
        edge = cgutils.alloca_once(builder, FLOATS)
        with builder.if_else(fits, likely=True) as (whole, partly):
            with whole:
                builder.store(values[3], builder.bitcast(address, FLOATS.as_pointer()), align=4)
            with partly:
                builder.store(values[3], edge)
                _copy_lanes(builder, edge, address, start, stop)

    return types.none(columns, types.intp, types.intp, vector), generate
