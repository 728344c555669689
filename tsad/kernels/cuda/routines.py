"""The Python side of each `.cu` kernel: its buffers and its grid. Block shapes match the sources."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from tsad.kernels.cuda.launch import blocks, launch
from tsad.kernels.kept import kept

# Enough to keep the largest cards busy.
_BUSY_BLOCKS = 1024
_INFINITY_BITS = 0x7F800000
# Float64 values of scratch for `fill_holes`: 256 MB.
_FACTOR_ROOM = 2**25
WHITEN_ROOM = 4096
JUDGE_CHANNELS = 128
_ROWS_A_BLOCK = 128


def pair_sums(errors: Tensor, valid: Tensor, origin: Tensor) -> tuple[Tensor]:
    rows, width = errors.shape
    side = blocks(width, 16)
    slices = min(blocks(rows, 256), blocks(_BUSY_BLOCKS, side**2))
    sums = origin.new_empty(slices, 4, width, width)
    launch(
        "pair_sums",
        (side, side, slices),
        (16, 16),
        errors.contiguous(),
        valid.contiguous(),
        origin,
        rows,
        width,
        sums,
    )
    return (sums.sum(0),)


def fill_holes(x: Tensor, weights: Tensor, valid: Tensor, precision: Tensor) -> None:
    rows, width = x.shape
    block_rows = max(blocks(rows, min(4 * _BUSY_BLOCKS, blocks(_FACTOR_ROOM, width**2))), 8)
    count, lost = blocks(rows, block_rows), width - valid.sum(1)
    factors, sums = precision.new_empty(count, width, width), precision.new_empty(count, width)
    inputs = (x, weights, valid.contiguous(), lost, precision.contiguous(), rows, width, block_rows)
    launch("fill_holes", (count,), (64,), *inputs, factors, sums, lost.new_empty(count, width))


def whiten(x: Tensor, weights: Tensor, whitening: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    rows, width = x.shape
    block_rows = min(WHITEN_ROOM // width, 256)
    squared, attribution = x.new_empty(rows), x.new_empty(rows, channels)
    inputs = (part.contiguous() for part in (x, weights, whitening, whitening.T))
    sizes = (rows, width, channels, width if len(weights) > 1 else 0, block_rows)
    launch("whiten", (blocks(rows, block_rows),), (256,), *inputs, *sizes, squared, attribution)
    return squared, attribution


def running_mean(rows: Tensor, place: Tensor, memory: int, span: int) -> tuple[Tensor]:
    means = rows.new_empty(rows.shape[::-1])
    inputs = rows.T.contiguous(), place.contiguous(), len(rows), memory, span
    launch("running_mean", (blocks(len(rows), _ROWS_A_BLOCK), len(means)), (_ROWS_A_BLOCK,), *inputs, means)
    return (means.T,)


def heads(table: Tensor, line: Sequence[Tensor], curve: Sequence[Tensor]) -> list[Tensor]:
    channels, units, count = curve[0].shape
    results = [table.new_empty(channels, len(table)) for _ in range(3)]
    inputs = (part.contiguous() for part in (table.T, *line, *curve))
    grid = blocks(len(table), _ROWS_A_BLOCK), channels
    launch("heads", grid, (_ROWS_A_BLOCK,), *inputs, len(table), count, units, *results)
    return [each.T for each in results]


def judge(errors: Tensor, settled: Tensor | None, place: Tensor, measure: Any) -> tuple[Tensor, ...]:
    rows, channels = errors.shape
    tables = errors.T, (errors if settled is None else settled).T, place
    model = kept([*chain(*measure.gaussians)], "cuda", lambda: _stacked(measure.gaussians))
    levels, shares = errors.new_empty(3, rows), errors.new_empty(channels, rows)
    sizes = measure.slack, sum(measure.widths), rows, channels, settled is not None, measure.marginal
    inputs = (part.contiguous() for part in (*tables, *model))
    launch("judge", (blocks(rows, _ROWS_A_BLOCK),), (_ROWS_A_BLOCK,), *inputs, *sizes, levels, shares)
    return *levels, shares.T


def _stacked(gaussians: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    means, scales, whitenings = (torch.stack(parts) for parts in zip(*gaussians, strict=True))
    return means, scales, whitenings.square().sum(1).reciprocal_(), whitenings


def residuals(
    values: Tensor, expected: Tensor, variances: Tensor, doubts: Tensor, at_first: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    rows, channels = values.shape
    inputs = [part.contiguous() for part in (values.T, expected.T, variances.T, doubts.T, at_first, place)]
    grid = blocks(rows, _ROWS_A_BLOCK), channels
    launch("residuals", grid, (_ROWS_A_BLOCK,), *inputs, rows, len(at_first) - 1)
    return inputs[1].T, inputs[3].T


def jitter(errors: Tensor, spreads: Tensor, variances: Tensor, usual: Tensor, place: Tensor) -> tuple[Tensor]:
    (rows, channels), result = errors.shape, errors.new_empty(errors.shape[::-1])
    inputs = (part.contiguous() for part in (errors.T, spreads.T, variances.T, usual, place))
    launch("jitter", (blocks(rows, _ROWS_A_BLOCK), channels), (_ROWS_A_BLOCK,), *inputs, rows, result)
    return (result.T,)


def compress(errors: Tensor, spreads: Tensor, knee: float) -> tuple[Tensor]:
    result, count = errors.new_empty(errors.shape[::-1]), errors.numel()
    inputs = errors.T.contiguous(), spreads.T.contiguous()
    launch("compress", (blocks(count, _ROWS_A_BLOCK),), (_ROWS_A_BLOCK,), *inputs, count, knee, result)
    return (result.T,)


def nearest(queries: Tensor, bank: Tensor, exclude: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    starts = torch.arange(queries.shape[1], device=queries.device) * queries.shape[2]
    winners = _winners(queries.flatten(1), starts, 1, bank, exclude, centred=False)
    return (winners >> 32).int().view(torch.float32), winners & 0xFFFFFFFF


def nearest_shape(
    means: Tensor, starts: Tensor, step: int, bank: Tensor, exclude: tuple[Tensor, Tensor] | None
) -> tuple[Tensor]:
    return (_winners(means, starts, step, bank, exclude, centred=True).view(torch.float32)[:, 1::2],)


def _winners(
    table: Tensor,
    starts: Tensor,
    step: int,
    bank: Tensor,
    exclude: tuple[Tensor, Tensor] | None,
    *,
    centred: bool,
) -> Tensor:
    (groups, size, width), count = bank.shape, len(starts)
    winners = starts.new_full((groups, count), _INFINITY_BITS << 32)
    tiles = groups * blocks(count, 64)
    grid = (tiles, min(blocks(size, 128), blocks(_BUSY_BLOCKS, tiles)))
    inputs = (part.contiguous() for part in (table, starts, bank, *(exclude or (starts, starts))))
    launch("nearest", grid, (16, 16), *inputs, table.shape[1], step, centred, count, size, width, winners)
    return winners


def window_starts(places: Tensor, windows: Sequence[int], counts: Sequence[int]) -> Sequence[Tensor]:
    starts, grid = places.new_empty(sum(counts)), (blocks(counts[-1], _ROWS_A_BLOCK), len(counts))
    launch("window_starts", grid, (_ROWS_A_BLOCK,), places.contiguous(), places.shape[1], windows[0], starts)
    return (starts,)


def pooled(distances: Sequence[Tensor], places: Tensor, pooling: Any) -> tuple[Tensor, Tensor]:
    parts, rows = torch.cat(list(distances), 1), places.shape[1]
    (channels, slots), lengths = parts.shape, len(distances)
    facts, score, shares = parts.new_empty(2, slots), parts.new_empty(rows), parts.new_empty(channels, rows)
    sizes, block = (rows, slots, channels, pooling.windows[0]), (_ROWS_A_BLOCK,)
    grid = blocks(distances[-1].shape[1], _ROWS_A_BLOCK), lengths
    launch("weigh", grid, block, parts, pooling.usual, pooling.gauges, *sizes, pooling.points, facts)
    inputs = parts, facts, places.contiguous(), *sizes, lengths, pooling.causal, pooling.ceiling
    launch("spread", (blocks(rows, _ROWS_A_BLOCK),), block, *inputs, score, shares)
    return score, shares.T


def cluster_moments(points: Tensor, labels: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    clusters, width = len(counts), points.shape[1]
    grouped = points[labels.argsort(stable=True)].contiguous()
    starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
    means, covariances = points.new_empty(clusters, width), points.new_empty(clusters, width, width)
    grid = (blocks(covariances.numel(), 128),)
    launch("cluster_moments", grid, (128,), grouped, starts, clusters, width, means, covariances)
    return means, covariances


def reassign(
    points: Tensor,
    means: Tensor,
    whitenings: Tensor,
    labels: Tensor,
    classes: tuple[Tensor, Tensor, Tensor, Tensor],
) -> tuple[Tensor]:
    rows, width = points.shape
    moved = labels.new_empty(rows)
    inputs = (part.contiguous() for part in (points, means, whitenings, labels, *classes))
    launch("reassign", (blocks(rows, 128),), (128,), *inputs, rows, width, len(classes[3]), moved)
    return (moved,)
