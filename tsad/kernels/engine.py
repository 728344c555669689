"""Where kernels run, and with which back end."""

import re
from dataclasses import dataclass
from typing import Literal

import torch

from tsad.errors import TsadError


@dataclass(frozen=True)
class Engine:
    """A device and a back end: `auto` takes the fastest kernel there, `torch` the plain reference."""

    device: torch.device
    backend: Literal["auto", "torch"] = "auto"

    @property
    def preferred(self) -> str:
        """The back end that kernels try first: `numba`, `cuda` or `torch`."""
        if self.backend == "torch":
            return "torch"
        return {"cpu": "numba", "cuda": "cuda"}.get(self.device.type, "torch")


CPU = Engine(torch.device("cpu"))


def is_out_of_memory(error: Exception) -> bool:
    """NumPy and CuPy raise a `MemoryError`. Torch has a class for a card's memory, but not the host's."""
    is_hosts = any(sign in str(error) for sign in ("DefaultCPUAllocator", "std::bad_alloc"))
    return is_hosts or isinstance(error, MemoryError | torch.OutOfMemoryError)


def usable_cards() -> int:
    """How many NVIDIA cards can run. `device_count` alone also counts those whose driver is too old."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def select_engine(device: str = "auto", backend: str = "auto") -> Engine:
    """The engine for a user's `--device` and `--backend`."""
    if backend not in ("auto", "torch"):
        raise TsadError(f"unknown back end {backend!r}; use auto or torch")
    if device == "auto":
        device = "cuda" if usable_cards() else "cpu"
    kind, _, index = device.partition(":")
    if not re.fullmatch("cpu|cuda(:(0|[1-9][0-9]*))?", device):
        raise TsadError(f"unknown device {device!r}; use auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= (cards := usable_cards()):
        raise TsadError(
            f"device {device} is not available: torch can use {cards} NVIDIA cards; "
            "use --device cpu, or run `tsad doctor`"
        )
    return Engine(torch.device(device), "torch" if backend == "torch" else "auto")
