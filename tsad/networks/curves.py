"""Each channel's feed-forward network, as it is trained. It starts as the channel's line alone."""

import torch
from torch import Tensor, nn

from tsad.kernels.heads import Curve, Line, gathered, outputs


class Curves(nn.Module):
    """Every parameter's first dimension is the channel, and no channel's output depends on another's."""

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
        self.first = nn.Parameter(torch.randn(channels, width, features) / read.sqrt())
        self.first_bias = nn.Parameter(torch.randn(channels, width) / 2)
        self.second = nn.Parameter(torch.randn(channels, width, width) / width**0.5)
        self.second_bias = nn.Parameter(torch.zeros(channels, width))
        self.last = nn.Parameter(torch.zeros(channels, 2, width))
        self.last_bias = nn.Parameter(torch.zeros(channels, 2))

    @property
    def line(self) -> Line:
        return Line(*map(self.get_buffer, Line._fields))

    @property
    def curve(self) -> Curve:
        last, last_bias = self.last * self.unit[..., None], self.last_bias * self.unit + self.start
        return Curve(self.first, self.first_bias, self.second, self.second_bias, last, last_bias)

    def forward(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """(rows, columns) to the expected values and the spreads, each (channels, rows)."""
        line = self.line
        expected, variance, _ = outputs(gathered(table, line.columns), line, self.curve)
        return expected, variance.sqrt()
