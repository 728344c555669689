"""Whitening, distance and shares in one pass on a CPU, with one row in each vector lane."""

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.lanes import LANES, load, maximum, splat, store, vectors
from tsad.kernels.cpu.tiles import TILE, add_products, store_tile
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.threads import compiled, in_parallel


def run(errors: Tensor, valid: Tensor | None, gaussian: Gaussian, channels: int) -> tuple[Tensor, Tensor]:
    rows, width = errors.shape
    mean, scale, whitening = (part.contiguous().numpy() for part in gaussian)
    weights = 1 / np.einsum("ki,ki->i", whitening, whitening)
    model = (mean, scale, whitening, whitening.T.copy(), weights)
    distance, shares = errors.new_empty(rows), errors.new_empty(rows, channels)
    if valid is None:
        holed, seen, precision = np.zeros(rows, bool), np.empty((0, 0), bool), np.empty((0, 0))
    else:
        seen, precise = valid.contiguous().numpy(), gaussian.whitening.double()
        holed, precision = np.asarray(~seen.all(axis=1)), (precise.T @ precise).contiguous().numpy()
    arrays = (errors.detach().numpy(), seen, holed, precision, *model, distance.numpy(), shares.numpy())

    def work(start: int, stop: int) -> None:
        sweep = (np.empty(precision.shape), np.empty((2, width)), np.empty(width, np.int64))
        _score(start * LANES, min(stop * LANES, rows), *arrays, vectors(3, width + TILE), *sweep)

    in_parallel(work, -(-rows // LANES), grain=500_000 // (width * (width + 30)))
    return distance, shares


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
    "void(i8, i8, f4[:, :], b1[:, ::1], b1[::1], f8[:, ::1], f4[::1], f4[::1], f4[:, ::1], f4[:, ::1],"
    " f4[::1], f4[::1], f4[:, ::1], f4[:, :, ::1], f8[:, ::1], f8[:, ::1], i8[::1])"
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
    factor: np.ndarray,
    spare: np.ndarray,
    holes: np.ndarray,
) -> None:
    width, channels = len(mean), shares.shape[1]
    x, white, weights, filled, diagonal = room[0], room[1], room[2], spare[0], spare[1]
    lost, zero = 0, splat(0)
    zeros = (zero, zero, zero, zero, zero, zero)
    for first in range(start, stop, LANES):
        rows = min(LANES, stop - first)
        for lane in range(rows):
            for column in range(width):
                x[column, lane] = errors[first + lane, column]
        for column in range(width):
            store(x, column, (load(x, column) - mean[column]) / scale[column])
            store(weights, column, splat(usual_weights[column]))

        for lane in range(rows):
            row = first + lane
            distance[row] = 1  # for now: the factor that makes up for missing columns
            if holed[row]:
                present = 0
                for column in range(width):
                    filled[column] = x[column, lane] if valid[row, column] else 0
                    present += valid[row, column]
                if present:
                    lost = _factor(valid[row], precision, factor, diagonal, holes, lost)
                    _fill(filled, factor, holes[:lost])
                for column in range(width):
                    x[column, lane] = filled[column]
                    weights[column, lane] = 1 / diagonal[column] if valid[row, column] else 0
                distance[row] = width / present

        for at in range(0, width, TILE):
            store_tile(white, at, add_products(zeros, whitening, at, x, 0, min(at + TILE, width)))
        for at in range(0, width, TILE):
            store_tile(x, at, add_products(zeros, transposed, at, white, at, width))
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
            distance[first + lane] = np.sqrt(white[0, lane] * distance[first + lane])
            for channel in range(channels):
                shares[first + lane, channel] = x[channel, lane]
