"""The forecaster of Malhotra et al. (2015)."""

import torch
from torch import Tensor, nn

from tsad.kernels.engine import Engine
from tsad.kernels.lstm import lstm
from tsad.networks.weights import head_of, layers_of


class StackedLSTM(nn.Module):
    """LSTM layers, then a linear head that predicts the next `horizon` rows.

    The first `outputs` of the `inputs` columns are predicted; the rest are context.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int, layers: int, horizon: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.outputs = outputs
        self.lstm = nn.LSTM(inputs, hidden, layers, batch_first=True)
        self.head = nn.Linear(hidden, horizon * outputs)

    def forward(self, x: Tensor) -> Tensor:
        """(B, T, inputs) to (B, T, horizon, outputs): step t predicts rows t + 1 to t + horizon."""
        return self.head(self.lstm(x)[0]).unflatten(2, (self.horizon, self.outputs))

    @torch.no_grad()
    def infer(self, x: Tensor, engine: Engine, warm_up: int = 0) -> Tensor:
        """`forward` on the fastest kernel, without gradients and without the first `warm_up` steps."""
        predicted, _ = lstm(x, layers_of(self.lstm), head_of(self.head), engine, skip=warm_up, stateless=True)
        return predicted.unflatten(2, (self.horizon, self.outputs))
