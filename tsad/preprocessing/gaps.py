"""Stand-ins for missing values, so that a hole in one channel does not disturb the others."""

import numpy as np
import torch
from torch import Tensor

from tsad.preprocessing.boundaries import Boundaries
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.moving import lagged

_SOLVED_AT_ONCE = 1 << 26  # values in a batch of matrices on a card
_SOLVED_ON_HOST = 1 << 20
_FEWEST_ALIKE = 8


def carried(values: Tensor, longest: int, boundaries: Boundaries | None = None) -> Tensor:
    """(rows, channels) with each value carried into the `longest` missing ones after it."""
    for _ in range(longest):
        values = torch.where(values.isnan(), lagged(values, 1, boundaries), values)
    return values


def with_held(values: np.ndarray, channels: Channels) -> np.ndarray:
    """One stretch's raw rows, in which a held channel's reading stands until the next, up to its limit."""
    if not channels.held:
        return values
    values, row = values.copy(), np.arange(len(values))
    for name, longest in channels.held.items():
        column = values[:, list(channels.roles).index(name)]
        latest = np.maximum.accumulate(row * ~np.isnan(column))
        column[:] = np.where(row - latest <= longest, column[latest], np.nan)
    return values


def interpolated(
    values: Tensor, longest: int | None = None, boundaries: Boundaries | None = None, *, ends: bool = False
) -> Tensor:
    """(rows, channels) with straight lines across gaps of at most `longest` rows.

    With `ends`, such a gap at either end takes the nearest value.
    """
    rows, missing = len(values), values.isnan()
    place = torch.arange(rows, device=values.device)[:, None]
    before = place.masked_fill(missing, -1).cummax(0).values
    after = place.masked_fill(missing, rows).flip(0).cummin(0).values.flip(0)
    if boundaries:
        before, after = before.maximum(boundaries.first[:, None]), after.minimum(boundaries.last[:, None])
    first, last = values.gather(0, before.clamp(min=0)), values.gather(0, after.clamp(max=rows - 1))
    if ends:
        first, last = first.where(before >= 0, last), last.where(after < rows, first)
    line = first + (last - first) / (after - before) * (place - before)
    return torch.where(missing & (after - before - 1 <= (rows if longest is None else longest)), line, values)


def filled_from_others(values: Tensor, precision: Tensor, *, wait: bool = True) -> Tensor:
    """Standardised (rows, channels), with NaN replaced by what the row's other channels predict for it.

    A card solves every row, unless the host may `wait` to learn which have holes.
    """
    missing = values.isnan()
    filled = values.masked_fill(missing, 0)
    if values.is_cuda and not wait:
        return filled - _row_by_row(filled.double() @ precision, missing, precision).to(values.dtype)
    rows = missing.any(1).nonzero()[:, 0]
    if len(rows):
        solve = _by_pattern if values.device.type == "cpu" else _row_by_row
        filled[rows] -= solve(filled[rows].double() @ precision, missing[rows], precision).to(values.dtype)
    return filled


def _by_pattern(pulls: Tensor, missing: Tensor, precision: Tensor) -> Tensor:
    """Rows that lack the same channels share one small system. Rare ones are solved in batches."""
    packed = np.ascontiguousarray(np.packbits(missing.numpy(), axis=1))
    _, pattern, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    holes, sides, matrix, solved = missing.numpy(), pulls.numpy(), precision.numpy(), np.zeros(pulls.shape)
    is_common = counts >= _FEWEST_ALIKE
    common, rare = np.flatnonzero(is_common[pattern]), np.flatnonzero(~is_common[pattern])
    in_order = common[np.argsort(pattern[common], kind="stable")]
    for alike in np.split(in_order, counts[is_common].cumsum())[:-1]:
        absent = np.flatnonzero(holes[alike[0]])
        cells = np.ix_(alike, absent)
        solved[cells] = np.linalg.solve(matrix[np.ix_(absent, absent)], sides[cells].T).T
    sizes = holes[rare].sum(1)
    for size in np.unique(sizes).tolist():
        rows = rare[sizes == size]
        for batch in np.array_split(rows, min(len(rows), 1 + len(rows) * size**2 // _SOLVED_ON_HOST)):
            absent = holes[batch].nonzero()[1].reshape(-1, size)
            cells, systems = (batch[:, None], absent), matrix[absent[:, :, None], absent[:, None]]
            solved[cells] = np.linalg.solve(systems, sides[cells][..., None])[..., 0]
    return torch.from_numpy(solved)


def _row_by_row(pulls: Tensor, missing: Tensor, precision: Tensor) -> Tensor:
    """Each row solves a system of full width, so that the host need not learn where the holes are."""
    batch, parts = 1 + _SOLVED_AT_ONCE // precision.numel(), []
    for sides, holes in zip(pulls.split(batch), missing.split(batch), strict=True):
        systems = precision * (holes[:, :, None] & holes[:, None]) + torch.diag_embed((~holes).double())
        parts.append(torch.linalg.solve_ex(systems, (sides * holes)[..., None]).result[..., 0])
    return torch.cat(parts)


def standardised_precision(values: Tensor) -> Tensor:
    """The inverse covariance that `filled_from_others` needs, with a ridge against duplicated channels."""
    rows = values[:: max(1, len(values) // 50_000)].nan_to_num(0).double()
    return torch.linalg.inv(rows.T @ rows / len(rows) + 0.01 * torch.eye(rows.shape[1])).contiguous()
