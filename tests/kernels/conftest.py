import shutil
from types import SimpleNamespace

import pytest
import torch

from tests.kernels.cuda_on_host import STREAM, HostCupy, HostEngine
from tsad.kernels.cuda import launch
from tsad.kernels.engine import CPU, Engine


@pytest.fixture(scope="session")
def _host_cupy(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("running CUDA sources on the CPU needs g++")
    return HostCupy(tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def host_cupy(_host_cupy, monkeypatch):
    monkeypatch.setattr(launch, "load_cupy", lambda: _host_cupy)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=STREAM))
    return _host_cupy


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
