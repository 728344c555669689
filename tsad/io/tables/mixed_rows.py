"""Rows of several assets or registers in a table that has no column to tell them apart.

They come in rounds: the rows of one time, or of one quick scan. A fast logger with a coarse clock also has
several rows to a time, but those run on from one to the next, or else are noise.
"""

import numpy as np

from tsad.errors import TsadError
from tsad.io.rows import Rows
from tsad.io.stages.order import Ordering, Sorter
from tsad.io.time.cadence import LONG_GAP_STEPS
from tsad.io.time.dates import HOUR

_FEWEST_ROUNDS = 10
_LONGEST_SCAN = 10
"""More rows between two long gaps are a burst or a batch, which may well be like the one before."""
_MOST_CHANNELS = 10


class CheckingSorter(Sorter):
    """Refuses mixed rows. It sees them side by side, however far apart they were in their files."""

    def __init__(self, ordering: Ordering) -> None:
        super().__init__(ordering)
        self._name, self._suspects = ordering.name, 0

    def push(self, rows: Rows) -> list[Rows]:
        return self._checked(super().push(rows))

    def finish(self) -> list[Rows]:
        return self._checked(super().finish())

    def _checked(self, parts: list[Rows]) -> list[Rows]:
        """All of a fast logger's parts are suspect, so only the 1st, 2nd, 4th and so on are studied."""
        for rows in filter(_is_suspect, parts):
            self._suspects += 1
            if self._suspects.bit_count() == 1 and _are_mixed(rows):
                raise TsadError(
                    f"{self._name}: rows of the same period seem to be of several assets or registers; pass "
                    "--series with a column that names them, or --tag none to read them as one series"
                )
        return parts


def alternates(steps: np.ndarray) -> bool:
    """Whether a channel's steps, as (rounds, rows of a round), jump about in the same way in each round."""
    if len(steps) < 3 or not steps.min() < 0 < steps.max():
        return False
    return bool(np.diff(steps.ravel()).std() > steps.std() > 1.5 * np.diff(steps, axis=0).std())


def _is_suspect(rows: Rows) -> bool:
    """True of rows that have been sorted, or that may come in rounds."""
    if len(rows) < 2 * _FEWEST_ROUNDS:
        return False
    pauses = np.diff(rows.times)
    long_pauses = np.count_nonzero(pauses > LONG_GAP_STEPS * (shortest := pauses.min()))
    has_rounds = shortest == 0 or long_pauses > len(rows) / (2 * _LONGEST_SCAN)
    return bool(has_rounds or (rows.place[1:] < rows.place[:-1]).any())


def _are_mixed(rows: Rows) -> bool:
    pauses, values = np.diff(rows.times), rows.values[:, :_MOST_CHANNELS]
    is_new = np.append(True, (pauses != 0) | (np.abs(np.diff(values, axis=0)) > 0).any(axis=1))
    if is_new.sum() < 2 * _FEWEST_ROUNDS:  # the others are copies, as exports that overlap have them
        return False
    if _was_set_back(rows.times[np.argsort(rows.place)]):
        return False
    if _comes_again(rows.times[is_new], rows.place[is_new]):
        return not _is_one_series(rows.times[is_new], rows.place[is_new], values[is_new])
    is_shared = bool((pauses == 0).mean() > 0.1)
    longest_within = 0 if is_shared else LONG_GAP_STEPS * np.quantile(pauses, 0.25)
    rounds = np.append(0, np.cumsum(pauses > longest_within))
    is_enough = rounds[-1] + 1 >= _FEWEST_ROUNDS or len(rows) >= 1000
    if not is_enough or not (is_shared or len(rows) <= _LONGEST_SCAN * (rounds[-1] + 1)):
        return False
    channels = ((each[known], rounds[known]) for each in values.T if (known := ~np.isnan(each)).any())
    votes = [_seems_mixed(each, numbers, is_shared) for each, numbers in channels if np.ptp(each) > 0]
    return bool(votes and np.mean(votes) >= 0.5)


def _was_set_back(time: np.ndarray) -> bool:
    """Whether the clock only went back an hour, once. The times are in the file's order."""
    back = -(steps := np.diff(time))[steps < 0]
    return len(back) == 1 and 0.9 * HOUR < back[0] <= HOUR < 0.9 * np.ptp(time)


def _comes_again(time: np.ndarray, place: np.ndarray) -> bool:
    """Whether the file goes through one period several times, so that rows from far apart now alternate."""
    order = np.argsort(place, kind="stable")
    steps = np.diff(time[order])
    turns_back = min(np.mean(steps > 0), np.mean(steps < 0))
    return bool(turns_back < 0.25 and np.mean(np.abs(np.diff(np.argsort(order))) >= 5) > 0.25)


def _is_one_series(time: np.ndarray, place: np.ndarray, values: np.ndarray) -> bool:
    """Whether later passes only fill the holes of an even series, or copy its rows at another rounding."""
    pauses, order = np.diff(time), np.argsort(place, kind="stable")
    is_across = np.abs(np.diff(np.argsort(order))) > 1
    is_copy = pauses[is_across].min() == 0 and np.mean(pauses == 0) > 0.1
    jumps = np.diff(values, axis=0)[pauses == 0 if is_copy else is_across], np.diff(values[order], axis=0)
    across, within = (np.ma.masked_invalid(np.abs(each)).mean(0).filled(0) for each in jumps)
    if is_copy:
        return bool((across <= within / 4).all())
    return bool(np.isclose(pauses, np.median(pauses), 0.1, 0).mean() > 0.9 and (across <= 1.5 * within).all())


def _seems_mixed(values: np.ndarray, rounds: np.ndarray, is_shared: bool) -> bool:
    """Of one channel. Its rounds may have all assets in a fixed order, or only some, or any order."""
    counts, steps = np.bincount(rounds), np.diff(values, prepend=values[0])
    sizes = np.bincount(counts[1:-1])
    if sizes[2:].sum() < 3 or np.diff(steps).std() <= steps.std():  # the readings run on smoothly
        return False
    usual = 2 + sizes[2:].argmax()
    full = steps[counts[rounds] == usual].reshape(-1, usual)[1:]
    if sizes[usual] > sizes[2:].sum() / 3 and alternates(full):
        return True
    is_staircase = (
        np.mean(steps[np.diff(rounds, prepend=-1) > 0] == 0) > 0.9
    )  # an old and a new value each time
    return is_shared and not is_staircase and _have_twins(values, rounds)


def _have_twins(values: np.ndarray, rounds: np.ndarray) -> bool:
    """Whether readings lie far closer to one of the next round than to any other of their own."""
    line = np.sort(3 * rounds + (values - values.min()) / np.ptp(values))  # rounds lie 2 or more apart
    gaps = np.diff(line, prepend=-np.inf, append=np.inf)
    own = np.minimum(gaps[:-1], gaps[1:])
    at = np.searchsorted(line, line + 3).clip(1, len(line) - 1)
    following = np.minimum(np.abs(line[at] - line - 3), np.abs(line[at - 1] - line - 3))
    resolution = np.diff(np.unique(values)).min() / np.ptp(values)
    return bool(np.median(own[own <= 1]) > 4 * (np.median(following[own <= 1]) + resolution))
