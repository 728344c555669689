"""A few rows that continue a stretch skip the stages, which are their slow twin."""

from unittest import mock

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from tsad.io.notes import Tally
from tsad.io.rows import Rows
from tsad.io.time.periods import Calendar
from tsad.stream import line
from tsad.stream.line import Line, Pace, Rules

RULES = Rules(Pace(20, 1e-9, None), Calendar(None, None, None, None), is_daytime=False, zone=None)
STEPS = st.sampled_from([1] * 8 + [2, 3, 7, 20, 21, 0, -1, -9000])


def history(pushes, has_clock):
    """Each push's chunks, and the line as it would then be saved."""
    own, start = Line(), 0
    times = 1_700_000_000 * 10**9 + 10**9 * np.cumsum(np.concatenate(pushes))
    for steps in pushes:
        places = np.arange(start, start := start + len(steps))
        rows = Rows(places[:, None] // 2 * 1.0, places, times[places] if has_clock else None)
        yield [vars(chunk) for chunk in own.take(rows, RULES, Tally())], own.plain()


@given(st.lists(st.lists(STEPS, min_size=1, max_size=3), min_size=1, max_size=30), st.booleans())
@example([[1], [2, 1, 3]] * 10, True)
def test_the_short_way_leaves_all_as_the_stages_would(pushes, has_clock):
    quick = repr(list(history(pushes, has_clock)))
    with mock.patch.object(line, "_FEW_ROWS", 0):
        assert quick == repr(list(history(pushes, has_clock)))


def test_rows_that_follow_on_take_the_short_way():
    with mock.patch.object(line, "Cutter", side_effect=line.Cutter) as cutters:
        list(history([[1], [1], [2, 1]], has_clock=True))
    assert cutters.call_count == 1
