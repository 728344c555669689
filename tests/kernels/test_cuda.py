"""The machinery around the CUDA kernels. Their results are tested beside the other back ends."""

import sys
from pathlib import Path

import pytest
import torch

from tests.kernels.cuda_on_host import HostEngine
from tsad.kernels.cuda import launch
from tsad.kernels.dispatch import Kernel
from tsad.kernels.engine import CPU, Engine
from tsad.kernels.precision import full_precision

SOURCES = sorted(path.stem for path in Path(launch.__file__).parent.glob("*.cu"))
HOST = HostEngine(CPU.device)


@pytest.mark.parametrize("name", SOURCES)
def test_sources_compile_for_every_architecture(name):
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    for architecture in 75, 80, 86, 89, 90:
        program = nvrtc.createProgram(launch.source(name), f"{name}.cu", [], [])
        try:
            nvrtc.compileProgram(program, [*launch.OPTIONS, f"--gpu-architecture=sm_{architecture}"])
        finally:
            assert not nvrtc.getProgramLog(program).strip("\0")
        assert name.encode() in nvrtc.getCUBIN(program)
        nvrtc.destroyProgram(program)


def test_cupy_accepts_our_stream_and_kernel_options():
    cupy = pytest.importorskip("cupy")
    assert cupy.cuda.Stream.from_external(launch._Stream(1)).ptr == 1
    assert [launch._kernel(cupy, name)[0].name for name in SOURCES] == SOURCES


@pytest.mark.parametrize("wrong", [torch.zeros(3, 2).double(), torch.zeros(2, 3).T, torch.zeros(3, 2).half()])
def test_a_tensor_that_cupy_would_misread_is_refused(host_cupy, wrong):
    rest = (torch.ones(3, 2).bool(), torch.zeros(2).double(), 3, 2, torch.zeros(16).double())
    with pytest.raises(TypeError, match=r"contiguous float\*"):
        launch.launch("pair_sums", (1,), (16, 16), wrong, *rest)


def doubling(cuda):
    return Kernel(
        "doubling", {"torch": lambda x: (2 * x,), "cuda": cuda}, lambda rows, device: (torch.ones(rows),)
    )


@pytest.mark.parametrize(
    ("cuda", "fault"),
    [
        (lambda x: (2.01 * x,), "differs from torch by 5.0e-03"),
        (lambda x: (x * torch.nan,), "differs from torch by inf"),
        (lambda x: (2 * x[:1],), "differs from torch by inf"),
        (lambda x: 1 / 0, "failed (ZeroDivisionError"),
    ],
)
def test_a_faulty_kernel_warns_once_and_gives_way_to_torch(host_cupy, caplog, cuda, fault):
    kernel = doubling(cuda)
    assert [kernel(HOST, torch.tensor([3.0]))[0].item() for _ in range(2)] == [6, 6]
    (warning,) = caplog.messages
    assert f"doubling {fault}" in warning


def test_a_sound_kernel_is_checked_once_and_not_dropped_for_a_full_card(host_cupy):
    sizes = []

    def cuda(x):
        sizes.append(len(x))
        if len(sizes) == 1:
            raise torch.OutOfMemoryError
        return (x + x,)

    kernel = doubling(cuda)
    with pytest.raises(torch.OutOfMemoryError):
        kernel(HOST, torch.ones(1))
    for engine in HOST, HOST, Engine(CPU.device, "torch"):
        kernel(engine, torch.ones(1))
    assert sizes[2:] == [1, 1]


def test_without_cupy_there_is_one_warning_for_all_kernels(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cupy", None)
    launch.load_cupy.cache_clear()
    results = [doubling(lambda x: 1 / 0)(HOST, torch.ones(1))[0].item() for _ in range(2)]
    launch.load_cupy.cache_clear()
    assert results == [2, 2]
    (warning,) = caplog.messages
    assert "install tspme-ad[cuda1" in warning


def test_tf32_is_off_until_the_last_user_leaves(request):
    def switches():
        return torch.backends.cudnn.rnn.fp32_precision, torch.backends.cuda.matmul.allow_tf32

    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    first, second = full_precision(), full_precision()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert switches() == ("ieee", False)
    assert switches() == ("tf32", True)
    assert torch.get_float32_matmul_precision() == "high"


def test_kernels_on_a_card_run_without_tf32():
    kernel = Kernel("peek", {"torch": lambda: torch.backends.cudnn.rnn.fp32_precision}, None)
    assert kernel(Engine(torch.device("cuda"), "torch")) == "ieee"
