"""Each channel's feed-forward network, as it is trained. It starts as the channel's line alone."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tsad.kernels.heads import Curve, Line, gathered, outputs


class Curves(nn.Module):
    """A layer is (channels, outputs, inputs and a bias). No channel's output depends on another's weights."""

    unit: Tensor
    start: Tensor

    def __init__(self, line: Line, intercept: Tensor, spread: Tensor, deviation: Tensor, width: int) -> None:
        """`spread` and `deviation` are the robust and the plain size of the line's errors."""
        super().__init__()
        channels, features = line.columns.shape
        for name, tensor in line._asdict().items():
            self.register_buffer(name, tensor, persistent=False)
        self.register_buffer("unit", torch.stack([deviation, torch.ones_like(spread)], 1), persistent=False)
        self.register_buffer("start", torch.stack([intercept, spread.log()], 1), persistent=False)
        read = (line.columns > 0).sum(1).clamp(min=1)[:, None, None]
        first = torch.randn(channels, width, features) / read.sqrt()
        self.first = nn.Parameter(torch.cat([first, torch.randn(channels, width, 1) / 2], 2))
        self.second = nn.Parameter(functional.pad(torch.randn(channels, width, width) / width**0.5, (0, 1)))
        self.last = nn.Parameter(torch.zeros(channels, 2, width + 1))

    @property
    def line(self) -> Line:
        return Line(*map(self.get_buffer, Line._fields))

    @property
    def curve(self) -> Curve:
        layers = self.first, self.second, self.last * self.unit[..., None]
        curve = Curve(*(part for layer in layers for part in (layer[..., :-1], layer[..., -1])))
        return curve._replace(last_bias=curve.last_bias + self.start)

    def forward(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """(rows, columns) to the expected values and the spreads, each (channels, rows)."""
        line = self.line
        expected, variance, _ = outputs(gathered(table, line.columns), line, self.curve)
        return expected, variance.sqrt()
