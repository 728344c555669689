"""How far a sound channel wanders from week to week, and so how large a shift must be to be told."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from tsad.alarms.days import Days
from tsad.alarms.recent import WEEK
from tsad.alarms.terms import Terms

LEAST_SHIFT = 0.6
"""In usual errors: enough under 1 that a step of one noise deviation is told within days."""
_TIMES_WANDER = 1.5
"""Later weeks go farther than those that were learnt. By trial, on the turbine and the substations."""
_ODD_WEEK = 3
"""Times the upper quartile of training's weeks, which Gaussian ones pass once in 35 years."""
_ALWAYS_TOLD = 3
"""In usual errors, lest a fault in training hide what the baseline takes up."""


def least_shifts(terms: Terms) -> np.ndarray:
    return np.clip(
        _TIMES_WANDER * np.array(terms.wander or [0] * len(terms.channels)), LEAST_SHIFT, _ALWAYS_TOLD
    )


def wander_in(days: Days) -> np.ndarray:
    """For each channel, how far its farthest week lies from the expected value. NaN if it has no week.

    A week that stands far out from the others held a fault, which must not hide the next one.
    """
    z = Days.joined([days], "number").z
    if len(z) < WEEK:
        return np.full(z.shape[1], np.nan)
    weeks = pd.DataFrame(np.abs(np.median(sliding_window_view(z, WEEK, 0), 2)))
    return np.asarray(weeks[weeks <= _ODD_WEEK * weeks.quantile(0.75)].max())
