"""A kernel's back ends, the choice between them, and the check that they agree."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.errors import log
from tsad.kernels.cuda import launch
from tsad.kernels.engine import Engine
from tsad.kernels.messages import one_line
from tsad.kernels.precision import full_precision_on

TOLERANCE = 1e-4
# Odd, so that the last block of every kernel is a partial one.
CHECK_ROWS = 333

Routine = Callable[..., Sequence[Tensor]]

_first_use = threading.Lock()


@dataclass(frozen=True, eq=False)
class Kernel:
    """Routines with the same arguments and results, by back end. `torch` is the reference."""

    name: str
    routines: dict[str, Routine]
    example: Callable[[int, torch.device], tuple[Any, ...]]
    """Seeded arguments for about that many rows of data."""
    _sound_on: dict[torch.device, bool] = field(default_factory=dict)

    def __call__(self, engine: Engine, *arguments: Any) -> Sequence[Tensor]:
        backend = engine.preferred if engine.preferred in self.routines else "torch"
        if backend == "cuda" and not self.is_sound_on(engine.device):
            backend = "torch"
        return self.run(backend, engine.device, *arguments)

    def run(self, backend: str, device: torch.device, *arguments: Any) -> Sequence[Tensor]:
        """Call one back end, with no check and no fallback."""
        with torch.no_grad() if torch.is_grad_enabled() else nullcontext(), full_precision_on(device):
            return self.routines[backend](*arguments)

    def error(self, backend: str, device: torch.device, reference_device: torch.device) -> float:
        """The largest difference from torch on the example: relative, or absolute for values under 1."""
        found = self.run(backend, device, *self.example(CHECK_ROWS, device))
        wanted = self.run("torch", reference_device, *self.example(CHECK_ROWS, reference_device))
        return max(_difference(a.cpu(), b.cpu()) for a, b in zip(found, wanted, strict=True))

    def is_sound_on(self, device: torch.device) -> bool:
        """Whether the CUDA back end agrees with torch there. It is checked once."""
        with _first_use:
            if device not in self._sound_on:
                self._sound_on[device] = self._check_cuda(device)
            return self._sound_on[device]

    def _check_cuda(self, device: torch.device) -> bool:
        if launch.load_cupy() is None:
            return False
        try:
            error = self.error("cuda", device, device)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:  # CuPy, NVRTC and the driver share no base class
            fault = f"failed ({one_line(failure)})"
        else:
            if error <= TOLERANCE:
                return True
            fault = f"differs from torch by {error:.1e}"
        log.warning(
            f"the CUDA kernel {self.name} {fault}; using torch on {device} instead. See `tsad doctor`"
        )
        return False


def late(module: str, function: str) -> Routine:
    """A routine of `tsad.kernels.<module>`, which is imported at the first call."""
    imported = cache(lambda: import_module(f"tsad.kernels.{module}"))
    return lambda *arguments: getattr(imported(), function)(*arguments)


def noise(device: torch.device, *shape: int) -> Tensor:
    """Standard normal float32 values for examples. The shape is the seed; no global generator moves."""
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape, np.float32)).to(device)


def _difference(found: Tensor, wanted: Tensor) -> float:
    if found.shape != wanted.shape or found.dtype != wanted.dtype:
        return math.inf
    same = (found == wanted) | (found.isnan() & wanted.isnan())
    gaps = (found.double() - wanted).abs() / (wanted.abs().clamp(min=1) if wanted.is_floating_point() else 1)
    return gaps.where(~same, 0).nan_to_num(math.inf, math.inf).max().item()
