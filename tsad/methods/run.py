"""Running a method on each series of a recording, and putting what it found in the user's terms."""

import numpy as np
import pandas as pd

from tsad.alarms.events import EventRules
from tsad.alarms.terms import Terms
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored
from tsad.io.table import Table
from tsad.kernels.engine import Engine
from tsad.methods.method import Method, MethodResult, stretch_starts
from tsad.model.findings import Findings, ScoredPart, findings_tables
from tsad.scoring.scorer import unscored
from tsad.training.checks import check_upright


class MethodRun:
    """One series that does not suit the method is left unscored, and does not stop the rest of a fleet."""

    def __init__(self, method: Method, table: Table, engine: Engine) -> None:
        self._top, self._table, self._plan = method.top, table, table.plan
        self._stretches: dict[str | None, list[Chunk]] = {}
        self.results: dict[str | None, MethodResult] = {}
        idle, refusals = [], []
        for chunk in table.chunks:
            if chunk.active and chunk.mask.any():
                self._stretches.setdefault(chunk.series, []).append(chunk)
            else:
                idle.append(chunk)
        for series, stretches in self._stretches.items():
            try:
                self.results[series] = method.run(stretches, table.channels, engine)
            except TsadError as error:
                refusals.append(f"{table.name}{'' if series is None else f', series {series}'}: {error}")
                idle += stretches
        if not self.results:
            check_upright(table.name, table.plan, len(table))
            raise TsadError(refusals[0])
        for refusal in refusals:
            log.warning(refusal)
        self.scored = [part for series in self.results for part in self._scored(series)]
        self.scored += map(unscored, idle)

    def threshold(self) -> float | dict[str, float]:
        thresholds = {str(series): result.threshold for series, result in self.results.items()}
        return thresholds if self._plan.fleet else self.results[None].threshold

    def events(self) -> pd.DataFrame:
        findings, terms = Findings.of(self._plan), Terms(self._plan.channels)
        for part in self.scored:
            findings.add(ScoredPart.of(part, terms))
        tables = findings_tables([findings], EventRules(), terms, fleet=self._plan.fleet, reason=False)
        return tables.events.drop(columns="file")

    def findings(self) -> pd.DataFrame:
        located = (self._located(result.findings, series) for series, result in self.results.items())
        return _best_first(pd.concat(_best_first(each)[: self._top] for each in located))

    def details(self) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for series, result in self.results.items():
            for name, table in result.details.items():
                parts.setdefault(name, []).append(self._located(table, series))
        return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}

    def channel_scores(self) -> pd.DataFrame | None:
        parts = [each.channel_scores for each in self.results.values() if each.channel_scores is not None]
        if not parts:
            return None
        values = np.full(self._table.values.shape, np.nan)
        values[: sum(map(len, parts))] = np.vstack(parts)  # the active rows come first in `scored`
        rows = np.concatenate([part.chunk.rows for part in self.scored])
        return pd.DataFrame(values[np.argsort(rows, kind="stable")], columns=list(self._plan.channels))

    def _scored(self, series: str | None) -> list[Scored]:
        stretches, result = self._stretches[series], self.results[series]
        cuts = stretch_starts(stretches)[1:-1]
        columns = (np.split(each, cuts) for each in (result.score, result.anomaly, result.top_channel))
        return [Scored(*each) for each in zip(stretches, *columns, strict=True)]

    def _located(self, table: pd.DataFrame, series: str | None) -> pd.DataFrame:
        """One of a result's tables with the source's rows, times and names."""
        table, stretches, plan = table.copy(), self._stretches[series], self._plan
        rows = np.concatenate([stretch.rows for stretch in stretches])
        if "start" in table:
            starts, ends = table["start"].to_numpy(copy=True), table["end"].to_numpy(copy=True)
            # A file need not be in time order, so a finding's first row may be any of its own.
            table["start"] = _over_ranges(np.minimum, rows, starts, ends)
            table["end"] = _over_ranges(np.maximum, rows, starts, ends) + 1
            if "neighbour" in table:
                others = table["neighbour"].to_numpy()
                table["neighbour"] = _over_ranges(np.minimum, rows, others, others + ends - starts)
            if plan.clock is not None:
                time = np.concatenate([stretch.time for stretch in stretches if stretch.time is not None])
                table["start_time"] = plan.local_times(time[starts])
                table["end_time"] = plan.local_times(time[ends - 1])
        if "channel" in table:
            table["channel"] = np.array([*plan.channels, None], object)[table["channel"].to_numpy()]
        if plan.fleet:
            table.insert(0, "series", series)
        return table


def _best_first(findings: pd.DataFrame) -> pd.DataFrame:
    """By score; among equals the largest move or the longest, and then the earliest."""
    size = findings["move"] if "move" in findings else findings["end"] - findings["start"]
    order = np.lexsort((findings["start"], -size, -findings["score"]))
    return findings.iloc[order].reset_index(drop=True)


def _over_ranges(reduce: np.ufunc, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.array([reduce.reduce(rows[start:end]) for start, end in zip(starts, ends, strict=True)], int)
