"""Looking along the rows of a stretch, or of several, with nothing crossing their boundaries."""

import torch
from torch import Tensor

from tsad.preprocessing.boundaries import Boundaries


def lagged(rows: Tensor, lag: int = 1, boundaries: Boundaries | None = None) -> Tensor:
    """For each row, the one `lag` before it. The first row stands in for those before it."""
    if boundaries and lag > 1:
        return rows.index_select(0, (boundaries.index - lag).maximum(boundaries.first))
    parts = rows[:1].expand_as(rows[:lag]), rows[: max(len(rows) - lag, 0)]
    is_by_column = rows.dim() == 2 and not rows.is_contiguous()
    earlier = torch.cat([each.T for each in parts], 1).T if is_by_column else torch.cat(parts)
    return earlier.index_copy_(0, boundaries.starts, rows[boundaries.starts]) if boundaries else earlier


def leading(rows: Tensor, boundaries: Boundaries | None = None) -> Tensor:
    """For each row, the next. The last row stands in for the one after it."""
    if boundaries:
        return rows.index_select(0, (boundaries.index + 1).minimum(boundaries.last))
    return torch.cat([rows[1:], rows[-1:]])


def trailing_sum(rows: Tensor, width: int, boundaries: Boundaries | None = None) -> Tensor:
    """Of (rows, channels), over the latest `width` rows, a power of two. For flags, whether any is set."""
    for step in (1 << doubling for doubling in range(width.bit_length() - 1)):
        sums, heads = torch.empty_like(rows), boundaries.heads(step) if boundaries else slice(step)
        torch.add(rows[step:], rows[:-step], out=sums[step:])
        sums[heads] = rows[heads]
        rows = sums
    return rows


def moving_mean(rows: Tensor, width: int, *, ahead: int = 0, boundaries: Boundaries | None = None) -> Tensor:
    """The mean of the `width` rows that end `ahead` rows after each. Beyond the ends, rows count as 0."""
    if width == 1:
        return rows
    padded = torch.nn.functional.pad(rows.movedim(0, -1), (1, 0) if boundaries else (width - ahead, ahead))
    sums = padded.cumsum(-1, dtype=torch.float64)
    if boundaries:
        to_end = sums.index_select(-1, (boundaries.index + ahead).minimum(boundaries.last) + 1)
        to_start = sums.index_select(-1, (boundaries.index + (ahead + 1 - width)).maximum(boundaries.first))
    else:
        to_end, to_start = sums[..., width:], sums[..., :-width]
    return (to_end - to_start).to(rows.dtype).div_(width).movedim(-1, 0)


def centred_mean(rows: Tensor, width: int, boundaries: Boundaries | None = None) -> Tensor:
    return moving_mean(rows, width, ahead=(width - 1) // 2, boundaries=boundaries)


def ends_run(flags: Tensor, length: int, boundaries: Boundaries | None = None) -> Tensor:
    """Whether each of the flags (rows, channels) is the last of at least `length` in a row."""
    runs, reached = flags.view(torch.uint8), 1  # torch combines bytes far faster than booleans
    whole = torch.zeros_like(runs) if length > 1 else runs.clone()
    while reached < length:
        step = min(reached, length - reached)
        reached += step
        runs = torch.bitwise_and(
            runs[step:], runs[:-step], out=whole[length - 1 :] if reached == length else None
        )
    return (whole & (boundaries.place >= length - 1)[:, None] if boundaries else whole).view(torch.bool)


def is_held(values: Tensor, length: int, boundaries: Boundaries | None = None) -> Tensor:
    """Whether each value is the last of at least `length` equal ones."""
    same = torch.zeros_like(values, dtype=torch.bool)
    torch.eq(values[1:], values[:-1], out=same[1:])
    return ends_run(same & (boundaries.place > 0)[:, None] if boundaries else same, length - 1)
