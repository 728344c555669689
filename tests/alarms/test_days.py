"""Daily sums, against a plain loop."""

from itertools import groupby

import numpy as np
import pytest

from tsad.alarms.days import Days
from tsad.alarms.terms import Terms, time_type_of
from tsad.io.chunk import Chunk, Reason, Scored, is_alarm

HOUR = 3600 * 10**9
TIMES = {
    "dates": (np.arange(-700, 1300) * HOUR // 50).view("M8[ns]"),
    "numbers": np.arange(-700, 1300) * 0.1,
    "rows": None,
}


@pytest.mark.parametrize(("clock", "day"), [("dates", 50_000), ("numbers", 0.7), ("rows", 600)])
def test_sums_are_those_of_a_plain_loop(clock, day):
    random, time = np.random.default_rng(0), TIMES[clock]
    values, expected, spread = random.normal(size=(3, 2000, 2)) ** [[[1]], [[1]], [[2]]]
    values[::13, 0], expected[::17, 1], spread[::19] = np.nan, np.nan, 0
    score, top = np.where(random.random(2000) < 0.2, np.nan, 1), random.integers(-1, 2, 2000)
    reason = random.choice([Reason.NONE, Reason.SCORE, Reason.SHIFT, Reason.LIMIT, Reason.INPUT], 2000)
    chunk, reason = Chunk(values, np.arange(2000), time=time), reason.astype(np.int8)
    at = chunk.rows if time is None else time.view(np.int64) if clock == "dates" else time
    terms = Terms(step=1, day=day).on(time_type_of(chunk))

    def key(row):
        number = at[row] // (day * terms.tick)
        return number, at[row] // (24 * HOUR) if clock == "dates" else number

    times, sums = [], []
    for numbers, run in groupby(np.flatnonzero(score == 1), key):
        rows, own = list(run), np.zeros((8, 2))
        for row, channel in np.ndindex(len(rows), 2):
            value, due, usual = (each[rows[row], channel] for each in (values, expected, spread))
            why, z = reason[rows[row]], (value - due) / usual if usual else 0
            own[7, channel] += 2 * score[rows[row]]
            own[5, channel] += why in (Reason.SCORE, Reason.INPUT) and top[rows[row]] == channel
            if not np.isnan(value - due):
                own[:7, channel] += (
                    1,
                    value,
                    due,
                    usual,
                    np.clip(z, -2, 2),
                    0,
                    why == Reason.SHIFT and abs(z) > 2,
                )
        times.append((*numbers, at[rows[0]], at[rows[-1]], len(rows)))
        sums.append(own)
    scored = Scored(chunk, score, is_alarm(reason), top, None, reason, None, expected, spread, 2 * score)
    days = Days.of(scored, terms)
    for found in days, Days.from_plain(days.plain()):
        assert list(zip(found.number, found.date, found.first, found.last, found.rows, strict=True)) == times
        np.testing.assert_allclose(found.sums, sums, atol=1e-9)
