"""One LSTM pass over a batch of windows, with a linear head. All three networks score through it."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine

# cuDNN refuses sequences of 65,536 steps or more.
_MOST_STEPS = 32_768
# Hidden values in one torch call, whose workspace is several times as large.
_BUDGET = {"cpu": 2**20, "cuda": 2**25}

# In training, folded weights are made anew for each call, so cuDNN has to copy them. They are tiny.
warnings.filterwarnings("ignore", message="RNN module weights are not part of single contiguous chunk")


class Layer(NamedTuple):
    """The weights of one layer, with gates in torch's order: input, forget, candidate, output."""

    input_weight: Tensor
    hidden_weight: Tensor
    bias: Tensor


class Head(NamedTuple):
    """A linear map of the top layer's hidden state."""

    weight: Tensor
    bias: Tensor


def unroll(x: Tensor, layers: Sequence[Layer], steps: int, state: Tensor) -> tuple[Tensor, Tensor]:
    """The top layer's hidden states (B, steps, H) and the last state, differentiably."""
    weights = [part for layer in layers for part in (*layer, torch.zeros_like(layer.bias))]
    hiddens, hidden, cell = torch.lstm(
        x.expand(-1, steps, -1),
        (state[0].contiguous(), state[1].contiguous()),
        _flattened(weights) if x.is_cuda and not torch.is_grad_enabled() else weights,
        has_biases=True,
        num_layers=len(layers),
        dropout=0.0,
        train=torch.is_grad_enabled(),
        bidirectional=False,
        batch_first=True,
    )
    return hiddens, torch.stack([hidden, cell])


def _flattened(weights: Sequence[Tensor]) -> list[Tensor]:
    """In one buffer, all matrices before all biases. cuDNN copies each weight that is not where it wants."""
    ordered = sorted(weights, key=lambda each: -each.dim())
    parts = torch.cat([each.flatten() for each in ordered]).split([each.numel() for each in ordered])
    placed = {id(each): part.view_as(each) for each, part in zip(ordered, parts, strict=True)}
    return [placed[id(each)] for each in weights]


def lstm(
    x: Tensor,
    layers: Sequence[Layer],
    head: Head,
    engine: Engine,
    *,
    steps: int | None = None,
    skip: int = 0,
    state: Tensor | None = None,
    stateless: bool = False,
) -> tuple[Tensor, Tensor]:
    """The head's outputs (B, steps - skip, outputs) and the last state, without gradients.

    `x` is (B, steps, inputs) in any layout, or (B, 1, inputs) for the same input at each of `steps` steps.
    A state is (2, layers, B, hidden): the hidden states, then the cells. It starts as zeros by default.
    A `stateless` run starts so, and returns the state of no window: for short ones it outweighs the outputs.
    """
    steps = x.shape[1] if steps is None else steps
    inputs, size = layers[0].input_weight.shape[1], layers[0].hidden_weight.shape[1]
    shape = (2, len(layers), 0 if stateless else len(x), size)
    state = x.new_zeros(shape) if state is None else state
    if x.shape[1:] not in ((steps, inputs), (1, inputs)) or state.shape != shape or skip < 0:
        raise ValueError(f"input {tuple(x.shape)} does not fit {steps} steps of an LSTM with {inputs} inputs")
    if 0 in (len(x), steps):
        return x.new_empty(len(x), max(steps - skip, 0), len(head.bias)), state
    # So few windows leave most vector lanes idle, and torch measures faster.
    if engine.preferred == "numba" and len(x) < min(size // 12, 10):
        engine = Engine(engine.device, "torch")
    outputs, state = LSTM(engine, x, layers, head, steps, min(skip, steps), state)
    return outputs, state


def _in_torch(
    x: Tensor, layers: Sequence[Layer], head: Head, steps: int, skip: int, state: Tensor
) -> tuple[Tensor, Tensor]:
    outputs, state, x = (
        x.new_empty(len(x), steps - skip, len(head.bias)),
        state.clone(),
        x.expand(-1, steps, -1),
    )
    size = state.shape[3]
    widest = max(x.shape[2], size, len(head.bias) // 4)
    batch = 1 + _BUDGET.get(x.device.type, _BUDGET["cuda"]) // (min(steps, _MOST_STEPS) * widest)
    for first in range(0, len(x), batch):
        windows = slice(first, first + batch)
        own = state[:, :, windows] if state.shape[2] else x.new_zeros(2, len(layers), len(x[windows]), size)
        for start in range(0, steps, _MOST_STEPS):
            stop = min(start + _MOST_STEPS, steps)
            hiddens, own[:] = unroll(x[windows, start:stop], layers, stop - start, own)
            if (kept := max(start, skip)) < stop:
                # Torch stores steps first, and in that order the head needs no copy of its input.
                by_step = torch.nn.functional.linear(hiddens.transpose(0, 1)[kept - start :], *head)
                outputs[windows, kept - skip : stop - skip] = by_step.transpose(0, 1)
    return outputs, state


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    weights, biases = noise(device, 4, 256, 64) / 8, noise(device, 3, 256)
    layers = [
        Layer(weights[0, :, :8].contiguous(), weights[1], biases[0]),
        Layer(weights[2], weights[3], biases[1]),
    ]
    x = noise(device, rows // 32, 40, 8)
    return x, layers, Head(noise(device, 8, 64), biases[2, :8]), 40, 8, x.new_zeros(2, 2, len(x), 64)


LSTM = Kernel("lstm", {"torch": _in_torch, "numba": late("cpu.lstm", "run")}, _example)
