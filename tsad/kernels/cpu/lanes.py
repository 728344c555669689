"""A float32 vector type for Numba, whose own vectoriser cannot keep a block of sums in registers.

A `Vector` holds one number for each of `LANES` independent items (windows, rows or queries), so an item's
result never depends on its neighbours. Vectors take `+ - * /` with each other and with plain numbers. In
memory they are the rows of a C-contiguous (n, LANES) array. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable


def lanes_for(features: str) -> int:
    """The widest vector of which six, and their operands, fit in the processor's registers."""
    present = features.split(",")
    if "+avx512f" in present:
        return 32
    return 8 if "+sse2" in present and "+avx" not in present else 16


_chosen_features = getattr(config, "CPU_FEATURES", None)
LANES = lanes_for(get_host_cpu_features() if _chosen_features is None else _chosen_features)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
FUSABLE = ("contract",)
# Callers do not pass an intrinsic's first parameter, which Numba's type hints overlook.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(f"Vector{LANES}")


vector = Vector()
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), FLOATS.as_pointer())


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value if kind == vector else broadcast(builder, context.cast(builder, value, kind, types.float32))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define_operator(function: Any, instruction: str) -> None:
    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda left, right: vector if vector in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=FUSABLE)

    for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *operands)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _lanewise(emit: Callable[..., Any], result: Any, *kinds: Any) -> Any:
    """An intrinsic's signature and code, from `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, values))

    return result(*kinds), generate


def _where_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanewise(lambda builder, lanes: lanes, vector, number)


@intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left < right`, and `otherwise` in the rest."""
    return _lanewise(_where_less, vector, left, right, then, otherwise)


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    """The smaller in each lane; `right` where either is NaN."""
    return _lanewise(lambda builder, a, b: _where_less(builder, a, b, a, b), vector, left, right)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger in each lane; `right` where either is NaN."""
    return _lanewise(lambda builder, a, b: _where_less(builder, b, a, a, b), vector, left, right)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root in each lane."""

    def emit(builder: Any, lanes: Any) -> Any:
        kind, name = ir.FunctionType(FLOATS, [FLOATS]), f"llvm.sqrt.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [lanes])

    return _lanewise(emit, vector, value)


@intrinsic
def exponent_of(typing: Any, value: Any) -> Any:
    """The floor of a positive value's binary logarithm."""

    def emit(builder: Any, lanes: Any) -> Any:
        biased = builder.lshr(builder.bitcast(lanes, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), FLOATS)

    return _lanewise(emit, vector, value)


@intrinsic
def any_at_most(typing: Any, left: Any, right: Any) -> Any:
    """Whether `left <= right` in some lane."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _lanewise(emit, types.boolean, left, right)


@intrinsic
def add_to_exponent(typing: Any, value: Any, power: Any) -> Any:
    """`value * 2**n`, where n is the signed integer in the lowest bits of `power`."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        shifted = builder.shl(builder.bitcast(b, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(a, _INTEGERS), shifted), FLOATS)

    return _lanewise(emit, vector, value, power)


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(row_pointer(context, builder, array, *values), align=4)

    return vector(array, types.intp), generate


@intrinsic
def load_from(typing: Any, numbers: Any, index: Any) -> Any:
    """The vector that starts at any index of a flat array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(numbers)(context, builder, values[0]).data, [values[1]])
        return builder.load(builder.bitcast(first, FLOATS.as_pointer()), align=4)

    return vector(numbers, types.intp), generate


@intrinsic
def gather(typing: Any, numbers: Any, indexes: Any, offset: Any) -> Any:
    """`numbers[indexes + offset]`, of two flat arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(numbers)(context, builder, values[0]).data, [values[2]])
        places, lanes = context.make_array(indexes)(context, builder, values[1]).data, FLOATS(ir.Undefined)
        for lane in range(LANES):
            number = builder.load(builder.gep(first, [builder.load(cgutils.gep(builder, places, lane))]))
            lanes = builder.insert_element(lanes, number, ir.IntType(32)(lane))
        return lanes

    return vector(numbers, indexes, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], row_pointer(context, builder, array, *values[:2]), align=4)

    return types.none(array, types.intp, vector), generate


def vectors(*shape: int) -> np.ndarray:
    """Zeroed room for vectors, (*shape, LANES), that starts on a cache line."""
    size = math.prod(shape) * LANES
    room = np.zeros(size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + size].reshape(*shape, LANES)
