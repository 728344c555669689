"""The file of JSON lines in which a stream says that an event has opened or cleared, once each.

Lines reach the disk before the state does, and the state remembers how long the file then was. Whatever lies
beyond that length was written just before a crash, and is not written again when its rows come again.
"""

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from tsad.alarms.builder import Change
from tsad.alarms.events import causes, written
from tsad.errors import TsadError, writing
from tsad.io.chunk import Reason

Entry = dict[str, Any]

_OPENING = b'{"event": "'


def entry_of(change: Change, channels: Sequence[str], time_type: Any) -> Entry:
    event, shares = change.event, causes(change.event.attribution, channels)
    time, start, end, peak = written([change.at, event.start, event.end, event.peak], time_type)
    kind = "silent" if event.reason is Reason.SILENT else "notice" if event.is_notice else "alarm"
    names = ["shift", event.series, *shares, start] if event.is_slow else [kind, event.series, start]
    numbers = [None if math.isnan(each) else float(f"{each:.6g}") for each in event.of_top]
    entry = {
        "event": change.word,
        "id": "/".join(str(name) for name in names if name is not None),
        **({} if event.series is None else {"series": event.series}),
        "time": time,
        "start": start,
        "end": end,
        "peak": peak,
        "rows": event.rows,
        "score": float(f"{event.score:.6g}"),
        "top_channel": next(iter(shares), None),
        "channels": {name: round(share, 2) for name, share in shares.items()},
        "reason": event.reason.word,
        **dict(zip(("value", "expected", "excess"), numbers, strict=True)),
        "incident": event.incident,
        "summary": event.summary,
    }
    return entry if change.ending is None else entry | {"cleared_by": change.ending}


class EventLog:
    """It opens the file for each writing, so that the file may be rotated."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._queued: list[Entry] = []
        self._unsaved: list[Entry] = []
        """Written before a crash, and not yet come to again."""
        if path.suffix.lower() in (".csv", ".parquet"):
            raise TsadError(f"{path}: a stream's events are JSON lines; end the name in .jsonl")
        with self._opened() as file:
            file.seek(0)
            if not _OPENING.startswith(file.read(len(_OPENING))):
                raise TsadError(f"{path} holds something other than a stream's events; name a new file")

    def state(self) -> dict[str, Any]:
        """Call this when nothing is queued."""
        size = self.path.stat().st_size if self.path.exists() else 0
        return {"size": size, "unsaved": self._unsaved}

    def restore(self, state: dict[str, Any]) -> None:
        self._unsaved = list(state["unsaved"])
        with self._opened() as file:
            file.seek(state["size"] if state["size"] <= file.tell() else 0)
            for line in file:
                if line.endswith(b"\n"):
                    self._unsaved += _parsed(line)
                elif _OPENING.startswith(line[: len(_OPENING)]):  # the crash came in the middle of it
                    file.truncate(file.tell() - len(line))

    def add(self, entry: Entry) -> None:
        if (earlier := self._find(entry["id"], entry["event"])) is None:
            self._queued.append(entry)
        else:
            self._unsaved.remove(earlier)

    def clear_lost(self, latest: Callable[[str | None], Any]) -> None:
        """Clear what opened in rows that a crash lost, once the feed has gone on without them.

        `latest` gives the time of a series' last row as an entry writes it, or None.
        """
        for entry in [each for each in self._unsaved if each["event"] == "open"]:
            now = latest(entry.get("series"))
            if now is not None and _instant(now) > _instant(entry["time"]):
                self._unsaved.remove(entry)
                self.add(entry | {"event": "clear", "time": now, "cleared_by": "restart"})

    def flush(self) -> None:
        if self._queued:
            with self._opened() as file:
                file.write("".join(json.dumps(entry) + "\n" for entry in self._queued).encode())
                file.flush()
                os.fsync(file.fileno())
            self._queued = []

    def _find(self, name: str, change: str) -> Entry | None:
        return next((each for each in self._unsaved if (each["id"], each["event"]) == (name, change)), None)

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                yield file


def _parsed(line: bytes) -> list[Entry]:
    """Nothing, for a line that is not ours."""
    with suppress(ValueError):
        if line.startswith(_OPENING) and {"id", "time"} <= (entry := json.loads(line)).keys():
            return [entry]
    return []


def _instant(time: str | float) -> Any:
    return pd.Timestamp(time) if isinstance(time, str) else time
