"""A bank laid out for the neighbour search: sorted by key, packed in tiles, and kept for the next call.

A row's key is its place along the direction in which its group spreads most. Two rows are at least as far
apart as their keys.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from tsad.kernels.cpu.tiles import TILE
from tsad.kernels.kept import kept
from tsad.kernels.threads import compiled

_SAMPLE_ROWS = 48


class PackedBank(NamedTuple):
    centres: np.ndarray
    directions: np.ndarray
    rows: np.ndarray
    """(groups, tiles, width, TILE): -2·(b - centre)."""
    facts: np.ndarray
    """(groups, 3, tiles, 1, TILE): |b - centre|², key and index."""
    tiles: np.ndarray
    """How many tiles each group uses. Its last is filled up with copies of its last row."""


def packed(bank: Tensor, merge: bool) -> PackedBank:
    """The bank's layout, made once while the tensor lives unchanged: it costs as much as 200 queries.

    With `merge`, a run of equal rows (a flat channel gives thousands) becomes the one of lowest index.
    """
    return kept([bank], merge, lambda: _laid_out(bank.detach().numpy(), merge))


def _laid_out(bank: np.ndarray, merge: bool) -> PackedBank:
    groups, size, width = bank.shape
    tiles = math.ceil(size / TILE)
    layout = PackedBank(
        *_main_axes(bank),
        np.empty((groups, tiles, width, TILE), np.float32),
        np.empty((groups, 3, tiles, 1, TILE), np.float32),
        np.empty(groups, np.int64),
    )
    own = zip(bank, layout.centres, layout.directions, strict=True)
    keys = np.stack([((rows - centre) * direction).sum(1) for rows, centre, direction in own])
    order = keys.argsort(axis=1, kind="stable")
    _pack(bank, keys, order, merge, layout.centres, layout.rows, layout.facts, layout.tiles)
    return layout


def _main_axes(bank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's rough median and principal direction. A poor choice costs time, never exactness."""
    sample = bank[:, :: math.ceil(bank.shape[1] / _SAMPLE_ROWS)]
    centres = np.sort(sample, axis=1)[:, sample.shape[1] // 2].copy()
    offsets = _unit(sample.astype(np.float64) - centres[:, None])  # or one outlier would set the direction
    directions = offsets.var(axis=1) * np.linspace(1, 2, bank.shape[2]) ** 4
    for _ in range(6):
        directions = _unit(np.einsum("gsd,gs->gd", offsets, np.einsum("gsd,gd->gs", offsets, directions)))
    return centres, np.ascontiguousarray(directions, np.float32)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


@compiled(
    "void(f4[:, :, :], f4[:, ::1], i8[:, ::1], b1, f4[:, ::1], f4[:, :, :, ::1], f4[:, :, :, :, ::1],"
    " i8[::1])"
)
def _pack(
    bank: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
    merge: bool,
    centres: np.ndarray,
    rows: np.ndarray,
    facts: np.ndarray,
    tiles: np.ndarray,
) -> None:
    groups, size, width = bank.shape
    for group in range(groups):
        sources, count = order[group], 1
        for at in range(1, size):
            row, previous, column = sources[at], sources[count - 1], 0
            while merge and column < width and bank[group, row, column] == bank[group, previous, column]:
                column += 1
            if column < width:
                sources[count] = row
                count += 1
            elif row < previous:
                sources[count - 1] = row

        tiles[group] = (count + TILE - 1) // TILE
        for at in range(tiles[group] * TILE):
            row, tile, part, norm = sources[min(at, count - 1)], at // TILE, at % TILE, 0.0
            for column in range(width):
                offset = bank[group, row, column] - centres[group, column]
                rows[group, tile, column, part] = -(offset + offset)
                norm += offset * offset
            facts[group, 0, tile, 0, part] = norm
            facts[group, 1, tile, 0, part] = keys[group, row]
            facts[group, 2, tile, 0, part] = row
