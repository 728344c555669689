"""One LSTM pass over a batch of windows, with a linear head. All three networks score through it."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsad.kernels.engine import Engine

# Folded weights are made anew for each call, so cuDNN has to copy them. They are tiny.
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


def unroll(x: Tensor, layers: Sequence[Layer], steps: int, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """The top layer's hidden states (B, steps, H) and the last state, differentiably."""
    if state is None:
        state = x.new_zeros(2, len(layers), len(x), layers[0].hidden_weight.shape[1])
    weights = [part for layer in layers for part in (*layer, torch.zeros_like(layer.bias))]
    hiddens, hidden, cell = torch.lstm(
        x.expand(-1, steps, -1),
        (state[0].contiguous(), state[1].contiguous()),
        weights,
        has_biases=True,
        num_layers=len(layers),
        dropout=0.0,
        train=torch.is_grad_enabled(),
        bidirectional=False,
        batch_first=True,
    )
    return hiddens, torch.stack([hidden, cell])


@torch.no_grad()
def lstm(
    x: Tensor,
    layers: Sequence[Layer],
    head: Head,
    engine: Engine,
    *,
    steps: int | None = None,
    skip: int = 0,
    state: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The head's outputs (B, steps - skip, outputs) and the last state (2, layers, B, H)."""
    hiddens, state = unroll(x, layers, steps or x.shape[1], state)
    return torch.nn.functional.linear(hiddens[:, skip:], *head), state
