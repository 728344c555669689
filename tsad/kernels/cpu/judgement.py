"""Sums, distances and votes for every width in one pass on a CPU, with one row in each vector lane."""

from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of, load_rows, store_rows, tops_of
from tsad.kernels.cpu.lanes import load, maximum, minimum, root, splat, store, vectors, where_less
from tsad.kernels.cpu.mahalanobis import Holes, attribute, marginalise, room_for_holes, whiten
from tsad.kernels.cpu.tiles import TILE
from tsad.kernels.judgement import Measure
from tsad.kernels.kept import kept
from tsad.kernels.threads import compiled, in_parallel
from tsad.kernels.wanted import Wanted


def run(
    errors: Tensor,
    settled: Tensor | None,
    valid: Tensor | None,
    place: Tensor,
    measure: Measure,
    wanted: Wanted | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    (rows, channels), count = errors.shape, len(measure.widths)
    gaussians = kept([*chain(*measure.gaussians)], "numba", lambda: _stacked(measure))
    tables = columns_of(errors), columns_of(errors[:0] if settled is None else settled)
    settings = np.array(measure.widths), np.float32(measure.gate), measure.marginal
    levels, votes = errors.new_zeros(2, rows), errors.new_zeros(channels, rows)
    arrays = *tables, place.float().numpy()[None], *gaussians, *settings, levels.numpy(), votes.numpy()
    holes, tops = Holes.of(valid, rows, gaussians[2]), tops_of(rows, wanted)

    def work(start: int, stop: int) -> None:
        room = vectors(10, channels + TILE), vectors(measure.widths[-1]), *room_for_holes(holes, count)
        _judge(tops[start:stop], *arrays, *holes, *room)

    in_parallel(work, len(tops), grain=200_000 // (channels * (channels + 60)))
    return levels[0], levels[1], votes.T


def _stacked(measure: Measure) -> tuple[np.ndarray, ...]:
    mean, scale, whitening = (np.stack(parts) for parts in zip(*measure.gaussians, strict=True))
    return mean, 1 / scale, whitening, whitening.mT.copy(), 1 / np.square(whitening).sum(1)


@compiled(forceinline=True)
def _add_lags(
    table: np.ndarray,
    top: int,
    counts: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
    before: np.ndarray,
) -> None:
    for channel in range(len(table)):
        total = load(sums, channel) if start else splat(0)
        store(before, channel, total)
        for lag in range(start, stop):
            total = total + load_rows(table, channel, top - lag) * load(counts, lag)
        store(sums, channel, total)


@compiled(forceinline=True)
def _product(left: np.ndarray, right: np.ndarray, channels: int) -> Any:
    total = splat(0)
    for channel in range(channels):
        total = total + load(left, channel) * load(right, channel)
    return total


@compiled(forceinline=True)
def _forgive(
    whitening: np.ndarray, x: np.ndarray, white: np.ndarray, move: np.ndarray, moved: np.ndarray
) -> Any:
    """Take as much of the move off `x` and `white` as brings them nearest: that share, and its gain."""
    channels = len(whitening)
    whiten(whitening, move, moved)
    along, length = _product(white, moved, channels), _product(moved, moved, channels)
    share = minimum(maximum(along / maximum(length, 1e-12), 0.0), 1.0)
    for channel in range(channels):
        store(x, channel, load(x, channel) - share * load(move, channel))
        store(white, channel, load(white, channel) - share * load(moved, channel))
    return share, maximum(share * (2.0 * along - share * length), 0.0)


@compiled(
    "void(i8[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, :, ::1],"
    " f4[:, ::1], i8[::1], f4, b1, f4[:, ::1], f4[:, ::1], b1[:, ::1], b1[::1], f8[:, :, ::1],"
    " f4[:, :, ::1], f4[:, ::1], f8[:, :, ::1], i8[:, ::1])",
    allocates=False,
)
def _judge(
    tops: np.ndarray,
    errors: np.ndarray,
    settled: np.ndarray,
    place: np.ndarray,
    mean: np.ndarray,
    sharpness: np.ndarray,
    whitening: np.ndarray,
    transposed: np.ndarray,
    usual_weights: np.ndarray,
    widths: np.ndarray,
    gate: float,
    marginal: bool,
    levels: np.ndarray,
    votes: np.ndarray,
    valid: np.ndarray,
    holed: np.ndarray,
    precision: np.ndarray,
    room: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    holes: np.ndarray,
) -> None:
    channels, has_baseline = len(errors), settled.shape[1] > 0
    sums, shorter, others, others_shorter, x = room[0], room[1], room[2], room[3], room[4]
    white, move, pulls, weights, tally = room[5], room[6], room[7], room[8], room[9]
    for top in tops:
        for lag in range(len(counts)):
            store(counts, lag, where_less(load_rows(place, 0, top), lag, 0.0, 1.0))
        highest = highest_unsettled = splat(0)
        for number, width in enumerate(widths):
            reached = widths[number - 1] if number else 0
            _add_lags(errors, top, counts, reached, width, sums, shorter)
            for channel in range(channels):
                store(x, channel, (load(sums, channel) - mean[number, channel]) * sharpness[number, channel])
                store(weights, channel, splat(usual_weights[number, channel]))
            whiten(whitening[number], x, white)
            forgiven = splat(0)
            if has_baseline:
                _add_lags(settled, top, counts, reached, width, others, others_shorter)
                for channel in range(channels):
                    store(
                        move,
                        channel,
                        (load(sums, channel) - load(others, channel)) * sharpness[number, channel],
                    )
                share, forgiven = _forgive(whitening[number], x, white, move, pulls)
                for channel in range(channels):
                    recent = load(shorter, channel)
                    store(shorter, channel, recent - share * (recent - load(others_shorter, channel)))
            attribute(transposed[number], white, pulls)
            borne_out = splat(1)
            if number:
                for channel in range(channels):
                    recent = load(shorter, channel) * (width / reached) - mean[number, channel]
                    store(shorter, channel, recent * sharpness[number, channel])
                along, length = _product(pulls, shorter, channels), _product(white, white, channels)
                borne_out = minimum(maximum(gate * along / maximum(length, 1e-12), 0.0), 1.0)

            store(weights, channels, splat(1))
            if marginalise(x, weights, top, valid, holed, precision[number], factors[number], holes[number]):
                whiten(whitening[number], x, white)
                attribute(transposed[number], white, pulls)
            squared = _product(white, white, channels) * load(weights, channels)
            level = root(squared) * borne_out
            fading = maximum(level * level, 1.0) / maximum(squared, 1.0)
            unsettled = root(level * level + forgiven * fading)
            highest, highest_unsettled = maximum(highest, level), maximum(highest_unsettled, unsettled)

            if marginal:
                for channel in range(channels):
                    store(pulls, channel, load(x, channel))
                    store(weights, channel, where_less(0.0, load(weights, channel), 1.0, 0.0))
            total = splat(0)
            for channel in range(channels):
                store(x, channel, load(pulls, channel) * load(weights, channel) * load(pulls, channel))
                total = total + load(x, channel)
            voice = maximum(level * level * level * level, 0.0) / maximum(total, 1e-30)
            for channel in range(channels):
                before = load(tally, channel) if number else splat(0)
                store(tally, channel, before + voice * load(x, channel))
        store_rows(levels, 0, top, highest)
        store_rows(levels, 1, top, highest_unsettled)
        for channel in range(channels):
            store_rows(votes, channel, top, load(tally, channel))
