"""Looking along the rows of a tensor: earlier rows, moving means and runs."""

import torch
from torch import Tensor


def lagged(rows: Tensor, lag: int = 1) -> Tensor:
    """For each row, the one `lag` before it. The first row stands in for those before it."""
    kept = max(len(rows) - lag, 0)
    return torch.cat([rows[:1].expand(len(rows) - kept, *rows.shape[1:]), rows[:kept]])


def moving_mean(rows: Tensor, width: int, *, ahead: int = 0) -> Tensor:
    """The mean of the `width` rows that end `ahead` rows after each. Beyond the ends, rows count as 0."""
    if width == 1:
        return rows
    padded = torch.nn.functional.pad(rows.movedim(0, -1), (width - ahead, ahead))
    sums = padded.cumsum(-1, dtype=torch.float64)
    return ((sums[..., width:] - sums[..., :-width]) / width).to(rows.dtype).movedim(-1, 0)


def centred_mean(rows: Tensor, width: int) -> Tensor:
    return moving_mean(rows, width, ahead=(width - 1) // 2)


def ends_run(flags: Tensor, length: int) -> Tensor:
    """Whether each flag is the last of at least `length` in a row."""
    reached = 1
    while reached < length:
        step = min(reached, length - reached)
        flags = torch.cat([torch.zeros_like(flags[:step]), flags[step:] & flags[:-step]])
        reached += step
    return flags


def is_held(values: Tensor, length: int) -> Tensor:
    """Whether each value is the last of at least `length` equal ones."""
    first = torch.zeros_like(values[:1], dtype=torch.bool)
    return ends_run(torch.cat([first, values[1:] == values[:-1]]), length - 1)
