"""The table behind --feedback: periods, each with the verdict `normal` or `fault`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, Self, TypeAlias

import pandas as pd

from tsad.errors import TsadError
from tsad.io.notes import quoted
from tsad.io.object_store import real_name
from tsad.io.text.words import plain
from tsad.io.time.period_tables import Periods, read_period_table

FeedbackTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Feedback:
    """A period with a blank verdict is left undecided."""

    periods: Periods
    verdicts: tuple[str, ...]
    files: tuple[str, ...]
    """The file that each period is about, as in the events of several files; empty text for all of them."""

    @classmethod
    def read(cls, given: Any, series: str | None) -> Self:
        if not isinstance(given, str | os.PathLike | pd.DataFrame):
            raise TsadError(
                "--feedback must be a file or a DataFrame with the columns start, end and verdict"
            )
        periods, columns = read_period_table(given, "--feedback", series, ("verdict", "file"))
        verdicts = tuple(plain(each) for each in columns.get("verdict", ()))
        if unknown := [each for each in verdicts if each not in ("normal", "fault", "")]:
            raise TsadError(
                f"{periods.name}: cannot use the verdict {quoted(unknown[0])}; write normal or fault, "
                "or leave it blank"
            )
        if not any(verdicts):
            raise TsadError(
                f"{periods.name}: no period has a verdict; add a column verdict that says normal or fault"
            )
        return cls(periods, verdicts, columns.get("file", ("",) * len(verdicts)))

    def data(self) -> list[Path]:
        """The files that its verdicts are about."""
        return [*map(self._located, self._names)]

    def among(self, paths: Sequence[Path]) -> Self:
        """With each file spelled as the one of these that it means. The periods of others are undecided."""
        if not paths:
            return self
        meant = {"": ""} | {name: str(path) for name in self._names if (path := self._meant(name, paths))}
        verdicts = [each * (file in meant) for each, file in zip(self.verdicts, self.files, strict=True)]
        files = tuple(meant.get(each, each) for each in self.files)
        return replace(self, verdicts=tuple(verdicts), files=files)

    def marked(self, verdict: str, paths: tuple[Path, ...]) -> Periods:
        """The periods with this verdict that are about these files, or about data in memory."""
        files = {"", *map(str, paths)}
        pairs = zip(self.verdicts, self.files, strict=True)
        chosen = [each == verdict and (not paths or file in files) for each, file in pairs]
        columns = self.periods.starts, self.periods.ends, self.periods.series
        return Periods(self.periods.name, *(tuple(compress(column, chosen)) for column in columns))

    @property
    def _names(self) -> list[str]:
        return [name for name in dict.fromkeys(compress(self.files, self.verdicts)) if name]

    def _located(self, name: str) -> Path:
        """Beside the table, or else in the working folder."""
        beside = Path(self.periods.name).parent / name
        return beside if beside.exists() else Path(name)

    def _meant(self, name: str, paths: Sequence[Path]) -> Path | None:
        """The file whose path ends in this name, or else a moved one that nothing else could be."""
        named = self._located(name)
        namesakes = [path for path in paths if named.name in (path.name, Path(real_name(path)).name)]
        found = [path for path in namesakes if _ends_in(path, name)]
        if len(found) == 1:
            return found[0]
        if same := [path for path in namesakes if real_name(path) == real_name(named)]:
            return same[0]
        if found:
            return self._topmost(name, found)
        is_unique = len(namesakes) == sum(Path(each).name == named.name for each in {*self.files}) == 1
        return namesakes[0] if is_unique and not named.exists() else None

    def _topmost(self, name: str, found: Sequence[Path]) -> Path:
        """A folder's events name each file from that folder, which holds all of the others too."""
        for path in found:
            folders = path.absolute().parents[len(Path(name).parts) - 1 :]
            if folders and all(each.absolute().is_relative_to(folders[0]) for each in found):
                return path
        raise TsadError(
            f"{self.periods.name}: the file {quoted(name)} could be {found[0]} or {found[1]}; "
            "write its folder too in the column file"
        )


def _ends_in(path: Path, name: str) -> bool:
    """As it was given, or with links followed."""
    parts = Path(name).parts
    return any(each.parts[-len(parts) :] == parts for each in (path.absolute(), Path(real_name(path))))
