"""The rows of a pass that are worth working out. The others are a halo, which only their inputs read."""

from typing import NamedTuple

import numpy as np

from tsad.kernels.engine import Engine


class Wanted(NamedTuple):
    """Runs of rows, in order and on the host. A CPU's kernels skip the others; a card does all at once."""

    starts: np.ndarray
    stops: np.ndarray

    def widened(self, back: int, ahead: int = 0) -> "Wanted":
        """With so many more rows before and after each run. None is in two."""
        stops = self.stops + ahead
        return Wanted(np.maximum(self.starts - back, np.concatenate([[0], stops[:-1]])), stops)


def hint(wanted: Wanted | None, engine: Engine) -> tuple[Wanted, ...]:
    """A kernel's last argument, for the one back end that takes it."""
    return (wanted,) if wanted and engine.preferred == "numba" else ()


def ranges(starts: np.ndarray, stops: np.ndarray, step: int = 1) -> np.ndarray:
    """Each `np.arange(start, stop, step)`, laid end to end."""
    counts = np.maximum(-((starts - stops) // step), 0)
    origins = starts - step * (counts.cumsum() - counts)
    return np.asarray(origins.repeat(counts) + step * np.arange(counts.sum()))
