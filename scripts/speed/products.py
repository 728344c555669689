"""The share of the machine's matrix-multiply rate that each CPU kernel reaches.

Only a kernel's products count as its work, and not its activations, sums or copies.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from speed.timing import best_seconds
from tsad.kernels.dispatch import noise
from tsad.kernels.engine import CPU
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.heads import HEADS
from tsad.kernels.judgement import Measure, judged
from tsad.kernels.lstm import LSTM
from tsad.kernels.nearest import nearest_distance

_SIDE, _ROWS = 1536, 30_000
_WIDTHS = (1, 4, 16)

Job = tuple[str, Callable[[], object], int]
"""What it is, how to run it, and how many multiply-adds that takes."""


def against_matrix_products() -> None:
    square = noise(CPU.device, _SIDE, _SIDE)
    # One after the other, since each library's threads spin for a while after a call.
    products = partial(np.matmul, *[square.numpy()] * 2), partial(torch.mm, square, square)
    peak = _SIDE**3 / min(best_seconds(each, repeats=7)[0] for each in products)
    print(f"A float32 matrix product, by the faster of NumPy and torch: {2 * peak / 1e9:,.0f} GFLOP/s")
    for name, job, work in _jobs():
        (seconds,) = best_seconds(job, repeats=9)
        print(f"  {name}: {2 * work / seconds / 1e9:,.0f} GFLOP/s, {work / seconds / peak:.0%} of that")


def _jobs() -> Iterator[Job]:
    table, line, curve = HEADS.example(_ROWS, CPU.device)
    weights = sum(each.numel() for each in (line.slopes, curve.first, curve.second, curve.last))
    yield "The channels' curves", partial(HEADS, CPU, table, line, curve), _ROWS * weights

    x, layers, head, *rest = LSTM.example(_ROWS, CPU.device)
    weights = sum(each.input_weight.numel() + each.hidden_weight.numel() for each in layers)
    yield "A 2x64 LSTM", partial(LSTM, CPU, x, layers, head, *rest), x.shape[0] * x.shape[1] * weights

    for channels in 8, 60:
        gaussian = Gaussian(torch.zeros(channels), torch.ones(channels), torch.eye(channels))
        errors, measure = noise(CPU.device, channels, _ROWS).T, Measure(_WIDTHS, [gaussian] * len(_WIDTHS), 2)
        job = partial(judged, errors, None, None, torch.arange(_ROWS), measure, CPU)
        yield f"Judging {channels} channels' errors", job, _ROWS * len(_WIDTHS) * channels * (channels + 1)

    queries, bank = noise(CPU.device, 8, _ROWS // 4, 16), noise(CPU.device, 8, 1024, 16)
    search = partial(nearest_distance, queries, bank, CPU)
    yield "The search, on noise, where it can skip nothing", search, queries.numel() * bank.shape[1]
