"""The results of an unfinished task, kept on disk so that a crash costs seconds of work."""

import json
import shutil
import time
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tsad.alarms.days import Days
from tsad.alarms.events import Event
from tsad.archive.naming import digest
from tsad.archive.snapshot import Stamp, as_listed
from tsad.io.arrays import concatenated
from tsad.io.chunk import Chunk, Scored, untimed_rows
from tsad.io.object_store import ObjectPath
from tsad.io.output import atomic
from tsad.model.findings import ScoredPart
from tsad.persistence.migrations import jobs

PAGE_ROWS = 1 << 18
PAGE_SECONDS = 2.0
STRAY_MARK = "stray"
"""A file beside pages that may not be of the files that were listed."""
_COUNTING = frozenset({"rows", "time"})
"""Arrays that mostly rise in even steps. A page then holds their first two values only."""


class Journal:
    """A chain of pages. Each is named after how many rows of each series came before it.

    Any page of that name is thus a valid next one, even if a second process, such as a cluster's worker
    that was given up for lost, cut its pages elsewhere.
    """

    def __init__(self, folder: Path, listed: Mapping[Path, Stamp] | None = None) -> None:
        """The folder is named for the `listed` files. Pages of any others are strays, good for one job."""
        self.done: Counter[str | None] = Counter()
        """The rows of each series, in time order, that are on the pages read or written so far."""
        self._folder, self._listed = folder, listed or {}
        self._is_stray = False
        self._waiting: list[ScoredPart] = []
        self._rows = 0
        self._since = time.monotonic()

    def drop_strays(self) -> None:
        """Start afresh unless both the pages and the files are those that were listed."""
        self._is_stray = as_listed(self._listed) != self._listed.keys()
        if self._is_stray or (self._folder / STRAY_MARK).exists():
            shutil.rmtree(self._folder, ignore_errors=True)

    def replay(self) -> Iterator[ScoredPart]:
        """What is on disk, up to the first page that is missing or damaged."""
        while page := _read_page(self._next_page()):
            self._count(page)
            yield from page
        self._since = time.monotonic()

    def add(self, scored_part: ScoredPart) -> None:
        """A page is written only when more follows it, so a short task never touches the disk."""
        if self._rows >= PAGE_ROWS or time.monotonic() - self._since > PAGE_SECONDS:
            self.flush()
        self._waiting.append(scored_part)
        self._rows += len(scored_part.scored.chunk)

    def flush(self) -> None:
        if self._waiting:
            self._mark_strays()
            _write_page(self._waiting, self._next_page())
            self._count(self._waiting)
            self._waiting, self._rows, self._since = [], 0, time.monotonic()

    def _mark_strays(self) -> None:
        """Objects are not asked again, since each would take a request for every page."""
        local = {path: stamp for path, stamp in self._listed.items() if not isinstance(path, ObjectPath)}
        if self._is_stray or as_listed(local) != local.keys():
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / STRAY_MARK).touch()

    def _next_page(self) -> Path:
        return self._folder / f"{digest(sorted(self.done.items()))}.npz"

    def _count(self, page: list[ScoredPart]) -> None:
        for scored_part in page:
            self.done[scored_part.scored.chunk.series] += len(scored_part.scored.chunk)


def _write_page(page: list[ScoredPart], path: Path) -> None:
    contents = [
        (each.chunk.series, each.chunk.source, len(each.chunk), [event.plain() for event in events])
        for each, events, _ in page
    ]
    scored = [scored_part.scored for scored_part in page]
    arrays: dict[str, Any] = {
        "contents": np.frombuffer(json.dumps(contents).encode(), np.uint8),
        "days": np.frombuffer(
            json.dumps([each.days.plain() if each.days else None for each in page]).encode(), np.uint8
        ),
        **_counted("rows", [each.chunk.rows for each in scored]),
        "score": _narrowed(concatenated([each.score for each in scored])),
        "anomaly": concatenated([each.anomaly for each in scored]),
        "top_channel": concatenated([each.top_channel for each in scored], dtype=np.int16),
        "reason": concatenated([each.reasons() for each in scored]),
    }
    if width := max(0 if each.details is None else each.details.shape[1] for each in scored):
        arrays["details"] = concatenated([each.details_of(width) for each in scored])
    if times := [each.chunk.time for each in scored if each.chunk.time is not None]:
        arrays |= _counted("time", times)
    if (untimed := untimed_rows([each.chunk for each in scored])) is not None:
        arrays["untimed"] = untimed
    with atomic(path, durable=False) as temporary:  # its checksums show what a power cut did
        np.savez(temporary, **arrays)


def _narrowed(scores: np.ndarray) -> np.ndarray:
    """In float32, if that loses nothing."""
    with np.errstate(over="ignore"):
        narrow = scores.astype(np.float32)
    return narrow if ((narrow == scores) | np.isnan(narrow)).all() else scores


def _counted(name: str, parts: list[np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{name}_start": parts[0][:2]} if _is_even(parts) else {name: concatenated(parts)}


def _is_even(parts: list[np.ndarray]) -> bool:
    """Floats never count as such, since their steps would not add up exactly."""
    if parts[0].dtype.kind == "f" or len(parts[0]) < 2:
        return False
    counts = [part.view(np.int64) for part in parts if len(part)]
    step = counts[0][1] - counts[0][0]
    meet = all(later[0] - earlier[-1] == step for earlier, later in pairwise(counts))
    return meet and all((each[1:] - each[:-1] == step).all() for each in counts)


def _read_page(path: Path) -> list[ScoredPart]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        texts = {name: json.loads(arrays.pop(name).tobytes()) for name in {"contents", "days"} & {*arrays}}
        contents = jobs.upgraded_page(texts["contents"], texts.get("days"))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return []
    for name in _COUNTING:
        if (two := arrays.pop(f"{name}_start", None)) is not None:
            arrays[name] = two[0] + (two[1] - two[0]) * np.arange(len(arrays["score"]))
    arrays["score"] = arrays["score"].astype(float)
    page, start = [], 0
    for series, source, rows, events, days in contents:
        part = {name: array[start : start + rows] for name, array in arrays.items()}
        chunk = Chunk(
            np.empty(0),
            part.pop("rows"),
            time=part.pop("time", None),
            series=series,
            source=source,
            untimed=part.pop("untimed", None),
        )
        events = [Event.from_plain(each) for each in events]
        page.append(ScoredPart(Scored(chunk, **part), events, days and Days.from_plain(days)))
        start += rows
    return page
