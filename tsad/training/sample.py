"""A bounded, seeded sample of contiguous blocks from recordings of any size."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from tsad.io.chunk import Chunk, join
from tsad.io.recording import Recording

_READ_ROWS = 32_768
_BLOCKS = 64
_SMALLEST_BLOCK = 2048


@dataclass
class _Block:
    place: tuple[str, int, int, int]
    """Series, recording, stretch and first row: the block's place in time order."""
    file: tuple[int, int]
    luck: float
    chunk: Chunk


def sample_stretches(
    recordings: Sequence[Recording],
    max_rows: int,
    seed: int,
    on_rows: Callable[[int], None] = lambda rows: None,
    goes_first: Callable[[Chunk], bool] = lambda block: block.label is not None and bool(block.label.any()),
) -> list[Chunk]:
    """At most `max_rows` active rows, as whole segments of stretches in time order.

    Every series gets an equal share, every file a block before any gets a second, and some blocks go
    first: by default, those with labelled anomalies. Within that, each block has the same chance.
    """
    random = np.random.default_rng(seed)
    block_rows = max(max_rows // _BLOCKS, min(_SMALLEST_BLOCK, max(max_rows // 4, 1)))
    kept: list[_Block] = []
    held = 0
    for number, recording in enumerate(recordings):
        for stretch, chunk in _blocks(recording.chunks(_READ_ROWS), block_rows):
            on_rows(len(chunk))
            if np.isnan(chunk.values).all():
                continue
            luck = random.random() * (0.01 if goes_first(chunk) else 1)
            place = (chunk.series or "", number, stretch, chunk.offset)
            kept.append(_Block(place, (number, chunk.source), luck, chunk))
            held += len(chunk)
            if held > 1.25 * max_rows:
                kept = _fairest(kept, max_rows)
                held = sum(len(block.chunk) for block in kept)
    return list(_rejoined(_fairest(kept, max_rows)))


def _blocks(chunks: Iterable[Chunk], rows: int) -> Iterator[tuple[int, Chunk]]:
    """The active rows, recut on a grid and copied, each block with its stretch's number."""
    pending: dict[str | None, list[Chunk]] = {}
    stretches: Counter[str | None] = Counter()
    for chunk in chunks:
        if chunk.offset == 0 or not chunk.active:
            if parts := pending.pop(chunk.series, None):
                yield stretches[chunk.series], join(parts)
            stretches[chunk.series] += 1
        while chunk.active and len(chunk):
            room = rows - chunk.offset % rows
            pending.setdefault(chunk.series, []).append(chunk[:room])
            if len(chunk) >= room:
                yield stretches[chunk.series], join(pending.pop(chunk.series))
            chunk = chunk[room:]
    for series, parts in pending.items():
        yield stretches[series], join(parts)


def _fairest(blocks: list[_Block], max_rows: int) -> list[_Block]:
    share = max(1, max_rows // max(1, len({block.place[0] for block in blocks})))
    for block in blocks:
        if len(block.chunk) > share:  # or a large fleet's last series would get nothing
            block.chunk = join([block.chunk[:share]])
    in_file: Counter[tuple] = Counter()
    ranked = []
    for block in sorted(blocks, key=lambda block: block.luck):
        ranked.append((in_file[block.place[0], block.file], block))
        in_file[block.place[0], block.file] += len(block.chunk)
    in_series: Counter[str] = Counter()
    queue = []
    for _, block in sorted(ranked, key=lambda pair: pair[0]):
        queue.append((in_series[block.place[0]], block))
        in_series[block.place[0]] += len(block.chunk)
    order = [block for _, block in sorted(queue, key=lambda pair: pair[0])]
    fits = np.cumsum([len(block.chunk) for block in order]) <= max_rows
    return order[: max(fits.sum(), len(in_series))]


def _rejoined(blocks: list[_Block]) -> Iterator[Chunk]:
    blocks.sort(key=lambda block: block.place)
    for _, stretch in groupby(blocks, key=lambda block: block.place[:3]):
        run: list[Chunk] = []
        for block in stretch:
            if run and run[-1].offset + len(run[-1]) != block.chunk.offset:
                yield join(run)
                run = []
            run.append(block.chunk)
        yield join(run)
