"""Finding the numbers in training data that stand for no reading, such as -200.

A value is such a sentinel if it repeats exactly, far outside the channel's other readings, with none on the
way to it and no answer in the other channels. A stop or a feathered pitch has an answer, and is a real state.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsad.errors import log
from tsad.io.chunk import Chunk
from tsad.io.notes import plural
from tsad.io.opening import Data, open_recordings
from tsad.io.options import ReadOptions
from tsad.io.runs import true_runs
from tsad.io.states import is_state
from tsad.io.table import Table, read_table
from tsad.io.tables.sentinels import USUAL_SENTINELS
from tsad.training.sample import sample_stretches

_MOST_VALUES = 4_000_000
_FEWEST_LEVELS = 10
"""A channel with fewer distinct readings is a switch or a set-point, whose levels may lie anywhere."""
_MOST_CODES = 4
"""A logger may have one each for an overload, an open input and a failed link, all on one side."""
_FAR, _ABSURD = 4, 100
"""In standard deviations of the other readings, from the nearest of them."""
_MOST_SHARE = 0.3
"""A value that is no code, and fills more of the rows, is a way of running."""
_ANSWER_ROWS = 16
"""How soon another channel answers."""
_CHANCE = 4.5
"""In standard errors. Among a hundred channels, one passes this by accident less than once in 1,000 times."""


class Candidate(NamedTuple):
    """A value that repeats far from a channel's other readings."""

    channel: int
    value: float
    is_code: bool
    """True if the number itself speaks against a state: it is a usual sentinel, or absurdly far."""


def sentinels_in(
    data: Data,
    options: ReadOptions,
    channels: Sequence[str],
    sample: Sequence[Chunk],
    only_usual: bool = False,
) -> tuple[str, ...]:
    """The sentinels in a sample of data that is to be learnt. Averaging blurs them, so it is undone."""
    if "none" in options.missing:
        return ()
    if options.resample:
        raw = options.but(resample=None, max_gap=None, hints=replace(options.hints, step=None))
        recordings = open_recordings(data, raw, channels=channels)
        sample = sample_stretches(recordings, _MOST_VALUES // len(channels), seed=0)
    return find_sentinels(sample, channels, only_usual)


def table_without_sentinels(data: Data, options: ReadOptions) -> Table:
    """For the methods that have no model. Any other far value may be just what they are to find."""
    options.notes.suggests_missing = False
    table = read_table(data, options)
    found = sentinels_in(data, options, table.channels, table.chunks, only_usual=True)
    return read_table(data, options.with_missing(found)) if found else table


def find_sentinels(
    chunks: Sequence[Chunk], channels: Sequence[str], only_usual: bool = False
) -> tuple[str, ...]:
    """Each sentinel as --missing takes it, such as `pressure=-200`. The user is told of them.

    `only_usual` is for a trained model, to which a drop to 0 that it has never seen must stay a fault.
    """
    values = _end_to_end(chunks, len(channels))
    candidates = [each for at in range(len(channels)) for each in _candidates(values[:, at], at)]
    codes = {each.value for each in candidates if each.is_code}  # a logger has the same ones for all channels
    candidates = [each._replace(is_code=each.value in codes) for each in candidates]
    places = [values[:, each.channel] == each.value for each in candidates]
    channels_with = Counter(each.value for each in candidates)
    for each, rows in zip(candidates, places, strict=True):
        # A logger that fails writes its code in every channel, which is no answer. Standby levels differ.
        if each.is_code and (channels_with[each.value] > 1 or not _may_be_level(values, each, rows)):
            values[rows, each.channel] = np.nan
    found = []
    for each, rows in zip(candidates, places, strict=True):
        if (each.value in USUAL_SENTINELS or not only_usual) and not _is_state(values, each, rows):
            name, value = channels[each.channel], _shortest(each.value)
            found.append(f"{name}={value}")
            log.warning(
                f"channel {name!r} holds {value} in {plural(rows.sum(), 'row')}, far from its readings; "
                "tsad reads that as missing from now on. If it is a real state, pass --missing none"
            )
    return tuple(found)


def _end_to_end(chunks: Sequence[Chunk], channels: int) -> np.ndarray:
    """The readings that are not labelled as anomalies, with an empty row after each stretch."""
    empty = np.full((1, channels), np.nan)
    values = np.concatenate([empty, *(part for chunk in chunks for part in (chunk.values, empty))])
    labels = (np.zeros(len(chunk), bool) if chunk.label is None else chunk.label for chunk in chunks)
    values[np.concatenate([[False], *(np.append(label, False) for label in labels)])] = np.nan
    return values


def _candidates(column: np.ndarray, channel: int) -> Iterator[Candidate]:
    levels, counts = np.unique(column[~np.isnan(column) & ~is_state(column)], return_counts=True)
    is_usual = np.isin(levels, list(USUAL_SENTINELS))
    readings, weights = levels[~is_usual], counts[~is_usual]
    if not len(readings):
        return
    trim = max(1 + len(readings) // 200, min(_MOST_CODES, len(readings) // _FEWEST_LEVELS))
    trim *= len(readings) >= _FEWEST_LEVELS
    bulk = slice(trim, len(readings) - trim)
    low, high = readings[bulk][[0, -1]]
    deviation = np.sqrt(np.cov(readings[bulk], fweights=weights[bulk], ddof=0))
    is_remote = (np.maximum(low - readings, readings - high) > _ABSURD * deviation) & (weights > 1)
    if trim and is_remote.sum() <= 2 * _MOST_CODES:  # so that no code is a reading on the way to another
        readings = readings[~is_remote]
    for at in np.flatnonzero(((levels < low) | (levels > high)) & (counts > 1)):
        value = float(levels[at])
        gap = np.abs(readings[readings != value] - value).min()
        is_outermost = not readings[0] < value < readings[-1]
        is_alone = trim and is_outermost and 2 * gap > max(low - value, value - high)
        is_far = is_alone and gap > max(_FAR * deviation, (high - low) / 2)
        is_switch = value > 0 and len(readings) < 3  # between 0 and 32767, say
        is_absurd = is_far and value and gap > _ABSURD * deviation
        if is_absurd or (is_usual[at] and gap > abs(value) / 2 and not is_switch):
            yield Candidate(channel, value, is_code=True)
        elif is_far and 2 < counts[at] <= _MOST_SHARE * counts.sum():
            yield Candidate(channel, value, is_code=False)


def _may_be_level(values: np.ndarray, candidate: Candidate, rows: np.ndarray) -> bool:
    """True of a value below the readings, as in standby, or not far above them, or up to 100%."""
    highest = max(100, 2 * np.nanmedian(values[~rows, candidate.channel]))
    return bool(0 < candidate.value <= highest) and candidate.value not in USUAL_SENTINELS


def _is_state(values: np.ndarray, candidate: Candidate, rows: np.ndarray) -> bool:
    """Whether another channel answers. Where no other has a reading, only a code counts as missing."""
    others = (values[:, channel] for channel in range(values.shape[1]) if channel != candidate.channel)
    witnesses = [column for column in others if not np.isnan(column[rows]).all()]
    if any(_steps_with(column, rows) for column in witnesses):
        return True
    return not candidate.is_code and (not witnesses or any(_differs_in(column, rows) for column in witnesses))


def _steps_with(column: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a channel moves one way where runs of these rows begin, and back where they end."""
    starts, ends = true_runs(rows)
    width = int(min(np.median(ends - starts), _ANSWER_ROWS))
    before = pd.Series(column).rolling(width, min_periods=1).mean().to_numpy()
    after = np.append(before[width:], np.full(width, np.nan))
    steps = after - before  # across the end of each row
    ours = np.concatenate([steps[starts - 1], -steps[ends - 1]])
    is_apart = pd.Series(rows).rolling(2 * width + 1, min_periods=1, center=True).sum().to_numpy() == 0
    usual = steps[is_apart] if np.isfinite(steps[is_apart]).sum() > _ANSWER_ROWS else steps
    ours, usual = ours[np.isfinite(ours)], usual[np.isfinite(usual)]
    if not len(ours):
        return False
    size = np.sqrt(np.mean(np.square(usual)))
    runs = (len(ours) + 1) // 2  # the two ends of a short run share their rows
    return bool(abs(ours.mean()) > size * max(0.5, _CHANCE / np.sqrt(runs)))


def _differs_in(column: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a channel's readings in these rows lie apart from its others, as a calm does from wind."""
    ours, rest = (part[~np.isnan(part)] for part in (column[rows], column[~rows]))
    if not len(rest):
        return True
    low, high = np.quantile(rest, [0.1, 0.9])
    return not low <= np.median(ours) <= high


def _shortest(value: float) -> str:
    """As it was written, even if it has since passed through single precision."""
    single = np.float32(value)
    return str(single if float(single) == value and value % 1 else value).removesuffix(".0")
