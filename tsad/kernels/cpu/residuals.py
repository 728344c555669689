"""Errors, their compressed sizes and their jitter on a CPU, each in one pass with a row in each lane."""

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.cpu.columns import columns_of, load_rows, store_rows
from tsad.kernels.cpu.exponential import LOG2_E, logarithm, power_of_two
from tsad.kernels.cpu.lanes import LANES, maximum, root, where_less
from tsad.kernels.threads import compiled, in_parallel


def residuals(
    values: Tensor, expected: Tensor, variances: Tensor, doubts: Tensor, at_first: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    tables = [columns_of(each) for each in (values, expected, variances, doubts)]
    arrays = *tables, columns_of(at_first), place.contiguous().numpy()
    in_parallel(_residuals, values.shape[1], *arrays, grain=400_000 // (1 + len(values)))
    return torch.from_numpy(tables[1].T), torch.from_numpy(tables[3].T)


def jitter(errors: Tensor, spreads: Tensor, variances: Tensor, usual: Tensor, place: Tensor) -> tuple[Tensor]:
    tables = [columns_of(each) for each in (errors, spreads, variances)]
    result = np.empty_like(tables[0])
    arrays = *tables, usual.numpy(), place.numpy().astype(np.float32)[None], result
    in_parallel(_jitter, len(result), *arrays, grain=200_000 // (1 + len(errors)))
    return (torch.from_numpy(result.T),)


def compress(errors: Tensor, spreads: Tensor, knee: float) -> tuple[Tensor]:
    result = np.empty(errors.shape[::-1], np.float32)
    arrays = columns_of(errors), columns_of(spreads), np.float32(knee), result
    in_parallel(_compress, len(result), *arrays, grain=200_000 // (1 + len(errors)))
    return (torch.from_numpy(result.T),)


@compiled("void(i8, i8, f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], i8[::1])")
def _residuals(
    start: int,
    stop: int,
    values: np.ndarray,
    expected: np.ndarray,
    variances: np.ndarray,
    doubts: np.ndarray,
    at_first: np.ndarray,
    place: np.ndarray,
) -> None:
    last = at_first.shape[1] - 1
    early = np.flatnonzero(place < last)
    for column in range(start, stop):
        for row in early:
            doubts[column, row] += at_first[column, place[row]] - at_first[column, last]
        for top in range(0, len(place), LANES):
            squared = (
                load_rows(doubts, column, top) + at_first[column, last] + load_rows(variances, column, top)
            )
            store_rows(doubts, column, top, root(squared))
            store_rows(
                expected, column, top, load_rows(values, column, top) - load_rows(expected, column, top)
            )


@compiled("void(i8, i8, f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1], f4[:, ::1])")
def _jitter(
    start: int,
    stop: int,
    errors: np.ndarray,
    spreads: np.ndarray,
    variances: np.ndarray,
    usual: np.ndarray,
    place: np.ndarray,
    result: np.ndarray,
) -> None:
    for column in range(start, stop):
        for top in range(0, errors.shape[1], LANES):
            sharpness = 1.0 / load_rows(spreads, column, top)
            step = (load_rows(errors, column, top) - load_rows(errors, column, top - 1)) * sharpness
            size = where_less(0.0, load_rows(place, 0, top), maximum(step, 0.0 - step), 0.0)
            tanh = 2.0 / (1.0 + power_of_two(size * (-(2**0.5) * LOG2_E))) - 1.0
            share = load_rows(variances, column, top) * sharpness * sharpness
            store_rows(result, column, top, (tanh - usual[column]) * share * share)


@compiled("void(i8, i8, f4[:, ::1], f4[:, ::1], f4, f4[:, ::1])")
def _compress(
    start: int, stop: int, errors: np.ndarray, spreads: np.ndarray, knee: float, result: np.ndarray
) -> None:
    for column in range(start, stop):
        for top in range(0, errors.shape[1], LANES):
            x = load_rows(errors, column, top) / (load_rows(spreads, column, top) * knee)
            size = logarithm(maximum(x, 0.0 - x) + root(x * x + 1.0))
            store_rows(result, column, top, size * where_less(x, 0.0, -knee, knee))
