"""Running means on a CPU: each row adds its value, and takes out the one that is forgotten."""

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of
from tsad.kernels.running_means import LIFETIME
from tsad.kernels.threads import compiled, in_parallel


def run(rows: Tensor, place: Tensor, memory: int) -> tuple[Tensor]:
    means = rows.new_empty(rows.shape[::-1])
    arrays = columns_of(rows), place.contiguous().numpy(), memory, means.numpy()
    in_parallel(_means, len(means), *arrays, grain=100_000 // (1 + len(rows)))
    return (means.T,)


@compiled("void(i8, i8, f4[:, ::1], i8[::1], i8, f4[:, ::1])", fastmath={"contract"})
def _means(
    start: int, stop: int, columns: np.ndarray, place: np.ndarray, memory: int, means: np.ndarray
) -> None:
    """In float64, so that a huge value leaves no trace once it is taken out."""
    kept, forgotten = np.exp(-1 / memory), np.exp(-LIFETIME)
    weight = (1 - kept) / (1 - forgotten)
    for column in range(start, stop):
        values, own, mean = columns[column], means[column], 0.0
        for row in range(len(values)):
            oldest = values[np.uint64(row - min(place[row], LIFETIME * memory))]
            mean = kept * mean + weight * (values[row] - forgotten * oldest) if place[row] else values[row]
            own[row] = mean
