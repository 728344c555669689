import numpy as np
import pytest
import torch

from tsad.kernels.heads import Curve, Line, heads


def naive(row, line, curve):
    """One channel's expected value, variance and doubt."""
    features = row[line.columns]
    inside = np.clip(features, line.low, line.high)
    hidden = np.clip(inside, -5, 5)
    for weights, bias in (curve.first, curve.first_bias), (curve.second, curve.second_bias):
        total = weights @ hidden + bias
        hidden = total / (1 + np.exp(-total))
    bend, log_spread = curve.last @ hidden + curve.last_bias
    beyond = np.sum(((features - inside) * line.doubt) ** 2)
    bend += np.where(features < inside, line.below, line.above) @ (features - inside)
    return line.slopes @ features + bend, np.exp(2 * np.clip(log_spread, -12, 6)) + line.floor**2, beyond


@pytest.mark.parametrize(
    ("rows", "channels", "count", "width"), [(1, 1, 1, 1), (37, 3, 16, 7), (70, 5, 4, 16)]
)
def test_heads_are_those_of_a_plain_loop(any_engine, rows, channels, count, width):
    random = np.random.default_rng(0)

    def noise(*shape):
        return random.normal(size=(channels, *shape)).astype(np.float32)

    table = random.normal(0, 4, (rows, 9)).astype(np.float32)
    columns, reach = random.integers(9, size=(channels, count)), 3 + 3 * abs(noise(count))
    line = Line(columns, -reach, reach, *(noise(count) for _ in range(4)), abs(noise()))
    shapes = (width, count), (width,), (width, width), (width,), (2, width), (2,)
    curve = Curve(*(noise(*shape) / 3 for shape in shapes))
    curve.last[1:2] = 0
    arguments = (
        type(each)(*(torch.from_numpy(part).to(any_engine.device) for part in each)) for each in (line, curve)
    )
    found = torch.stack(heads(torch.from_numpy(table).to(any_engine.device), *arguments, any_engine), 2).cpu()
    own = [
        [type(each)(*(part[channel] for part in each)) for each in (line, curve)]
        for channel in range(channels)
    ]
    np.testing.assert_allclose(
        found, [[naive(row, *each) for each in own] for row in table], rtol=1e-4, atol=1e-4
    )
