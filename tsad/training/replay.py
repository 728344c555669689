"""Keeping a bounded sample of each era, and mixing the eras for a run that learns them all."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tsad.io.chunk import Chunk, join
from tsad.io.runs import true_runs
from tsad.members import linear
from tsad.model.replay import Era, Memory
from tsad.training.material import Piece, row_digests
from tsad.training.recipe import DataRecipe, Recipe

_SHORTEST_BLOCK, _FEWEST_CYCLES = 128, 3
_FEWEST_KEPT = 64
_WHOLE_SHARE = 0.9  # a series that has less of its share was short to begin with


def memory_of(eras: Sequence[Sequence[Chunk]], recipe: Recipe, period: int | None) -> Memory | None:
    """Every series of every era gets an equal share of the room, and leaves what it does not need."""
    groups = [[*_by_series(era)] for era in eras if era]
    if not (recipe.data.keep_values and groups):
        return None
    room = recipe.data.keep_values // (groups[0][0][0].values.shape[1] + 1)
    share = _fair_share([_rows(each) for era in groups for each in era], room)
    kept = tuple(
        tuple(join([replace(each, label=None)]) for own in era for each in thinned(own, share, period))
        for era in groups
    )
    return Memory(recipe.model_dump(mode="json", exclude_unset=True), kept)


def shortfall(memory: Memory, period: int | None) -> str | None:
    """Words for a full memory with so few rows of a series that learning from them would forget it."""
    sizes = [_rows(own) for era in memory.eras for own in _by_series(era)]
    width, least = memory.eras[0][0].values.shape[1] + 1, max(period or 0, _FEWEST_KEPT)
    room = memory.recipe.get("data", {}).get("keep_values", DataRecipe().keep_values) // width
    totals = [_rows(own) for own in _by_series(chunk for era in memory.eras for chunk in era)]
    fewest = min(total for total in totals if total >= _WHOLE_SHARE * max(sizes))
    if fewest >= least or 2 * memory.rows < room:
        return None
    enough = len(sizes) * width * max(_SHORTEST_BLOCK, _FEWEST_CYCLES * (period or 0))
    return (
        f"the model keeps only {fewest:,} rows of a series, too few for `tsad update` to learn from; "
        f"train with keep_values = {enough:_} in [data]"
    )


def normal_era(pieces: Iterable[Piece]) -> Era:
    """Without the rows that were labelled or set aside."""
    return tuple(part for piece in pieces for part in runs_of(piece.normal, piece.usable, bridge=True))


def runs_of(chunk: Chunk, chosen: np.ndarray, *, bridge: bool = False) -> list[Chunk]:
    """Each run of chosen rows. With `bridge`, a run goes on through a short hole."""
    starts, ends = true_runs(chosen)
    if bridge and len(starts):
        apart = starts[1:] - ends[:-1] > _SHORTEST_BLOCK // 4
        starts, ends = starts[np.r_[True, apart]], ends[np.r_[apart, True]]
    return [chunk[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def thinned(stretches: Sequence[Chunk], rows: int, period: int | None) -> list[Chunk]:
    """At most that many rows of one series, as blocks spread evenly over its time."""
    if (total := _rows(stretches)) <= rows:
        return list(stretches)
    count = _block_count(rows, period)
    starts = np.linspace(0, total - rows // count, count).astype(int).tolist()
    return [part for start in starts for part in _between(stretches, start, start + rows // count)]


def interleaved(eras: Sequence[Sequence[Chunk]], period: int | None) -> list[Chunk]:
    """Blocks of all eras in turn, each era in its own order.

    End to end, two set-points would pass for a drift to be forgiven, and a fold of the calibration would
    hold one that the other folds lack. Either would blind the model.
    """
    blocks = []
    for own in (own for era in eras for own in _by_series(era)):
        count = _block_count(total := _rows(own), period)
        for number in range(count):
            parts = _between(own, total * number // count, total * (number + 1) // count)
            blocks += [(own[0].series or "", (number + 0.5) / count, part) for part in parts]
    return [block[2] for block in sorted(blocks, key=lambda block: block[:2])]


def repeated_rows(chunks: Sequence[Chunk], others: Sequence[Chunk]) -> list[np.ndarray]:
    """For each chunk, its rows that the others have too, in a run too long to be chance."""
    known = np.concatenate([np.empty(0, np.uint64), *(row_digests(each.values) for each in others)])
    digests = [row_digests(chunk.values) for chunk in chunks]
    starts = np.isin(np.concatenate([known[:0], *digests]), known)
    found = []
    for chunk, own in zip(chunks, np.split(starts, np.cumsum([*map(len, digests)], dtype=int)), strict=False):
        found.append(
            np.convolve(own, np.ones(len(chunk) - len(own) + 1)) > 0
            if len(own)
            else np.zeros(len(chunk), bool)
        )
    return found


def _block_count(rows: int, period: int | None) -> int:
    return int(np.clip(rows // max(_SHORTEST_BLOCK, _FEWEST_CYCLES * (period or 0)), 1, linear.BLOCKS))


def _between(stretches: Sequence[Chunk], start: int, end: int) -> Iterator[Chunk]:
    """These rows of the stretches laid end to end."""
    for chunk in stretches:
        if start < len(chunk) and end > 0:
            yield chunk[max(start, 0) : end]
        start, end = start - len(chunk), end - len(chunk)


def _fair_share(sizes: Sequence[int], room: int) -> int:
    for place, size in enumerate(sorted(sizes)):
        if size > (share := room // (len(sizes) - place)):
            return max(share, 1)
        room -= size
    return max(sizes)


def _by_series(chunks: Iterable[Chunk]) -> Iterable[list[Chunk]]:
    grouped: dict[str | None, list[Chunk]] = {}
    for chunk in chunks:
        grouped.setdefault(chunk.series, []).append(chunk)
    return grouped.values()


def _rows(chunks: Iterable[Chunk]) -> int:
    return sum(map(len, chunks))
