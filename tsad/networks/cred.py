"""CRED, the encoder-decoder with a dense code of Trentini (2021)."""

import torch
from torch import Tensor, nn

from tsad.kernels.engine import Engine
from tsad.kernels.lstm import lstm
from tsad.networks.weights import head_of, layers_of


class CRED(nn.Module):
    """An encoder squeezes the window into a code, which is the decoder's input at every step.

    The first `outputs` of the `inputs` columns are rebuilt; the rest are context.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int, code: int) -> None:
        super().__init__()
        self.encoder = nn.LSTM(inputs, hidden, batch_first=True)
        self.squeeze = nn.Linear(hidden, code)
        self.decoder = nn.LSTM(code, hidden, batch_first=True)
        self.head = nn.Linear(hidden, outputs)

    def encode(self, x: Tensor) -> Tensor:
        """(B, T, inputs) to (B, code)."""
        _, (hidden, _) = self.encoder(x)
        return self.squeeze(hidden[0])

    def forward(self, x: Tensor) -> Tensor:
        """(B, T, inputs) to (B, T, outputs)."""
        repeated = self.encode(x)[:, None].expand(-1, x.shape[1], -1)
        return self.head(self.decoder(repeated)[0])

    @torch.no_grad()
    def infer(self, x: Tensor, engine: Engine) -> Tensor:
        """`forward` on the fastest kernel, without gradients."""
        steps = x.shape[1]
        code, _ = lstm(
            x, layers_of(self.encoder), head_of(self.squeeze), engine, skip=steps - 1, stateless=True
        )
        return lstm(code, layers_of(self.decoder), head_of(self.head), engine, steps=steps, stateless=True)[0]
