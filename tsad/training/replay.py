"""Keeping a bounded sample of each regime, and mixing the regimes for a run that learns them all."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, join
from tsad.io.runs import true_runs
from tsad.model.provenance import Provenance
from tsad.model.replay import Regime, ReplayBuffer
from tsad.training.recipe import DataRecipe
from tsad.training.training_set import Segment, row_digests

_SHORTEST_BLOCK, _FEWEST_CYCLES = 128, 3
_MOST_BLOCKS = 16
_FEWEST_KEPT = 64
_WHOLE_SHARE = 0.9  # a series that has less of its share was short to begin with


def replay_buffer(
    regimes: Sequence[Sequence[Chunk]], data: DataRecipe, period: int | None
) -> ReplayBuffer | None:
    """Every series of every regime gets an equal share of the room, and leaves what it does not need.

    Unless the user set its size, the room grows to a few cycles for each series.
    """
    groups = [[*_by_series(regime)] for regime in regimes if regime]
    if not (data.keep_values and groups):
        return None
    room = data.keep_values // (groups[0][0][0].values.shape[1] + 1)
    if "keep_values" not in data.model_fields_set:
        room = max(room, len({own[0].series for regime in groups for own in regime}) * _block_rows(period))
    share = _fair_share([_rows(each) for regime in groups for each in regime], room)
    kept = ([chunk for own in regime for chunk in thinned(own, share, period)] for regime in groups)
    return ReplayBuffer(tuple(tuple(join([replace(each, label=None)]) for each in own) for own in kept))


def check_room(replay: ReplayBuffer, provenance: Provenance) -> None:
    """Refuse a full buffer with so few rows of a series that learning from them would forget it."""
    sizes = [_rows(own) for regime in replay.regimes for own in _by_series(regime)]
    width, least = replay.stretches[0].values.shape[1] + 1, max(provenance.period or 0, _FEWEST_KEPT)
    room = provenance.recipe.get("data", {}).get("keep_values", DataRecipe().keep_values) // width
    totals = [_rows(own) for own in _by_series(replay.stretches)]
    fewest = min(total for total in totals if total >= _WHOLE_SHARE * max(sizes))
    if fewest < least and 2 * replay.rows >= room:
        raise TsadError(
            f"the replay buffer keeps only {fewest:,} rows of a series, too few to learn from; "
            f"train with keep_values = {len(sizes) * width * _block_rows(provenance.period):_} in [data]"
        )


def normal_regime(segments: Iterable[Segment]) -> Regime:
    """Without the rows that were labelled or set aside."""
    return tuple(
        part for segment in segments for part in runs_of(segment.normal, segment.usable, bridge=True)
    )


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


def interleaved(regimes: Sequence[Sequence[Chunk]], period: int | None) -> list[Chunk]:
    """Blocks of all regimes in turn, each regime in its own order.

    End to end, two set-points would pass for a drift to be forgiven, and a fold of the calibration would
    hold one that the other folds lack. Either would blind the model.
    """
    blocks = []
    for own in (own for regime in regimes for own in _by_series(regime)):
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
        run = np.ones(len(chunk) - len(own) + 1)
        found.append(np.convolve(own, run) > 0 if len(own) else np.zeros(len(chunk), bool))
    return found


def _block_rows(period: int | None) -> int:
    return max(_SHORTEST_BLOCK, _FEWEST_CYCLES * (period or 0))


def _block_count(rows: int, period: int | None) -> int:
    return int(np.clip(rows // _block_rows(period), 1, _MOST_BLOCKS))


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
