"""One stream, as a service runs it. Its methods must not be called at the same time."""

import json
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from tsad.alarms.builder import Change
from tsad.alarms.events import as_times, written
from tsad.errors import TsadError
from tsad.io.options import ReadOptions
from tsad.io.output import check_output
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Scorer
from tsad.service.rows import Record, batch_of, check_repairs, records_of
from tsad.service.watchdog import Watchdog
from tsad.stream.event_log import Entry
from tsad.stream.feed import Batch
from tsad.stream.live import LiveScoring
from tsad.stream.outbox import Outbox


class Service:
    """A call that returns has saved what it changed, and one that raises has changed nothing."""

    def __init__(
        self,
        fitted: FittedModel,
        engine: Engine,
        options: ReadOptions,
        folder: Path,
        *,
        wait: int,
        webhook: str | None,
    ) -> None:
        self.fitted, self.options, self.name = fitted, options, folder.resolve().name
        self._engine, self._wait = engine, wait
        self._state, self._events = folder / "stream.state", folder / "events.jsonl"
        if folder.is_file():
            raise TsadError(f"{folder} is a file, and a service keeps its state in a folder; name one")
        check_output(self._state)
        self._lock = _locked(folder)
        for litter in folder.glob(".stream.*.partial.state"):  # of a kill in the middle of saving
            litter.unlink()
        self.outbox = None if webhook is None else Outbox(webhook, self._state)
        self.rows = Counter({"taken": 0, "repeated": 0, "refused": 0})
        """Since the start."""
        self._heard = monotonic()
        self._opened: LiveScoring | None = self._open()

    @property
    def scores(self) -> dict[str, float]:
        """The latest of each series, whose name is empty unless it is of a fleet."""
        return self._live.kept.setdefault("scores", {})

    @property
    def times(self) -> dict[str, Any]:
        """Of each series' last row, as an event holds its times."""
        return self._live.kept.setdefault("times", {})

    def take(self, body: bytes) -> pd.DataFrame:
        """The results that a request's rows make ready."""
        records: list[Record] = []
        with _blameless():
            feed = self._live.feed
        try:
            records = records_of(body, self.options)
            batch = batch_of(records, feed, self.fitted, self.times) if records else None
        except TsadError:
            self.rows["refused"] += len(records) or 1
            raise
        results, taken = pd.DataFrame(), sum(map(len, batch.parts)) if batch else 0
        if batch and taken:
            with _blameless(), self._saving() as live:
                self._hear(batch)
                results = live.take(batch)
                scored = results.dropna(subset="score")
                names = scored["series"].tolist() if "series" in scored else [""] * len(scored)
                self.scores.update(zip(names, scored["score"].tolist(), strict=True))
        self.rows.update(taken=taken, repeated=len(records) - taken)
        return results

    def check_silence(self) -> None:
        """Open a notice if no row has come for too long, by the wall clock."""
        watchdog = Watchdog(self._live.kept)
        if watchdog.is_overdue(quiet := monotonic() - self._heard):
            with self._saving() as live:
                live.tell(watchdog.raised(quiet))

    def repair(self, body: bytes) -> None:
        """Record rows of the table of repairs. One with no time holds from its series' last row."""
        if not self.times:
            raise TsadError("no rows have come yet, so there is nothing to repair; send rows first")
        records = records_of(body, self.options)
        check_repairs(records, self.times)
        for record in records:
            if record.get("time") in (None, ""):
                record["time"] = self.latest_time(record.get("series"))
        with self._saving() as live:
            live.repair(records)

    def latest_time(self, series: Any = None) -> Any:
        """That of a series' last row, or with none the latest of all, as an event writes it."""
        time = max(self.times.values(), default=None) if series in (None, "") else self.times[str(series)]
        return None if time is None else written([time], self._live.time_type)[0]

    def assets(self) -> pd.DataFrame:
        """While the whole feed is silent, so is each asset that is not in alarm."""
        assets = self._live.pipeline.assets
        for notice in Watchdog(self._live.kept).open_events:
            since = as_times([notice.start], self._live.time_type)[0]
            is_calm = assets["state"].isin(["watch", "ok"])
            assets.loc[is_calm, ["state", "since", "summary"]] = "silent", since, notice.summary
        return assets

    def open_events(self) -> list[Entry]:
        """Worst first."""
        events = [
            *Watchdog(self._live.kept).open_events,
            *sorted(self._live.pipeline.open_events, key=lambda each: each.rank()),
        ]
        return [self._live.entry_of(Change(event, event.end)) for event in events]

    def cleared_events(self, most: int) -> list[Entry]:
        """Latest first."""
        if not most or not self._events.exists():
            return []
        with self._events.open("rb") as file:
            lines = deque((line for line in file if line.startswith(b'{"event": "clear"')), most)
        return [json.loads(line) for line in reversed(lines)]

    def close(self) -> None:
        if self.outbox is not None:
            self.outbox.drain()
        self._lock.release()

    @property
    def _live(self) -> LiveScoring:
        self._opened = self._opened or self._open()
        return self._opened

    def _open(self) -> LiveScoring:
        return LiveScoring(
            Scorer(self.fitted, self._engine),
            self.fitted,
            self.options,
            self._state,
            skip_seen=False,  # a request's repeats are left out as it is read
            wait=self._wait,
            events=self._events,
            outbox=self.outbox,
        )

    @contextmanager
    def _saving(self) -> Iterator[LiveScoring]:
        """If the block or the saving fails, the next call goes on from the state on disk."""
        live = self._live
        try:
            with live.exclusive():
                yield live
                live.save()
        except BaseException:
            self._opened = None
            raise

    def _hear(self, batch: Batch) -> None:
        self.times.update((rows.series or "", rows.times.item(-1)) for rows in batch.parts)
        quiet, self._heard = monotonic() - self._heard, monotonic()
        for change in Watchdog(self._live.kept).heard(batch, quiet):
            self._live.tell(change)


@contextmanager
def _blameless() -> Iterator[None]:
    """What goes wrong here is no fault of the rows, and their sender must not give them up."""
    try:
        yield
    except TsadError as error:
        raise OSError(str(error)) from None


def _locked(folder: Path) -> FileLock:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise TsadError(f"another service is using {folder}; stop it, or give another --state") from None
    return lock
