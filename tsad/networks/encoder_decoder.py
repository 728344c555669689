"""The encoder-decoder of Malhotra et al. (2016)."""

import torch
from torch import Tensor, nn

from tsad.kernels.engine import Engine
from tsad.kernels.lstm import Layer, lstm, unroll
from tsad.networks.weights import head_of, layers_of


class EncoderDecoder(nn.Module):
    """The encoder's last state starts a decoder, which rebuilds the window last row first.

    The first `outputs` of the `inputs` columns are rebuilt; the rest are context.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.encoder = nn.LSTM(inputs, hidden, batch_first=True)
        self.decoder = nn.LSTM(outputs, hidden, batch_first=True)
        self.head = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor, teacher: Tensor | None = None) -> Tensor:
        """(B, T, inputs) to (B, T, outputs), in forward row order.

        The decoder is fed its own output, or the true rows `teacher` (B, T, outputs) if they are given.
        """
        _, (hidden, cell) = self.encoder(x)
        hiddens = hidden.transpose(0, 1)
        if (steps := x.shape[1] - 1) > 0:
            if teacher is None:
                earlier, _ = unroll(_silence(x), [self.folded()], steps, torch.stack([hidden, cell]))
            else:
                earlier, _ = self.decoder(teacher[:, 1:].flip(1), (hidden, cell))
            hiddens = torch.cat([hiddens, earlier], 1)
        return self.head(hiddens).flip(1)

    @torch.no_grad()
    def infer(self, x: Tensor, engine: Engine) -> Tensor:
        """The free-running `forward` on the fastest kernel, without gradients."""
        head, steps = head_of(self.head), x.shape[1] - 1
        last, state = lstm(x, layers_of(self.encoder), head, engine, skip=steps, stateless=steps == 0)
        if steps == 0:
            return last
        earlier, _ = lstm(_silence(x), [self.folded()], head, engine, steps=steps, state=state)
        return torch.cat([earlier.flip(1), last], 1)

    def folded(self) -> Layer:
        """The free-running decoder as a layer that needs no input: its feedback is linear in its state."""
        ((feedback, hidden_weight, bias),) = layers_of(self.decoder)
        return Layer(
            feedback.new_zeros(len(feedback), 1),
            hidden_weight + feedback @ self.head.weight,
            bias + feedback @ self.head.bias,
        )


def _silence(x: Tensor) -> Tensor:
    """A stand-in input for the folded decoder, since torch's LSTM wants at least one column."""
    return x.new_zeros(len(x), 1, 1)
