import numpy as np
import pytest
import torch

from tsad.kernels.descriptions import levels, shapes, window_means
from tsad.kernels.engine import CPU, Engine
from tsad.kernels.nearest import nearest_distance


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("channels", "window", "points"), [(1, 4, 4), (16, 16, 16), (35, 64, 16)])
def test_descriptions_are_those_of_a_plain_loop(backend, channels, window, points):
    values = np.random.default_rng(0).normal(3, 1, (100, channels)).astype(np.float32)
    starts, engine = [0, 5, 6, 100 - window], Engine(CPU.device, backend)
    arguments = torch.from_numpy(values), torch.tensor(starts), window
    step = window // points
    means = window_means(arguments[0].T, step)[step]
    found = shapes(means, arguments[1], step, points), levels(*arguments, engine)
    for channel in range(channels):
        for number, start in enumerate(starts):
            rows = values[start : start + window, channel]
            wanted = (
                rows.reshape(points, -1).mean(1) - rows.mean(),
                [rows.mean(), rows.std(), min(rows), max(rows)],
            )
            for ours, theirs in zip(found, wanted, strict=True):
                np.testing.assert_allclose(ours[channel, number], theirs, atol=1e-5)


def test_a_window_past_the_end_is_refused():
    with pytest.raises(ValueError, match="outside"):
        levels(torch.zeros(10, 2), torch.tensor([3]), 8, CPU)


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2, 0.1, 1])
def test_distances_alone_are_right_however_near_the_bank(noise):
    random = np.random.default_rng(0)
    bank = random.normal(5, 3, (2, 200, 16)).astype(np.float32)
    queries = (bank[:, :150] + noise * random.normal(size=(2, 150, 16))).astype(np.float32)
    wanted = np.square(queries[:, :, None].astype(float) - bank[:, None]).sum(3).min(2)
    found = nearest_distance(torch.from_numpy(queries), torch.from_numpy(bank), CPU)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
