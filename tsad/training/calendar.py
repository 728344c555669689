"""Deciding which cycles of the clock explain the channels, on rows that were held out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsad import tuned
from tsad.errors import log
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.clock import HOURS, MONTH_SLOTS, clock_columns
from tsad.preprocessing.preparation import Preparation
from tsad.preprocessing.scaling import learn_preparation
from tsad.preprocessing.wall_clock import is_bare_offset
from tsad.training.training_set import Segment, folds, normal_rows

_CYCLES = {"day": (24, 144), "week": (168, 168), "month": (730, MONTH_SLOTS)}
"""Each one's hours, and the most slots that it is cut into."""
_FEWEST_CYCLES = 4
_FEWEST_SLOTS = 12  # in which a faint habit shows, that the noise of finer slots would hide
_FOLDS = 4
_MOST_ROWS = 100_000


def with_calendar(preparation: Preparation, segments: Sequence[Segment], step: float | None) -> Preparation:
    """The preparation with those cycles of the clock that explain some channel.

    They are tried on the values, where a weekly job stands out, and on their ranks, where the habits of a
    channel show that is mostly 0 or has spikes.
    """
    times = [segment.chunk.time for segment in segments]
    if not step or any(time is None or time.dtype.kind != "M" for time in times):
        return preparation
    rows = sum(int(segment.usable.sum()) for segment in segments)
    values = np.concatenate([segment.scaled(preparation) for segment in segments])
    chosen = np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]
    fold = np.concatenate(folds(segments, _FOLDS))[chosen]
    table = pd.DataFrame(values[chosen])
    left = pd.concat([table, table.rank(pct=True)], axis=1, ignore_index=True)
    left -= left.groupby(fold).transform("mean")
    variance, cycles = left.var(), {}
    for cycle, (hours, most) in _CYCLES.items():
        if rows * step / len(preparation.scalings) < _FEWEST_CYCLES * hours * 3600 or 4 * step > hours * 3600:
            continue
        count = min(round(hours * 3600 / step), most) if cycle in HOURS else most
        trial = preparation.channels.model_copy(update={"cycles": {cycle: count}})
        slot = np.concatenate([clock_columns(segment.chunk, trial)[:, 1] for segment in segments])[chosen]
        coarse = slot * _FEWEST_SLOTS // count
        after, smooth = (left - _profile_of_other_folds(left, each, fold) for each in (slot, coarse))
        if (left.var() - np.fmin(after.var(), smooth.var()) > tuned.CLOCK_GAIN * variance).any():
            log.info(f"the time of {cycle} explains the channels, and serves as an input")
            left, cycles[cycle] = after, count
    if not cycles:
        return preparation
    calendar = tuple(float(HOURS[cycle]) for cycle in cycles if cycle in HOURS) or (float(HOURS["week"]),)
    channels = preparation.channels.model_copy(update={"calendar": calendar, "cycles": cycles})
    return learn_preparation(channels, normal_rows(segments))


def tell_of_zone(channels: Channels, *, was_given: bool) -> None:
    """One season's data cannot show whether the clocks change."""
    if channels.calendar and channels.zone and is_bare_offset(channels.zone) and not was_given:
        log.warning(
            f"the time of day is counted at {channels.zone} all year; if the data keeps to clocks that "
            "change in summer, name their zone, as in --zone Europe/Berlin"
        )


def _profile_of_other_folds(values: pd.DataFrame, slot: np.ndarray, fold: np.ndarray) -> pd.DataFrame:
    """For each row, the mean of its slot in the other folds."""
    whole, own = values.groupby(slot), values.groupby([slot, fold])
    sums, counts = (whole.transform(how) - own.transform(how) for how in ("sum", "count"))
    return sums / counts.clip(lower=1)
