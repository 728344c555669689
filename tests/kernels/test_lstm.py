from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.special import expit

from tsad.kernels.cpu.lanes import lanes_for
from tsad.kernels.engine import CPU, Engine
from tsad.kernels.lstm import Head, Layer, lstm


@pytest.fixture(params=["torch", "auto", pytest.param("cuda", marks=pytest.mark.gpu)])
def engine(request):
    return Engine(torch.device("cuda")) if request.param == "cuda" else Engine(CPU.device, request.param)


def naive(x, layers, head, state):
    hidden, cell = state.cpu().double().numpy().copy()
    outputs = []
    for signal in x.cpu().double().numpy().transpose(1, 0, 2):
        for at, layer in enumerate(layers):
            from_input, from_hidden, bias = (part.cpu().numpy() for part in layer)
            i, f, g, o = np.split(signal @ from_input.T + hidden[at] @ from_hidden.T + bias, 4, axis=1)
            cell[at] = expit(f) * cell[at] + expit(i) * np.tanh(g)
            signal = hidden[at] = expit(o) * np.tanh(cell[at])
        outputs.append(signal @ head.weight.cpu().numpy().T + head.bias.cpu().numpy())
    return np.stack(outputs, axis=1), np.stack([hidden, cell])


def make(engine, windows, steps, inputs, size, depth, outputs):
    random = np.random.default_rng(0)

    def draw(*shape):
        return torch.tensor(random.normal(size=shape) / shape[-1] ** 0.5, device=engine.device).float()

    layers = [
        Layer(draw(4 * size, size if at else inputs), draw(4 * size, size), draw(4 * size))
        for at in range(depth)
    ]
    x = (3 * draw(3 * windows + steps - 3, inputs)).unfold(0, steps, 3).mT
    return x, layers, Head(draw(outputs, size), draw(outputs)), draw(2, depth, windows, size)


def check(found, wanted, skip=0):
    tolerance = 1e-4 if found[0].is_cuda else 1e-5  # cuDNN is the less exact, as `tsad doctor` shows
    np.testing.assert_allclose(found[0].cpu(), wanted[0][:, skip:], atol=tolerance)
    np.testing.assert_allclose(found[1].cpu(), wanted[1], atol=tolerance)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 1, 1), (37, 20, 3, 7, 3, 50), (16, 60, 70, 64, 2, 8)])
def test_matches_a_step_by_step_lstm(engine, shape):
    x, layers, head, state = make(engine, *shape)
    before, skip = state.clone(), shape[1] // 3
    check(lstm(x, layers, head, engine, skip=skip, state=state), naive(x, layers, head, state), skip)
    assert torch.equal(state, before)


def test_one_step_of_input_is_repeated(engine):
    x, layers, head, state = make(engine, 35, 1, 5, 9, 2, 3)
    found = lstm(x, layers, head, engine, steps=12)
    check(found, naive(x.expand(-1, 12, -1), layers, head, 0 * state))
    outputs, no_state = lstm(x, layers, head, engine, steps=12, stateless=True)
    assert (outputs.equal(found[0]), no_state.numel()) == (True, 0)


def test_huge_inputs_saturate(engine):
    x, layers, head, state = make(engine, 20, 80, 1, 8, 1, 2)
    x = x.sign() * 1e6
    x[0] = 1e6
    check(lstm(x, layers, head, engine, state=state), naive(x, layers, head, state))


def test_activations_are_accurate_over_their_whole_range():
    x = torch.linspace(-50, 50, 20_001).view(-1, 1, 1)
    layers = [Layer(torch.tensor([[1.0], [-1], [0.5], [2]]), torch.zeros(4, 1), torch.zeros(4))]
    head, state = Head(torch.ones(1, 1), torch.zeros(1)), torch.ones(2, 1, len(x), 1)
    found = lstm(x, layers, head, CPU, state=state)[1]
    np.testing.assert_allclose(found, naive(x, layers, head, state)[1], atol=5e-7)


def test_torch_never_gets_a_sequence_too_long_for_cudnn(monkeypatch):
    engine, lengths, real = Engine(CPU.device, "torch"), [], torch.lstm
    monkeypatch.setattr(
        torch, "lstm", lambda x, *rest, **named: lengths.append(x.shape[1]) or real(x, *rest, **named)
    )
    x, layers, head, _ = make(engine, 2, 66_000, 1, 32, 1, 1)
    outputs, _ = lstm(x, layers, head, engine, skip=40_000)
    assert len(lengths) > 2
    assert max(lengths) < 65_536
    torch.testing.assert_close(outputs[:, -600:], lstm(x[:, -900:], layers, head, CPU, skip=300)[0])


def test_threads_and_neighbours_do_not_change_a_window(three_threads):
    x, layers, head, _ = make(CPU, 150, 30, 4, 32, 2, 4)
    wanted = torch.cat([lstm(part, layers, head, CPU)[0] for part in x.split(10)])
    x = x.clone()
    x[0] = torch.nan
    with ThreadPoolExecutor(3) as pool:
        for found, _ in pool.map(lambda _: lstm(x, layers, head, CPU), range(6)):
            assert torch.equal(found[1:], wanted[1:])


def test_empty_and_mismatched_input():
    x, layers, head, _ = make(CPU, 3, 5, 2, 4, 1, 2)
    assert lstm(x[:0], layers, head, CPU)[0].shape == (0, 5, 2)
    assert lstm(x, layers, head, CPU, skip=9)[0].shape == (3, 0, 2)
    with pytest.raises(ValueError, match="does not fit"):
        lstm(x[:, :, :1], layers, head, CPU)


def test_lanes_follow_the_processor():
    processors = ["+sse2,-avx", "+sse2,+avx,+avx2,-avx512f", "+sse2,+avx,+avx512f", "+neon"]
    assert [lanes_for(features) for features in processors] == [8, 16, 32, 16]
