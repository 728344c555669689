"""Rows of several assets or registers in a table that has no column to tell them apart.

Assets take turns, so a reading follows on from one a whole round before, and not from any in between. One
asset's readings follow on from the last, or are noise, or else repeat within a round as a tone does.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsad.errors import TsadError
from tsad.io.rows import Rows
from tsad.io.stages.order import Ordering, Sorter
from tsad.io.time.cadence import LONG_GAP_STEPS
from tsad.io.time.dates import HOUR, SECOND

_FEWEST_ROUNDS = 10
_LONGEST_SCAN = 10
"""More rows between two long gaps are a burst or a batch, which may well be like the one before."""
_MOST_CHANNELS = 10
_GLANCE_ROWS = 300
_CLOSER, _FAR_CLOSER = 1.5, 4
"""How much closer the reading of a round before must be: if the times show the rounds, and if they do not."""
_APART = 2.5
"""The same of what is left without each turn's level. The timed jobs of real servers reach 2."""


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
        for rows in parts:
            if len(rows) >= 2 * _FEWEST_ROUNDS and (not self._suspects or _is_suspect(rows)):
                self._suspects += 1
                if self._suspects.bit_count() == 1:
                    check_turns(rows, self._name)
        return parts


def check_turns(rows: Rows, name: str) -> None:
    if _are_mixed(rows) if _is_suspect(rows) else _take_even_turns(rows[:_GLANCE_ROWS]):
        raise TsadError(
            f"{name}: rows of the same period seem to be of several assets or registers; pass "
            "--series with a column that names them, or --tag none to read them as one series"
        )


def comes_round(values: np.ndarray, turns: int, margin: float = _CLOSER) -> bool:
    """Whether readings lie closer to those so many rows before than to any nearer ones."""
    if len(values) < 3 * turns:
        return False
    lags = [lag for lag in range(1, turns + 1) if turns % lag == 0]
    *nearer, own = (np.abs(values[lag:] - values[:-lag]) for lag in lags)
    chance = 1 + 3 / np.sqrt(len(own))
    return bool(min(map(np.median, nearer)) > margin * chance * max(np.median(own), own.mean() / 4))


def _is_tone(values: np.ndarray, turns: int) -> bool:
    """Whether the last two readings tell the next about as well. Any two or three levels would pass."""
    before = np.column_stack([values[1:-1], values[:-2], np.ones(len(values) - 2)])
    errors = values[2:] - before @ np.linalg.lstsq(before, values[2:], rcond=None)[0]
    return bool(turns > 3 and np.abs(errors).mean() < 2 * np.abs(values[turns:] - values[:-turns]).mean())


def _is_suspect(rows: Rows) -> bool:
    """True of rows that have been sorted, or whose times may show rounds."""
    pauses = np.diff(rows.times)
    long_pauses = np.count_nonzero(pauses > LONG_GAP_STEPS * (shortest := float(pauses.min())))
    has_rounds = shortest == 0 or long_pauses > len(rows) / (2 * _LONGEST_SCAN)
    return bool(has_rounds or (rows.place[1:] < rows.place[:-1]).any())


def _take_even_turns(rows: Rows) -> bool:
    """Rounds of under a second are a waveform's, and those of over an hour a calendar's."""
    values, step = rows.values[:, :_MOST_CHANNELS], np.ptp(rows.times) / (len(rows) - 1)
    if rows.times.dtype.kind != "i" or not SECOND <= step <= HOUR / 2 or len(rows) < 6 * _FEWEST_ROUNDS:
        return False
    lags = np.arange(1, min(_LONGEST_SCAN, int(HOUR / step)) + 1)
    runs = sliding_window_view(values.T, len(values) - lags[-1], axis=1)
    jumps = np.nansum(np.abs(runs[:, 1:] - runs[:, :1]), axis=2).T

    def is_mixed(readings: np.ndarray, turns: int) -> bool:
        is_round = comes_round(readings, turns, _FAR_CLOSER) and not _is_tone(readings, turns)
        return is_round and _wander_apart(readings, turns)

    return any(
        _most([is_mixed(each, turns) for each, _ in _measured(values)])
        for turns in lags[(2 * jumps < jumps[0]).any(axis=1)]
    )


def _wander_apart(values: np.ndarray, turns: int) -> bool:
    """Whether each turn drifts by itself. The steps of a machine's cycle keep still, or drift together."""
    rounds = values[: len(values) // turns * turns].reshape(-1, turns)
    if not np.ptp(rounds, axis=0).all():
        return False
    drifts = (rounds - rounds.mean(0)) / rounds.std(0)
    return bool(np.diff(drifts.ravel()).std() > _APART * np.diff(drifts, axis=0).std())


def _are_mixed(rows: Rows) -> bool:
    pauses, values = np.diff(rows.times), rows.values[:, :_MOST_CHANNELS]
    is_new = np.append(True, (pauses != 0) | (np.abs(np.diff(values, axis=0)) > 0).any(axis=1))
    if is_new.sum() < 2 * _FEWEST_ROUNDS:  # the others are copies, as exports that overlap have them
        return False
    if (place := _set_back_at(rows)) is not None:
        longer = max(rows[rows.place < place], rows[rows.place >= place], key=len)
        return _are_mixed(longer)
    if _comes_again(rows.times[is_new], rows.place[is_new]):
        return not _is_one_series(rows.times[is_new], rows.place[is_new], values[is_new])
    is_shared = bool((pauses == 0).mean() > 0.1)
    is_start = np.append(True, pauses > (0 if is_shared else LONG_GAP_STEPS * np.quantile(pauses, 0.25)))
    rounds, ticks = np.cumsum(is_start) - 1, np.diff(rows.times[is_start])
    if len(ticks) < (_FEWEST_ROUNDS - 1 if len(rows) < 1000 else 1):
        return False
    is_polled = np.isclose(ticks, np.median(ticks), 0.1, 0).mean() > 0.8  # as events are not
    is_scan = is_polled and len(rows) <= _LONGEST_SCAN * is_start.sum()
    if not (is_shared or is_scan):
        return False
    return _most([_seems_mixed(each, rounds[known], is_shared) for each, known in _measured(values)])


def _measured(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The readings of each channel that is more than a switch, and the rows that have one."""
    for column in values.T:
        known = ~np.isnan(column)
        if not np.isin(column[known], (0, 1)).all() and np.ptp(column[known]) > 0:
            yield column[known], known


def _most(votes: list[bool]) -> bool:
    return 2 * sum(votes) >= len(votes) > 0


def _set_back_at(rows: Rows) -> int | None:
    """The place of the row at which the clock went back an hour, if it never goes back otherwise."""
    order = np.argsort(rows.place)
    back = -np.diff(rows.times[order])
    is_once = np.count_nonzero(back > 0) == 1 and 0.9 * HOUR < back.max() <= HOUR < 0.9 * np.ptp(rows.times)
    return int(rows.place[order[back.argmax() + 1]]) if is_once else None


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
    usual = 2 + int(sizes[2:].argmax())
    if sizes[usual] > sizes[2:].sum() / 3 and comes_round(full := values[counts[rounds] == usual], usual):
        return not _is_tone(full, usual)
    firsts = steps[np.diff(rounds, prepend=-1) > 0]
    is_staircase = np.mean(firsts == 0) > 0.9  # an old and a new value at each time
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
