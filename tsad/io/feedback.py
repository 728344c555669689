"""The table behind --feedback: periods, each with the verdict `normal` or `fault`."""

import os
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, Self, TypeAlias

import pandas as pd

from tsad.errors import TsadError
from tsad.io.reading.notes import quoted
from tsad.io.reading.period_tables import Periods, read_period_table
from tsad.io.reading.words import plain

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
        """The files that it names, which lie beside the table or else in the working folder."""
        names = dict.fromkeys(compress(self.files, self.verdicts))
        beside = [Path(self.periods.name).parent / name for name in names if name]
        return [
            path if path.exists() else Path(name)
            for path, name in zip(beside, filter(None, names), strict=True)
        ]

    def marked(self, verdict: str, paths: tuple[Path, ...]) -> Periods:
        """The periods with this verdict that are about these files, or about data in memory."""
        chosen = [
            each == verdict and (not (file and paths) or any(path.name == Path(file).name for path in paths))
            for each, file in zip(self.verdicts, self.files, strict=True)
        ]
        starts, ends, series = (
            tuple(compress(getattr(self.periods, part), chosen)) for part in ("starts", "ends", "series")
        )
        return replace(self.periods, starts=starts, ends=ends, series=series)
