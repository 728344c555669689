import pytest
import torch
from torch.testing import assert_close

from tsad.kernels.engine import CPU, Engine
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder
from tsad.networks.stacked_lstm import StackedLSTM

NETWORKS = {
    "stacked": lambda: StackedLSTM(5, 3, 10, 2, 4),
    "encoder-decoder": lambda: EncoderDecoder(5, 3, 10),
    "cred": lambda: CRED(5, 3, 10, 4),
}
ENGINES = [
    CPU,
    Engine(CPU.device, "torch"),
    pytest.param(Engine(torch.device("cuda")), marks=pytest.mark.gpu),
]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("steps", [1, 2, 13])
@pytest.mark.parametrize("name", NETWORKS)
def test_infer_equals_forward(name, steps, engine):
    network, x = NETWORKS[name](), torch.randn(70, 5).unfold(0, steps, 3).mT
    wanted = network(x)
    found = network.to(engine.device).infer(x.to(engine.device), engine)
    assert found.shape[:2] == x.shape[:2]
    assert found.shape[-1] == 3
    assert not found.requires_grad
    assert_close(found.cpu(), wanted)


def test_a_forecast_sees_no_later_row_and_warm_up_is_dropped():
    network, x = NETWORKS["stacked"](), torch.randn(4, 12, 5)
    assert_close(network.infer(x[:, :8], CPU, warm_up=3), network(x)[:, 3:8])


@pytest.mark.parametrize("taught", [False, True])
def test_the_decoder_equals_a_step_by_step_one_gradients_included(taught):
    network, x = NETWORKS["encoder-decoder"](), torch.randn(4, 9, 5)
    _, state = network.encoder(x)
    rows = [network.head(state[0][0])]
    for row in range(8, 0, -1):
        _, state = network.decoder((x[:, row, :3] if taught else rows[0])[:, None], state)
        rows.insert(0, network.head(state[0][0]))
    found, wanted = network(x, x[:, :, :3] if taught else None), torch.stack(rows, 1)
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(y.square().sum(), network.parameters()) for y in (found, wanted)))


def test_cred_rebuilds_from_its_code_alone():
    network, x = NETWORKS["cred"](), torch.randn(2, 6, 5)
    assert network.encode(x).shape == (2, 4)
    assert not torch.allclose(*network(x))
    torch.nn.init.zeros_(network.squeeze.weight)
    assert_close(*network(x))
