from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tsad.io.chunk import Chunk
from tsad.report.envelope import Envelope
from tsad.report.excerpts import ExcerptRequest, Excerpts


def pieces(rows, random):
    return pairwise(sorted({0, rows, *random.integers(rows, size=12)}))


@given(rows=st.integers(1, 3000), points=st.integers(4, 300), seed=st.integers(0, 99))
def test_buckets_keep_their_extremes_however_the_rows_come(rows, points, seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(rows, 2))
    values[random.random(rows) < 0.2, 1] = np.nan
    envelope = Envelope(points, 2)
    for start, end in pieces(rows, random):
        envelope.add(np.arange(start, end), values[start:end])
    at, thinned = envelope.lines()
    assert len(at) <= points
    assert (at[0], at[-1]) == (0, rows - 1)
    if not envelope.is_thinned:
        np.testing.assert_array_equal(thinned[:, 0], values[:, 0])
        return
    np.testing.assert_array_equal(at[2::2], at[1:-1:2] + 1)
    for first in range(0, len(at), 2):
        bucket = values[at[first] : at[first + 1] + 1]
        for extreme in (np.fmin, np.fmax):
            np.testing.assert_array_equal(extreme.reduce(thinned[first : first + 2]), extreme.reduce(bucket))


@given(seed=st.integers(0, 999))
def test_excerpts_are_the_rows_around_their_anchor_within_its_stretch(seed):
    random, rows, gap, caught = np.random.default_rng(seed), np.arange(500), 300, {}
    asked = [tuple(each) for each in random.integers(0, [500, 150, 150], (6, 3))]
    excerpts = Excerpts(
        ExcerptRequest(*key, lambda chunk, anchor, key=key: caught.update({key: (chunk, anchor)}))
        for key in asked
    )
    for part in (rows[:gap], rows[gap:]):
        for start, end in pieces(len(part), random):
            excerpts.add(Chunk(part[:, None] * 1.0, part)[start:end])
    excerpts.finish()
    for row, before, after in asked:
        chunk, anchor = caught[row, before, after]
        first, stop = (0, gap) if row < gap else (gap, 500)
        assert list(chunk.rows) == list(range(max(first, row - before), min(stop, row + after + 1)))
        assert (chunk.rows[anchor], chunk.offset) == (row, chunk.rows[0] - first)
