"""Tying a window grid to the clock, so that it does not depend on the row at which a recording starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tsad.preprocessing.span import Span

_MOST_SKIPS = 0.01  # of the rows, for a clock to count as regular
_OFF_THE_HALF = 0.05  # of a step; hourly rows stamped at half past must all round the same way


class ClockGrid(NamedTuple):
    """In seconds, or in the unit of a clock that is a plain number."""

    start: float
    step: float

    def placed(self, span: Span) -> Iterator[Span]:
        """Each run of rows over which the clock skips no step, with its offset counted from the start."""
        if span.time is None:
            yield span
            return
        ticks = self._ticks(span.time)
        edges = [0, *(np.flatnonzero(np.diff(ticks) != 1) + 1).tolist(), len(span)]
        for first, end in pairwise(edges):
            yield replace(span[first:end], offset=int(ticks[first]))

    def _ticks(self, time: np.ndarray) -> np.ndarray:
        return np.rint((_as_numbers(time) - self.start) / self.step - _OFF_THE_HALF).astype(np.int64)


def find_grid(spans: Sequence[Span]) -> ClockGrid | None:
    """At the first row. None if the rows have no regular clock."""
    times = [span.time for span in spans if span.time is not None and len(span) > 1]
    if not times:
        return None
    step = float(np.median(np.concatenate([_as_numbers(np.diff(time)) for time in times])))
    if step <= 0:
        return None
    grid = ClockGrid(float(_as_numbers(times[0])[0]), step)
    skips = np.concatenate([np.diff(grid._ticks(time)) != 1 for time in times])
    return grid if skips.mean() <= _MOST_SKIPS else None


def _as_numbers(time: np.ndarray) -> np.ndarray:
    """Of times or their differences. A date keeps only microseconds, too few to take a step from."""
    kind = time.dtype.kind
    return time.astype(f"{kind}8[ns]").view(np.int64) / 1e9 if kind in "mM" else time
