"""Sums, distances and votes for every width in one pass on a CPU, with one row in each vector lane."""

from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of, load_rows, room_for, store_rows, tops_of
from tsad.kernels.cpu.lanes import (
    any_at_most,
    load,
    load_from,
    maximum,
    minimum,
    root,
    splat,
    store,
    vectors,
    where_less,
)
from tsad.kernels.cpu.mahalanobis import Holes, attribute, marginalise, room_for_holes, whiten
from tsad.kernels.cpu.tiles import TILE
from tsad.kernels.judgement import Measure
from tsad.kernels.kept import kept
from tsad.kernels.threads import compiled, in_parallel
from tsad.kernels.wanted import Wanted

_LEAST_VOICE = 1e-30


def run(
    errors: Tensor,
    settled: Tensor | None,
    valid: Tensor | None,
    place: Tensor,
    measure: Measure,
    wanted: Wanted | None = None,
) -> list[Tensor]:
    (rows, channels), count = errors.shape, len(measure.widths)
    gaussians = kept([*chain(*measure.gaussians)], "numba", lambda: _stacked(measure))
    tables = columns_of(errors), columns_of(errors[:0] if settled is None else settled)
    settings = np.array(measure.widths), np.float32(measure.slack), measure.marginal
    holes, tops = Holes.of(valid, rows, gaussians[2]), tops_of(rows, wanted)
    levels, shares = room_for(3, rows, tops, 1), room_for(channels, rows, tops)
    arrays = *tables, place.numpy().astype(np.float32)[None], *gaussians, *settings, levels, shares

    def work(start: int, stop: int) -> None:
        room = (
            vectors(6 + 2 * count, channels + TILE),
            vectors(measure.widths[-1]),
            *room_for_holes(holes, count),
        )
        _judge(tops[start:stop], *arrays, *holes, *room)

    in_parallel(work, len(tops), grain=200_000 // (channels * (channels + 60)))
    return [torch.from_numpy(each) for each in (*levels, shares.T)]


def _stacked(measure: Measure) -> tuple[np.ndarray, ...]:
    mean, scale, whitening = (np.stack(parts) for parts in zip(*measure.gaussians, strict=True))
    return mean, 1 / scale, whitening, whitening.mT.copy(), 1 / np.square(whitening).sum(1)


@compiled(forceinline=True)
def _add_lags(
    table: np.ndarray,
    top: int,
    is_edge: bool,
    counts: np.ndarray,
    widths: np.ndarray,
    number: int,
    sums: np.ndarray,
) -> None:
    """The sums of that width, from those of the width before. Only at an edge do some lags not count."""
    lags = range(widths[number - 1] if number else 0, widths[number])
    for channel in range(len(table)):
        total = load(sums[number - 1], channel) if number else splat(0)
        if is_edge:
            for lag in lags:
                total = total + load_rows(table, channel, top - lag) * load(counts, lag)
        else:
            for lag in lags:
                total = total + load_from(table[channel], top - lag)
        store(sums[number], channel, total)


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
    slack: float,
    marginal: bool,
    levels: np.ndarray,
    shares: np.ndarray,
    valid: np.ndarray,
    holed: np.ndarray,
    precision: np.ndarray,
    room: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    holes: np.ndarray,
) -> None:
    channels, has_baseline = len(errors), settled.shape[1] > 0
    x, white, move, pulls, weights, tally = room[0], room[1], room[2], room[3], room[4], room[5]
    all_sums, all_others = room[6 : 6 + len(widths)], room[6 + len(widths) :]
    for top in tops:
        # Rows outside the table have a place of 0.
        is_edge = top < len(counts) or any_at_most(load_rows(place, 0, top), len(counts))
        for lag in range(len(counts) if is_edge else 0):
            store(counts, lag, where_less(load_rows(place, 0, top), lag, 0.0, 1.0))
        highest = highest_unsettled = splat(0)
        for number, width in enumerate(widths):
            _add_lags(errors, top, is_edge, counts, widths, number, all_sums)
            sums, others = all_sums[number], all_others[number]
            for channel in range(channels):
                store(x, channel, (load(sums, channel) - mean[number, channel]) * sharpness[number, channel])
                store(weights, channel, splat(usual_weights[number, channel]))
            whiten(whitening[number], x, white)
            share = forgiven = splat(0)
            if has_baseline:
                _add_lags(settled, top, is_edge, counts, widths, number, all_others)
                for channel in range(channels):
                    store(
                        move,
                        channel,
                        (load(sums, channel) - load(others, channel)) * sharpness[number, channel],
                    )
                share, forgiven = _forgive(whitening[number], x, white, move, pulls)
            if number or not marginal:
                attribute(transposed[number], white, pulls)
            borne_out, length = splat(1), maximum(_product(white, white, channels), 1e-12)
            for shorter in range(number):
                along, times = splat(0), width / widths[shorter]
                for channel in range(channels):
                    recent = load(all_sums[shorter], channel)
                    if has_baseline:
                        recent = recent - share * (recent - load(all_others[shorter], channel))
                    recent = (recent * times - mean[number, channel]) * sharpness[number, channel]
                    along = along + load(pulls, channel) * recent
                borne_out = minimum(borne_out, maximum((1 + slack * times) * along / length, 0.0))

            store(weights, channels, splat(1))
            if len(valid) and marginalise(
                x, weights, top, valid, holed, precision[number], factors[number], holes[number]
            ):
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
        all_votes = splat(0)
        for channel in range(channels):
            all_votes = all_votes + load(tally, channel)
        all_votes = maximum(all_votes, _LEAST_VOICE)
        store_rows(levels, 2, top, all_votes)
        for channel in range(channels):
            store_rows(shares, channel, top, load(tally, channel) / all_votes)
