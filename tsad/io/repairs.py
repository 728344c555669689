"""The table behind --repairs: what people did about a fault, and when."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import pandas as pd

from tsad.errors import TsadError, log
from tsad.io.formats.detection import open_source
from tsad.io.notes import listed, quoted, suggestion
from tsad.io.output import unescape
from tsad.io.source import SourceOptions
from tsad.io.text.words import find_name, plain
from tsad.io.time.clock import Clock
from tsad.io.time.period_tables import text_rows
from tsad.io.time.periods import TimeParser

RepairTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Sequence[Any]
ClockKind: TypeAlias = Literal["dates", "number"] | None

REPAIRED, REPLACED, ACKNOWLEDGED = ACTIONS = ("repaired", "replaced", "acknowledged")


class Repair(NamedTuple):
    time: Any
    """Text, until it meets a recording's clock; then as an event holds its times."""
    series: str
    channel: str
    """Empty text for all of them, as for the series."""
    action: str

    def covers(self, channel: str | None) -> bool:
        return self.channel in ("", channel)


@dataclass(frozen=True)
class Repairs:
    rows: tuple[Repair, ...] = ()

    @classmethod
    def read(cls, given: RepairTable | None, channels: Sequence[str], series: str | None) -> Self:
        """From a file, a DataFrame or dicts. The table may share `series`, the data's column of assets."""
        if isinstance(given, Mapping | list | tuple):
            given = pd.DataFrame([given] if isinstance(given, Mapping) else given)
        if given is None or (isinstance(given, pd.DataFrame) and given.empty):
            return cls()
        if not isinstance(given, str | os.PathLike | pd.DataFrame):
            raise TsadError("--repairs must be a file or a DataFrame with the columns time and action")
        source = open_source(given, SourceOptions(), "--repairs")
        columns = [find_name(name, source.columns) for name in Repair._fields]
        if columns[1] is None and series:
            columns[1] = find_name(series, source.columns)
        if None in (columns[0], columns[-1]):
            raise source.refusal(f"repairs need the columns time and action; it has {listed(source.columns)}")
        texts = text_rows(source, [[] if at is None else [at] for at in columns])
        rows = (Repair(*map(unescape, row)) for row in texts if any(row))
        repairs = cls().added(_checked(row, channels, source.name) for row in rows)
        if not series and len(named := repairs.series) > 1:
            raise source.refusal(
                f"it names the series {listed(named.values())}, and the data is of one asset; "
                "keep only that asset's rows"
            )
        return repairs

    @property
    def series(self) -> dict[str, str]:
        """Those that it names, by their plain spelling."""
        return {plain(row.series): row.series for row in self.rows if row.series}

    def warn_of_unknown(self, known: Collection[str]) -> None:
        """It is no error, since one table serves a fleet whose assets come and go. None known is no fleet."""
        spellings = {plain(name) for name in known}
        for name in (name for key, name in self.series.items() if known and key not in spellings):
            log.warning(
                f"a repair is for the series {quoted(name)}, which neither the model nor the data has; "
                f"{suggestion(name, known)}its repairs count only once it has rows"
            )

    def added(self, rows: Iterable[Sequence[str]]) -> Self:
        """With these too, unless it has them already."""
        return type(self)(tuple(dict.fromkeys([*self.rows, *(Repair(*row) for row in rows)])))

    def of(self, series: str | None, clock: ClockKind, zone: str | None) -> list[Repair]:
        """Those of one series, in time order and on its clock."""
        placed = _on_clock(self.rows, clock, zone) if self.rows else []
        return [each for each in placed if series is None or plain(each.series) in ("", plain(series))]


def _checked(row: Repair, channels: Sequence[str], name: str) -> Repair:
    if (action := plain(row.action)) not in ACTIONS:
        raise TsadError(
            f"{name}: cannot use the action {quoted(row.action)}; write repaired, replaced or acknowledged"
        )
    if not row.time:
        raise TsadError(f"{name}: a row that says {action} has no time; add it")
    if not row.channel:
        return row._replace(action=action)
    if (channel := find_name(row.channel, channels)) is None:
        raise TsadError(
            f"{name}: the model has no channel {quoted(row.channel)}; leave it blank for all of them, "
            f"or name one of {listed(channels)}"
        )
    return row._replace(channel=channels[channel], action=action)


@lru_cache(maxsize=8)
def _on_clock(rows: tuple[Repair, ...], clock: ClockKind, zone: str | None) -> list[Repair]:
    parser = TimeParser("the data", clock and Clock((0,), clock), zone, None)
    times = parser.moments([row.time for row in rows], "--repairs", False).tolist()
    return sorted(row._replace(time=time) for row, time in zip(rows, times, strict=True))
