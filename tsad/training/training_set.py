"""The rows that a run learns from: sampled, with anomalies blanked, and split into blocks of time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.recording import Recording
from tsad.io.runs import true_runs
from tsad.members.member import Span
from tsad.preprocessing.preparation import Preparation
from tsad.training.progress import progress_bar
from tsad.training.sample import sample_stretches

FEWEST_ROWS = 32
_SHORTEST_STRETCH = 8
_MOST_ROWS, _MOST_VALUES = 1_000_000, 12_000_000
_BLOCKS = 20  # shorter ones are too like their neighbours, and hide how badly a network does on new rows
_HOLD_EVERY = 5
_LANDMARK_ROWS, _MOST_LANDMARKS = 32, 500
_MIXERS = np.arange(1, 2 * _LANDMARK_ROWS, 2, dtype=np.uint64) ** np.uint64(9)


@dataclass(frozen=True)
class Segment:
    """One stretch of the training set, or a part of one."""

    chunk: Chunk
    """It has an `origin` if it is among the training rows."""
    held_out: np.ndarray
    """True for rows that no network trains on."""
    suspect: np.ndarray | None = None
    """(rows, channels): values that screening set aside."""

    @property
    def series(self) -> str:
        return self.chunk.series or ""

    @property
    def label(self) -> np.ndarray:
        return np.zeros(len(self.chunk), bool) if self.chunk.label is None else self.chunk.label

    @cached_property
    def normal(self) -> Chunk:
        """The chunk, with labelled and suspect values missing."""
        blank = self.label[:, None] if self.suspect is None else self.label[:, None] | self.suspect
        if not blank.any():
            return self.chunk
        return replace(self.chunk, values=np.where(blank, np.nan, self.chunk.values))

    @cached_property
    def usable(self) -> np.ndarray:
        """True for the rows that have any normal value."""
        return np.asarray(self.normal.mask.any(axis=1))

    def span(self, preparation: Preparation) -> Span:
        """The normal rows, on the preparation's device."""
        return preparation(preparation.upload(self.normal, self.series))

    def scaled(self, preparation: Preparation) -> np.ndarray:
        """The normal values of the scored channels in standard deviations, NaN in long gaps."""
        return preparation.scaled(preparation.upload(self.normal, self.series))[0].cpu().numpy()


def default_max_rows(channels: int) -> int:
    return min(_MOST_ROWS, _MOST_VALUES // channels)


def read_sample(recordings: Sequence[Recording], max_rows: int | None, seed: int) -> list[Chunk]:
    """A sample that fits in memory however many rows and channels there are."""
    max_rows = max_rows or default_max_rows(len(recordings[0].plan.channels))
    sizes = [recording.estimated_rows for recording in recordings]
    read = 0
    with progress_bar("reading", None if None in sizes else sum(filter(None, sizes))) as advance:

        def count(rows: int) -> None:
            nonlocal read
            read += rows
            advance(rows)

        chunks = sample_stretches(recordings, max_rows, seed, count)
    if read > max_rows:
        log.info(f"using {sum(map(len, chunks)):,} of {read:,} rows; --max-train-rows changes that")
    return chunks


def check_enough(segments: Sequence[Segment], name: str) -> None:
    """Refuse data, or a series of it, that is too short to learn anything from."""
    for series, own in (by_series(segments) or {"": []}).items():
        where = f"{name}, series {series!r}" if series else name
        counts = [int(segment.usable.sum()) for segment in own]
        if sum(counts) < FEWEST_ROWS:
            raise TsadError(
                f"{where}: only {sum(counts)} normal rows, too short for a window; "
                f"give at least {FEWEST_ROWS}"
            )
        if max(counts) < _SHORTEST_STRETCH:
            raise TsadError(
                f"{where}: no stretch between gaps has {_SHORTEST_STRETCH} rows, too short for a window; "
                "try --resample or a longer --max-gap"
            )


def by_series(segments: Iterable[Segment]) -> dict[str, list[Segment]]:
    grouped: dict[str, list[Segment]] = {}
    for segment in segments:
        grouped.setdefault(segment.series, []).append(segment)
    return grouped


def normal_rows(segments: Iterable[Segment]) -> dict[str, list[Chunk]]:
    return {series: [segment.normal for segment in own] for series, own in by_series(segments).items()}


def training_segments(chunks: Sequence[Chunk]) -> list[Segment]:
    origins = np.cumsum([0, *map(len, chunks)]).tolist()
    return [
        Segment(replace(chunk, origin=at), np.zeros(len(chunk), bool))
        for chunk, at in zip(chunks, origins, strict=False)
    ]


def fresh_segments(chunks: Sequence[Chunk], origins: dict[str, int]) -> list[Segment]:
    """Rows that were not trained on, unless a landmark shows otherwise: those must not match themselves."""
    known, segments = np.array([int(digest, 16) for digest in origins], np.uint64), []
    for chunk in chunks:
        digests = row_digests(chunk.values)
        rows = np.flatnonzero(np.isin(digests, known))[:1].tolist()
        origin = origins[f"{digests[rows[0]]:x}"] - rows[0] if rows else None
        segments.append(Segment(replace(chunk, origin=origin), np.ones(len(chunk), bool)))
    return segments


def landmarks(segments: Sequence[Segment]) -> dict[str, int]:
    """Evenly spread rows by which the training sample, or any long part of it, can be known again."""
    digests = [row_digests(segment.chunk.values) for segment in segments]
    origins = [segment.chunk.origin or 0 for segment in segments]
    places = np.concatenate([at + np.arange(len(each)) for at, each in zip(origins, digests, strict=True)])
    distinct, first, counts = np.unique(np.concatenate(digests), return_index=True, return_counts=True)
    once = np.flatnonzero(counts == 1)
    once = once[np.argsort(first[once])][:: max(_LANDMARK_ROWS, len(once) // _MOST_LANDMARKS)]
    return {f"{distinct[each]:x}": int(places[first[each]]) for each in once}


def row_digests(values: np.ndarray) -> np.ndarray:
    """A 64-bit hash of the rows that start at each row."""
    of_rows = pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False).to_numpy()
    if len(of_rows) < _LANDMARK_ROWS:
        return of_rows[:0]
    return np.lib.stride_tricks.sliding_window_view(of_rows, _LANDMARK_ROWS) @ _MIXERS


def hold_out(segments: Sequence[Segment], window: int) -> list[Segment]:
    """Hold out every fifth block of normal rows, counting back from the last."""
    usable = [segment.usable for segment in segments]
    total = int(sum(each.sum() for each in usable))
    block = min(max(total // _BLOCKS, 3 * window), total // _HOLD_EVERY)
    split, after = [], total
    for segment, counts in zip(segments, usable, strict=True):
        from_end = after - counts.cumsum()
        split.append(replace(segment, held_out=from_end // block % _HOLD_EVERY == 0))
        after -= int(counts.sum())
    return split


def folds(segments: Sequence[Segment], count: int) -> list[np.ndarray]:
    """For each row, which of `count` consecutive parts of its series' normal rows it lies in."""
    grouped = by_series(segments).items()
    totals = {series: sum(int(segment.usable.sum()) for segment in own) for series, own in grouped}
    seen, found = dict.fromkeys(totals, 0), []
    for segment in segments:
        before = seen[segment.series] + segment.usable.cumsum() - segment.usable
        found.append(np.minimum(before * count // max(totals[segment.series], 1), count - 1))
        seen[segment.series] += int(segment.usable.sum())
    return found


def parts_where(spans: Sequence[Span], chosen: Sequence[np.ndarray]) -> list[Span]:
    """Each run of chosen rows."""
    return [
        span[start:end]
        for span, rows in zip(spans, chosen, strict=True)
        for start, end in zip(*(each.tolist() for each in true_runs(rows)), strict=True)
    ]
