"""Our LSTM kernel beside ONNX Runtime's and torch's, with the same weights, blocks and threads."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from speed.timing import best_seconds
from tsad.kernels.engine import CPU, Engine
from tsad.networks.stacked_lstm import StackedLSTM
from tsad.networks.weights import layers_of

_BLOCKS, _STEPS, _CHANNELS = 512, 152, 8


def against_onnx_runtime() -> None:
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        print("skipped: it needs the packages onnx and onnxruntime")
        return
    blocks = torch.randn(_BLOCKS, _STEPS, _CHANNELS)
    for layers, hidden in (1, 32), (2, 64):
        network = StackedLSTM(_CHANNELS, _CHANNELS, hidden, layers, 1).requires_grad_(False)
        own, plain = (partial(network.infer, blocks, engine) for engine in (CPU, Engine(CPU.device, "torch")))
        peer = _in_onnx_runtime(network, blocks)
        np.testing.assert_allclose(own()[:, :, 0], peer().swapaxes(0, 1), atol=1e-4)
        ours, theirs, in_torch = best_seconds(own, peer, plain, repeats=7)
        rate = _BLOCKS * _STEPS / ours
        print(f"A {layers}x{hidden} LSTM on {_BLOCKS} blocks of {_STEPS} rows: {rate:,.0f} rows a second")
        print(f"  {theirs / ours:.2f} times ONNX Runtime's, and {in_torch / ours:.2f} times torch's")


def _in_onnx_runtime(network: StackedLSTM, blocks: torch.Tensor) -> Callable[[], np.ndarray]:
    """It takes and gives steps first, and is spared the copies that would take."""
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    size, nodes = network.lstm.hidden_size, []
    tensors = {"axis": torch.tensor([1]), "head": network.head.weight.T, "bias": network.head.bias}
    for number, layer in enumerate(layers_of(network.lstm)):
        w, r, b = (part.unflatten(0, (4, size))[[0, 3, 1, 2]].flatten(0, 1)[None] for part in layer)
        weights = {f"w{number}": w, f"r{number}": r, f"b{number}": torch.cat([b, 0 * b], 1)}
        tensors |= weights
        nodes.append(helper.make_node("LSTM", [f"x{number}", *weights], [f"h{number}"], hidden_size=size))
        nodes.append(helper.make_node("Squeeze", [f"h{number}", "axis"], [f"x{number + 1}"]))
    nodes.append(helper.make_node("MatMul", [nodes[-1].output[0], "head"], ["product"]))
    nodes.append(helper.make_node("Add", ["product", "bias"], ["y"]))
    given, wanted = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, None)] for name in ("x0", "y"))
    constants = [numpy_helper.from_array(tensor.numpy(), name) for name, tensor in tensors.items()]
    graph = helper.make_graph(nodes, "lstm", given, wanted, constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # or it would slow the next in turn
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    inputs = {"x0": blocks.transpose(0, 1).contiguous().numpy()}
    return lambda: session.run(None, inputs)[0]
