"""Whitening, distance and shares in one pass on a CPU, with one row in each vector lane."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.lanes import LANES, load, maximum, splat, store, vectors
from tsad.kernels.cpu.tiles import TILE, add_products, store_tile
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.threads import compiled, in_parallel


class Holes(NamedTuple):
    """What it takes to marginalise over missing values."""

    valid: np.ndarray
    holed: np.ndarray
    """For each row, whether any is missing."""
    precision: np.ndarray
    """(Gaussians, columns, columns)."""

    @classmethod
    def of(cls, valid: Tensor | None, rows: int, whitening: np.ndarray) -> Self:
        if valid is None:
            return cls(np.empty((0, 0), bool), np.zeros(rows, bool), np.empty((len(whitening), 0, 0)))
        seen, precise = valid.contiguous().numpy(), torch.from_numpy(whitening).double()
        return cls(seen, np.asarray(~seen.all(axis=1)), (precise.mT @ precise).contiguous().numpy())


def room_for_holes(holes: Holes, gaussians: int) -> tuple[np.ndarray, np.ndarray]:
    """For each Gaussian: a factor with two spare rows; and a list of holes, with their number last."""
    width = holes.precision.shape[1]
    return np.empty((gaussians, width + 2, width)), np.zeros((gaussians, width + 1), np.int64)


def run(errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int) -> tuple[Tensor, Tensor]:
    rows, width = errors.shape
    mean, scale, whitening = (part.contiguous().numpy() for part in gaussian)
    model = (mean, scale, whitening, whitening.T.copy(), 1 / np.square(whitening).sum(0))
    distance, shares = errors.new_empty(rows), errors.new_empty(rows, channels)
    holes = Holes.of(valid, rows, whitening[None])
    arrays = (errors.detach().numpy(), *holes, *model, distance.numpy(), shares.numpy())

    def work(start: int, stop: int) -> None:
        _score(
            start * LANES,
            min(stop * LANES, rows),
            *arrays,
            vectors(3, width + TILE),
            *room_for_holes(holes, 1),
        )

    in_parallel(work, -(-rows // LANES), grain=500_000 // (width * (width + 30)))
    return distance, shares


@compiled(forceinline=True)
def whiten(whitening: np.ndarray, x: np.ndarray, white: np.ndarray) -> None:
    zero, width = splat(0), len(whitening)
    for at in range(0, width, TILE):
        store_tile(
            white,
            at,
            add_products((zero, zero, zero, zero, zero, zero), whitening, at, x, 0, min(at + TILE, width)),
        )


@compiled(forceinline=True)
def attribute(transposed: np.ndarray, white: np.ndarray, pulls: np.ndarray) -> None:
    """The precision matrix times the errors, from the whitened ones."""
    zero, width = splat(0), len(transposed)
    for at in range(0, width, TILE):
        store_tile(
            pulls, at, add_products((zero, zero, zero, zero, zero, zero), transposed, at, white, at, width)
        )


@compiled("i8(b1[::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8)", fastmath={"contract"})
def _factor(
    valid: np.ndarray,
    precision: np.ndarray,
    factor: np.ndarray,
    diagonal: np.ndarray,
    holes: np.ndarray,
    before: int,
) -> int:
    """Eliminate the missing columns from the precision matrix, by that many steps of Cholesky's method.

    Fills `holes`, one row of `factor` for each, and the `diagonal` of what is left; returns their number.
    The first `before` holes are the previous row's. Holes stay oldest first, so the steps for a dead
    channel lead the list and are never taken again.
    """
    width = len(valid)
    count = done = 0
    for column in range(width):
        diagonal[column] = 1  # for now: this column is not listed yet
    for at in range(before):
        if not valid[holes[at]]:
            diagonal[holes[at]] = 0
            holes[count] = holes[at]
            done += count == at
            count += 1
    for column in range(width):
        if diagonal[column] and not valid[column]:
            holes[count] = column
            count += 1
        diagonal[column] = precision[column, column]

    for step in range(count):
        hole, row = holes[step], factor[step]
        if step >= done:
            for column in range(width):
                row[column] = precision[hole, column]
            for earlier in range(step):
                amount = factor[earlier, hole]
                for column in range(width):
                    row[column] -= amount * factor[earlier, column]
            amount = row[hole] ** -0.5
            for column in range(width):
                row[column] *= amount
        for column in range(width):
            diagonal[column] -= row[column] * row[column]
    return count


@compiled("void(f8[::1], f8[:, ::1], i8[::1])", fastmath={"contract", "reassoc"})
def _fill(x: np.ndarray, factor: np.ndarray, holes: np.ndarray) -> None:
    """Replace the zeros in the holes by their conditional means, by back substitution."""
    for step in range(len(holes) - 1, -1, -1):
        total = 0.0
        for column in range(len(x)):
            total += factor[step, column] * x[column]
        x[holes[step]] = -total / factor[step, holes[step]]


@compiled(
    "b1(f4[:, ::1], f4[:, ::1], i8, b1[:, ::1], b1[::1], f8[:, ::1], f8[:, ::1], i8[::1])", allocates=False
)
def marginalise(
    x: np.ndarray,
    weights: np.ndarray,
    first: int,
    valid: np.ndarray,
    holed: np.ndarray,
    precision: np.ndarray,
    factor: np.ndarray,
    holes: np.ndarray,
) -> bool:
    """For the rows from `first` that have holes; returns whether any has. It fills those in `x`, and puts
    in `weights` the marginal precision's inverse diagonal, then the factor that makes up for the holes.
    """
    width, found = len(precision), False
    for lane in range(min(LANES, len(holed) - first) if width else 0):
        if holed[first + lane]:
            seen, filled, diagonal, present, found = valid[first + lane], factor[-2], factor[-1], 0, True
            for column in range(width):
                filled[column] = x[column, lane] if seen[column] else 0
                present += seen[column]
            if present:
                holes[-1] = _factor(seen, precision, factor, diagonal, holes, holes[-1])
                _fill(filled, factor, holes[: holes[-1]])
            for column in range(width):
                x[column, lane] = filled[column]
                weights[column, lane] = 1 / diagonal[column] if seen[column] else 0
            weights[width, lane] = width / present
    return found


@compiled(
    "void(i8, i8, f4[:, :], b1[:, ::1], b1[::1], f8[:, :, ::1], f4[::1], f4[::1], f4[:, ::1], f4[:, ::1],"
    " f4[::1], f4[::1], f4[:, ::1], f4[:, :, ::1], f8[:, :, ::1], i8[:, ::1])"
)
def _score(
    start: int,
    stop: int,
    errors: np.ndarray,
    valid: np.ndarray,
    holed: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    whitening: np.ndarray,
    transposed: np.ndarray,
    usual_weights: np.ndarray,
    distance: np.ndarray,
    shares: np.ndarray,
    room: np.ndarray,
    factors: np.ndarray,
    holes: np.ndarray,
) -> None:
    width, channels, zero = len(mean), shares.shape[1], splat(0)
    x, white, weights = room[0], room[1], room[2]
    for first in range(start, stop, LANES):
        rows = min(LANES, stop - first)
        for lane in range(rows):
            for column in range(width):
                x[column, lane] = errors[first + lane, column]
        for column in range(width):
            store(x, column, (load(x, column) - mean[column]) / scale[column])
            store(weights, column, splat(usual_weights[column]))
        store(weights, width, splat(1))
        marginalise(x, weights, first, valid, holed, precision[0], factors[0], holes[0])
        whiten(whitening, x, white)
        attribute(transposed, white, x)
        squared = total = zero
        for channel in range(channels):
            attribution = zero
            for column in range(channel, width, channels):
                squared = squared + load(white, column) * load(white, column)
                attribution = attribution + load(x, column) * load(weights, column) * load(x, column)
            store(x, channel, attribution)
            total = total + attribution
        for channel in range(channels):
            store(x, channel, load(x, channel) / maximum(total, 1e-30))
        store(white, 0, squared)

        for lane in range(rows):
            distance[first + lane] = np.sqrt(white[0, lane] * weights[width, lane])
            for channel in range(channels):
                shares[first + lane, channel] = x[channel, lane]
