"""Large arrays that live for one batch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa


def concatenated(arrays: Sequence[np.ndarray], dtype: Any = None) -> np.ndarray:
    """As `np.concatenate`, in memory from Arrow's pool. A lone array may come back as it is.

    NumPy's allocator hands large blocks back to the system, and faulting their pages in again for the next
    batch takes several times as long as filling them.
    """
    if len(arrays) == 1:
        return np.ascontiguousarray(arrays[0], dtype)
    kind, shape = np.dtype(dtype or arrays[0].dtype), (sum(map(len, arrays)), *arrays[0].shape[1:])
    room = np.ndarray(shape, kind, pa.allocate_buffer(math.prod(shape) * kind.itemsize))
    return np.concatenate(arrays, out=room)
