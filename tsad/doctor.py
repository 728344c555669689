"""What this machine offers, whether every kernel is right on it, and how fast."""

import logging
import platform
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import tsad
from tsad.api.model import Model
from tsad.api.training import export, train
from tsad.errors import muted
from tsad.kernels.clusters import MOMENTS, REASSIGN
from tsad.kernels.cuda.launch import load_cupy
from tsad.kernels.descriptions import LEVELS
from tsad.kernels.dispatch import TOLERANCE, Kernel, one_line
from tsad.kernels.engine import CPU, Engine, usable_cards
from tsad.kernels.gaussian import PAIR_SUMS
from tsad.kernels.heads import HEADS
from tsad.kernels.judgement import COMPRESSED, JUDGED
from tsad.kernels.lstm import LSTM
from tsad.kernels.mahalanobis import CONDITIONAL_MEANS, MAHALANOBIS
from tsad.kernels.nearest import NEAREST, NEAREST_SHAPE
from tsad.kernels.pooling import POOLED, WINDOW_STARTS
from tsad.kernels.residuals import JITTER, RESIDUALS
from tsad.kernels.running_means import RUNNING_MEAN
from tsad.methods.generator import Plant

KERNELS = (
    *(LSTM, RUNNING_MEAN, HEADS, RESIDUALS, COMPRESSED, JITTER, JUDGED),
    *(PAIR_SUMS, MAHALANOBIS, CONDITIONAL_MEANS),
    *(LEVELS, WINDOW_STARTS, NEAREST, NEAREST_SHAPE, POOLED, MOMENTS, REASSIGN),
)
_LIBRARIES = ("torch", "pytorch-lightning", "numba", "numpy", "pandas", "pyarrow")
_OPTIONAL_LIBRARIES = ("cupy-cuda12x", "cupy-cuda13x", "dask")
_BENCH_ROWS = 2**16
_BENCH_SECONDS = 0.3


@dataclass(frozen=True)
class Check:
    """One back end of one kernel on one device, against torch on the CPU."""

    kernel: str
    device: str
    backend: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Workload:
    """A job for `--bench`. `prepare` does what must not be timed, and returns what must."""

    name: str
    rows: int
    prepare: Callable[[Engine], Callable[[], object]]


def versions() -> dict[str, str]:
    found = {"tsad": tsad.__version__, "Python": platform.python_version()}
    for name in _LIBRARIES + _OPTIONAL_LIBRARIES:
        for distribution in metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    if _cards():
        found |= {"CUDA": str(torch.version.cuda), "cuDNN": str(torch.backends.cudnn.version())}
    return found


def devices() -> dict[str, str]:
    """A line about the CPU and each card, or about why there is no card."""
    kind = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    found = {"cpu": f"{kind}, threads in use: {torch.get_num_threads()}"}
    for card in _cards():
        facts = torch.cuda.get_device_properties(card)
        found[str(card)] = f"{facts.name}, {facts.total_memory / 2**30:.0f} GB, sm_{facts.major}{facts.minor}"
    if not _cards() and torch.version.cuda is None:
        found["cuda"] = "none: this torch was built without CUDA. If you have a card, install a CUDA build"
    elif not _cards():
        found["cuda"] = f"none: torch found no NVIDIA card with a driver for CUDA {torch.version.cuda}"
    return found


def check_kernels() -> Iterator[Check]:
    """Every back end that can run here, torch on each card included."""
    places = [(CPU.device, "numba")]
    for card in _cards():
        places += [(card, "torch")] + ([(card, "cuda")] if load_cupy() else [])
    for device, backend in places:
        for kernel in KERNELS:
            if backend in kernel.routines:
                yield Check(kernel.name, str(device), backend, *_compared(kernel, backend, device))


def engines() -> list[Engine]:
    """What `--bench` compares. The first is the baseline."""
    return [Engine(device, backend) for device in (CPU.device, *_cards()) for backend in ("torch", "auto")]


def workloads() -> list[Workload]:
    def prepare(kernel: Kernel, engine: Engine) -> Callable[[], object]:
        return partial(kernel, engine, *kernel.example(_BENCH_ROWS, engine.device))

    kernels = [Workload(kernel.name, _BENCH_ROWS, partial(prepare, kernel)) for kernel in KERNELS]
    few = max(_BENCH_ROWS // 8, 256)
    return [
        *kernels,
        Workload("training", few, lambda engine: partial(_train, few, engine)),
        Workload("export", few, partial(_exporting, few)),
        Workload("scoring", _BENCH_ROWS, partial(_scoring, few, _BENCH_ROWS)),
    ]


def _plant(rows: int) -> pd.DataFrame:
    return Plant().rows(0, rows, faults=False).drop(columns="label")


def _train(rows: int, engine: Engine, run_dir: str | None = None) -> Model:
    """The default ensemble, for one epoch."""
    config = {"trainer": {"epochs": 1, "batches": rows // 256}, "threshold": {"false_alarm_rate": 0.05}}
    with muted(logging.INFO):
        return train(_plant(rows), config=config, run_dir=run_dir, **_place(engine))


def _exporting(rows: int, engine: Engine) -> Callable[[], object]:
    folder = tempfile.TemporaryDirectory()  # removed when the job that holds it is
    _train(rows, engine, folder.name)
    return lambda: export(folder.name, out=Path(folder.name) / "model.tsad")


def _scoring(trained_rows: int, rows: int, engine: Engine) -> Callable[[], object]:
    return partial(_train(trained_rows, engine).score, _plant(rows), **_place(engine))


def _place(engine: Engine) -> dict[str, Any]:
    return {"device": str(engine.device), "backend": engine.backend}


def rows_per_second(workload: Workload, engine: Engine) -> float:
    """The best of at least two runs, since the first may compile or fill caches."""
    job, seconds = workload.prepare(engine), list[float]()
    while len(seconds) < 2 or sum(seconds[1:]) < _BENCH_SECONDS:
        start = time.perf_counter()
        job()
        if engine.device.type == "cuda":
            torch.cuda.synchronize(engine.device)
        seconds.append(time.perf_counter() - start)
    return workload.rows / min(seconds[1:])


def _cards() -> list[torch.device]:
    return [torch.device("cuda", index) for index in range(usable_cards())]


def _compared(kernel: Kernel, backend: str, device: torch.device) -> tuple[bool, str]:
    try:
        error = kernel.error(backend, device, CPU.device)
    except Exception as failure:  # whatever is broken, the other checks are still wanted
        return False, one_line(failure)
    return error <= TOLERANCE, f"largest difference {error:.0e}"
