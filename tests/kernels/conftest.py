import pytest
import torch

from tests.kernels.cuda_on_host import HostEngine
from tsad.kernels.engine import CPU, Engine


@pytest.fixture(params=["torch", "numba", "cuda-on-host", pytest.param("cuda", marks=pytest.mark.gpu)])
def any_engine(request, caplog):
    """Each back end in turn. Falling back to torch fails the test."""
    if request.param == "cuda-on-host":
        cupy = request.getfixturevalue("host_cupy")
        before = cupy.launches
        yield HostEngine(CPU.device)
        assert cupy.launches > before
    elif request.param == "cuda":
        yield Engine(torch.device("cuda"))
    else:
        yield Engine(CPU.device, "auto" if request.param == "numba" else "torch")
    assert not caplog.get_records("call")


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)
