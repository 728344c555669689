"""Standardising and compressing errors in one pass on a CPU, where torch's `asinh` is not vectorised."""

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of, load_rows, store_rows
from tsad.kernels.cpu.exponential import logarithm
from tsad.kernels.cpu.lanes import LANES, maximum, root, where_less
from tsad.kernels.threads import compiled, in_parallel


def run(errors: Tensor, spreads: Tensor, knee: float) -> tuple[Tensor]:
    result = errors.new_empty(errors.shape[::-1])
    arrays = columns_of(errors), columns_of(spreads), np.float32(knee), result.numpy()
    in_parallel(_compress, len(result), *arrays, grain=200_000 // (1 + len(errors)))
    return (result.T,)


@compiled("void(i8, i8, f4[:, ::1], f4[:, ::1], f4, f4[:, ::1])")
def _compress(
    start: int, stop: int, errors: np.ndarray, spreads: np.ndarray, knee: float, result: np.ndarray
) -> None:
    for column in range(start, stop):
        for top in range(0, errors.shape[1], LANES):
            x = load_rows(errors, column, top) / (load_rows(spreads, column, top) * knee)
            size = logarithm(maximum(x, 0.0 - x) + root(x * x + 1.0))
            store_rows(result, column, top, size * where_less(x, 0.0, -knee, knee))
