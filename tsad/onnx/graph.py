"""Writing an ONNX graph as array expressions. Its numbers are float64, int64 or booleans."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from torch import Tensor

OPSET, IR_VERSION = 18, 8


class Graph:
    """The nodes and constants so far."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._constants: dict[tuple[Any, ...], onnx.TensorProto] = {}
        self._names = (f"v{number}" for number in count())

    def input(self, name: str, dtype: Any, shape: Sequence[int | str]) -> "Value":
        value = Value(self, name, dtype)
        self._inputs.append(value.described(shape))
        return value

    def constant(self, numbers: Any, dtype: Any = None) -> "Value":
        """Weights are stored as they are, and widened when the graph is loaded."""
        array = numbers.detach().cpu().numpy() if isinstance(numbers, Tensor) else np.asarray(numbers)
        if array.dtype == np.float32:
            dtype = dtype or float
        elif dtype is not None:
            array = array.astype(dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, next(self._names))
        return Value(self, self._constants[key].name, array.dtype).to(dtype or array.dtype)

    def node(
        self, op: str, inputs: Sequence["Value | None"], dtypes: Sequence[Any], **attributes: Any
    ) -> Any:
        """The results of an operator, one for each of `dtypes`."""
        results = [self._new(dtype) for dtype in dtypes]
        names = ["" if each is None else each.name for each in inputs]
        self._nodes.append(helper.make_node(op, names, [each.name for each in results], **attributes))
        return results

    def loop(
        self, times: "Value", step: Callable[..., Sequence["Value"]], state: Sequence["Value"] = ()
    ) -> list["Value"]:
        """`step(turn, *state)` gives the next state, and then any results, which are stacked."""
        outer, self._nodes = self._nodes, []
        turn, going, *before = (self._new(dtype) for dtype in (np.int64, bool, *(v.dtype for v in state)))
        after = [each.op("Identity") for each in (going, *step(turn, *before))]
        inputs = [turn.described(()), going.described(()), *(each.described() for each in before)]
        body = helper.make_graph(self._nodes, next(self._names), inputs, [each.described() for each in after])
        self._nodes = outer
        dtypes = [each.dtype for each in after[1:]]
        return self.node("Loop", [times, self.constant(True), *state], dtypes, body=body)

    def model(self, outputs: dict[str, "Value"], shape: Sequence[int | str]) -> onnx.ModelProto:
        nodes = [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()]
        results = [Value(self, name, value.dtype).described(shape) for name, value in outputs.items()]
        graph = helper.make_graph([], "tsad", self._inputs, results)
        needed = set(outputs)
        graph.node.extend(_needed(self._nodes + nodes, needed))
        graph.initializer.extend(each for each in self._constants.values() if each.name in needed)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)

    def _new(self, dtype: Any) -> "Value":
        return Value(self, next(self._names), dtype)


def _needed(nodes: Sequence[onnx.NodeProto], names: set[str]) -> list[onnx.NodeProto]:
    """The nodes that lead to these names, which grow by all that those nodes read."""
    kept = []
    for node in reversed(nodes):
        if names.intersection(node.output):
            inner = [each for attribute in node.attribute for each in attribute.g.node]
            names.update(name for each in (node, *inner) for name in each.input)
            kept.append(node)
    return kept[::-1]


def _unary(op: str, dtype: Any = None) -> Callable[["Value"], "Value"]:
    return lambda self: self.op(op, dtype=dtype)


def _binary(op: str, dtype: Any = None, *, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        first, second = (self.like(other), self) if swapped else (self, self.like(other))
        return first.op(op, second, dtype=dtype)

    return method


class Value:
    """An array in a graph. The other side of an operator may be a constant, and takes this side's type."""

    def __init__(self, graph: Graph, name: str, dtype: Any) -> None:
        self.graph, self.name, self.dtype = graph, name, np.dtype(dtype)

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", swapped=True)
    __matmul__ = _binary("MatMul")
    __pow__ = _binary("Pow")
    __and__, __or__ = _binary("And"), _binary("Or")
    __lt__, __le__ = _binary("Less", bool), _binary("LessOrEqual", bool)
    __gt__, __ge__ = _binary("Greater", bool), _binary("GreaterOrEqual", bool)
    equals = _binary("Equal", bool)
    __neg__, __abs__, __invert__ = _unary("Neg"), _unary("Abs"), _unary("Not")
    sqrt, exp, isnan = _unary("Sqrt"), _unary("Exp"), _unary("IsNaN", bool)

    def __floordiv__(self, other: Any) -> "Value":
        """Whole numbers must not be negative."""
        return (self / other).op("Floor") if self.dtype.kind == "f" else self / other

    def __mod__(self, other: Any) -> "Value":
        return self - self // other * other

    def op(self, op: str, *others: "Value", dtype: Any = None, **attributes: Any) -> "Value":
        return self.graph.node(op, [self, *others], [dtype or self.dtype], **attributes)[0]

    def described(self, shape: Sequence[int | str] | None = None) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(self.name, helper.np_dtype_to_tensor_dtype(self.dtype), shape)

    def like(self, other: Any) -> "Value":
        return other.to(self.dtype) if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def to(self, dtype: Any) -> "Value":
        if self.dtype == dtype:
            return self
        return self.op("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def where(self, condition: Any, other: Any) -> "Value":
        """This where the condition holds, and `other` elsewhere."""
        condition = condition if isinstance(condition, Value) else self.graph.constant(condition, bool)
        return condition.op("Where", self, self.like(other), dtype=self.dtype)

    def unless(self, condition: Any, other: Any) -> "Value":
        """`other` where the condition holds, and this elsewhere."""
        return self.like(other).where(condition, self)

    def clip(self, low: Any = None, high: Any = None) -> "Value":
        """NaN stays NaN, which ONNX's own operators do not promise."""
        raised = self if low is None else self.unless(self < low, low)
        return raised if high is None else raised.unless(raised > high, high)

    def fillna(self, other: Any) -> "Value":
        return self.unless(self.isnan(), other)

    def square(self) -> "Value":
        return self * self

    def log1p(self) -> "Value":
        """Adding 1 would round a tiny number, such as the score of a member that is scaled far down."""
        return (self + 1).op("Log").unless(self.square() < 1e-16, self)

    def expm1(self) -> "Value":
        return self.exp() - 1

    # ONNX Runtime has the next three only for float32.

    def sinh(self) -> "Value":
        return (self.exp() - (-self).exp()) / 2

    def asinh(self) -> "Value":
        return (abs(self) + (self.square() + 1).sqrt()).op("Log") * self.op("Sign")

    def silu(self) -> "Value":
        return self / ((-self).exp() + 1)

    def cumsum(self) -> "Value":
        """Along the rows."""
        return self.op("CumSum", self._whole(0))

    def lowest(self, count: int, axis: int) -> "Value":
        """In rising order."""
        inputs = [self, self._whole([count])]
        return self.graph.node("TopK", inputs, [self.dtype, np.int64], axis=axis, largest=0)[0]

    def sum(self, axis: int, *, keep: bool = False) -> "Value":
        return self._reduced("ReduceSum", axis, keep)

    def mean(self, axis: int, *, keep: bool = False) -> "Value":
        return self._reduced("ReduceMean", axis, keep)

    def max(self, axis: int) -> "Value":
        return self._reduced("ReduceMax", axis, False)

    def min(self, axis: int) -> "Value":
        return self._reduced("ReduceMin", axis, False)

    def any(self, axis: int, *, keep: bool = False) -> "Value":
        return self.sum(axis, keep=keep) > 0

    def argmax(self, axis: int) -> "Value":
        return self.to(float).op("ArgMax", dtype=np.int64, axis=axis, keepdims=0)

    def nonzero(self) -> "Value":
        """The indexes at which a vector is true."""
        return self.op("NonZero", dtype=np.int64).take(0)

    def size(self, axis: int = 0) -> "Value":
        return self.op("Shape", dtype=np.int64).take(axis)

    def arange(self) -> "Value":
        """The whole numbers below this one."""
        return self.like(0).op("Range", self, self.like(1))

    def take(self, indexes: Any, axis: int = 0) -> "Value":
        return self.op("Gather", self._whole(indexes), axis=axis)

    def with_rows(self, indexes: "Value", rows: "Value") -> "Value":
        """A copy in which those rows are replaced."""
        return self.op("ScatterND", indexes.unsqueeze(1), rows)

    def unsqueeze(self, axis: int) -> "Value":
        return self.op("Unsqueeze", self._whole([axis]))

    def reshape(self, *shape: int) -> "Value":
        """A 0 keeps that axis's size."""
        return self.op("Reshape", self._whole(shape))

    def transpose(self, *axes: int) -> "Value":
        return self.op("Transpose", perm=axes)

    def _reduced(self, op: str, axis: int, keep: bool) -> "Value":
        return self.to(float).op(op, self._whole([axis]), keepdims=int(keep))

    def _whole(self, numbers: Any) -> "Value":
        return numbers if isinstance(numbers, Value) else self.graph.constant(numbers, np.int64)


def cat(parts: Sequence[Value], axis: int) -> Value:
    return parts[0].op("Concat", *parts[1:], axis=axis) if len(parts) > 1 else parts[0]


def stack(parts: Sequence[Value], axis: int) -> Value:
    return cat([part.unsqueeze(axis) for part in parts], axis)


def total(parts: Sequence[Value]) -> Value:
    return sum(parts[1:], parts[0])
