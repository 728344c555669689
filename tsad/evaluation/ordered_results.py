"""Meeting the rows of a result in time order, cut into stretches as the data was."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsad.alarms.events import Event
from tsad.alarms.terms import Terms
from tsad.errors import TsadError
from tsad.evaluation.results import OF_A_ROW, Results, reasons_of
from tsad.io.chunk import UNDER_THRESHOLD, Reason, Scored, is_alarm
from tsad.io.options import ReadOptions
from tsad.model.findings import Findings, ScoredPart, loose


class OrderedResults:
    """A numeric copy of a result in a temporary file, which the reader of recordings can sort and cut."""

    def __init__(self, results: Results, threshold: float | None, options: ReadOptions, copy: Path) -> None:
        self._results, self._threshold = results, threshold
        self._found = results.stored.get("found") if threshold is None and not options.max_gap else None
        self._codes = {name: code for code, name in enumerate(self._found["channels"] if self._found else ())}
        self._write(copy)
        self._recording = results.as_recording(copy, OF_A_ROW, options)

    @property
    def channels(self) -> list[str]:
        """The names behind `Scored.top_channel`."""
        return list(self._codes)

    @property
    def step(self) -> float | None:
        return self._recording.plan.step if self._results.position == "time" else None

    def terms(self, merge_gap: int) -> Terms:
        """The model's, where the result knows them."""
        saved = (self._results.stored.get("found") or {}).get("terms")
        terms = Terms.from_plain(saved) if saved else Terms(step=self.step or 0)
        terms = replace(terms, channels=tuple(self._codes), merge_gap=merge_gap)
        return terms.on(self._results.position_type)

    def findings(self, merge_gap: int, each: Callable[[Scored], None] = lambda _: None) -> Findings:
        """From one pass over the rows, which `each` sees too. Events that were saved with them tell more."""
        findings = replace(Findings.of(self._recording.plan), time_type=self._results.position_type)
        terms = self.terms(merge_gap)
        for scored in self:
            each(scored)
            findings.add(ScoredPart.of(scored, terms))
        found, is_as_saved = self._found, merge_gap >= self._results.event_rules().merge_gap
        if found and is_as_saved and (found["rows"], found["flagged"]) == (findings.rows, findings.flagged):
            findings.events = list(map(Event.from_plain, found["events"]))
            findings.loose_days = loose(found.get("days", ()))
        return findings

    def __iter__(self) -> Iterator[Scored]:
        for chunk in self._recording.chunks():
            score, reason, top = chunk.values.T
            if self._results.position == "row":
                assert chunk.time is not None
                chunk = replace(chunk, rows=chunk.time.astype(np.int64), time=None)
            yield Scored(chunk, score, is_alarm(reason), top.astype(np.int64), reason=reason.astype(np.int8))

    def _write(self, path: Path) -> None:
        tables = map(self._numeric, self._results.frames())
        first = next(tables)
        with pq.ParquetWriter(path, first.schema, use_dictionary=["series", *OF_A_ROW[1:]]) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table.cast(first.schema))

    def _numeric(self, frame: pd.DataFrame) -> pa.Table:
        results = self._results
        flags = results.flags(frame, self._threshold)
        if flags is None:
            raise TsadError(f"{results.name} has no 'anomaly' column; say what to flag with --threshold")
        top = np.full(len(frame), -1, np.int32)
        if "top_channel" in frame:
            which, names = pd.factorize(frame["top_channel"])
            codes = [self._codes.setdefault(str(name), len(self._codes)) for name in names]
            top = np.array([*codes, -1], np.int32)[which]
        columns = {"series": pa.array(frame["series"].astype("string"))} if results.fleet else {}
        columns[results.position] = pa.array(frame[results.position])
        score = np.clip(frame["score"].to_numpy(float), -1e150, 1e150)  # the reader takes infinity for a gap
        stated = reasons_of(frame)
        if self._threshold is not None:
            stated[np.isin(stated, UNDER_THRESHOLD) & (score > self._threshold)] = Reason.SCORE
        is_notice = ~is_alarm(stated)
        reason = np.where(flags, np.where(is_notice, Reason.SCORE, stated), stated * is_notice)
        return pa.table(columns | dict(zip(OF_A_ROW, (score, reason.astype(np.int8), top), strict=True)))


@contextmanager
def in_time_order(results: Results, threshold: float | None, max_gap: str | None) -> Iterator[OrderedResults]:
    """The results as the model gave them, whatever the order of the file."""
    with tempfile.TemporaryDirectory(prefix="tsad-") as folder:
        options, copy = ReadOptions.of(max_gap=max_gap), Path(folder, "scores.parquet")
        yield OrderedResults(results, threshold, options, copy)
