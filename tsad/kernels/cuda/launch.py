"""Launching a `.cu` kernel through CuPy, on torch's tensors and torch's current stream."""

import re
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.errors import log
from tsad.kernels.messages import one_line

OPTIONS = ("--std=c++17",)
_ELEMENTS = {"float": torch.float32, "double": torch.float64, "long long": torch.int64, "bool": torch.bool}
_SCALARS: dict[str, Any] = {"int": np.int32, "long long": np.int64, "float": np.float32}


def cupy_extra() -> str:
    """The extra of this package that installs the CuPy matching torch's CUDA."""
    return f"tspme-ad[cuda{(torch.version.cuda or '12').split('.')[0]}]"


@cache
def load_cupy() -> Any:
    """CuPy, or None after one warning."""
    try:
        return import_module("cupy")
    except Exception as failure:  # a broken installation raises much besides ImportError
        log.warning(
            f"CuPy is not usable ({one_line(failure)}); using torch on the GPU instead. "
            f"For the CUDA kernels, install {cupy_extra()}"
        )
        return None


def source(name: str) -> str:
    return Path(__file__).with_name(f"{name}.cu").read_text(encoding="utf-8")


def launch(name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Tensor | float) -> None:
    """Run the kernel `name` of `name.cu`. The first argument is a tensor, and decides the device.

    CuPy checks no argument, so each is held against its parameter in the source. Results are written into
    tensors that torch allocated: there is one memory pool, and one kind of out-of-memory error.
    """
    if 0 in grid:
        return
    cupy, first = load_cupy(), arguments[0]
    assert isinstance(first, Tensor)
    kernel, parameters = _kernel(cupy, name)
    stream = _Stream(torch.cuda.current_stream(first.device).cuda_stream)
    # Torch lends a tensor through DLPack only while its card is torch's own current one.
    with (
        torch.cuda.device_of(first),
        cupy.cuda.Device(first.device.index),
        cupy.cuda.Stream.from_external(stream),
    ):
        values = [_converted(cupy, *pair, first.device) for pair in zip(arguments, parameters, strict=True)]
        kernel(grid, block, tuple(values))


def blocks(count: int, size: int) -> int:
    return -(-count // size)


@dataclass
class _Stream:
    """The CUDA stream protocol, which torch's own streams speak only in recent versions."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@cache
def _kernel(cupy: Any, name: str) -> tuple[Any, list[tuple[str, str]]]:
    """The kernel, and each parameter's C type with a star if it is a pointer."""
    code = source(name)
    (declared,) = re.findall(rf"__global__ void {name}\((.*?)\)", code, re.DOTALL)
    parameters = re.findall(r"(float|double|long long|bool|int)(\*?) \w+", declared)
    return cupy.RawKernel(code, name, options=OPTIONS), parameters


def _converted(cupy: Any, value: Tensor | float, parameter: tuple[str, str], device: torch.device) -> Any:
    kind, star = parameter
    if not isinstance(value, Tensor):
        if not star:
            return _SCALARS[kind](value)
    elif star and value.dtype == _ELEMENTS[kind] and value.is_contiguous() and value.device == device:
        return cupy.from_dlpack(value.detach())
    raise TypeError(f"a CUDA kernel on {device} takes a contiguous {kind}{star} here, not {value!r}")
