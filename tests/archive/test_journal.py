import numpy as np
import pytest

from tsad.archive.findings import ScoredPart
from tsad.archive.journal import Journal
from tsad.io.chunk import Chunk, Scored

SECONDS = np.datetime64("2024-01-01", "ns") + np.arange(4) * np.timedelta64(1, "s")


@pytest.mark.parametrize(
    ("rows", "time", "score"),
    [
        ([7, 8, 9, 10], SECONDS, [0.5, np.nan, 2, 3]),
        ([9, 6, 3, 0], SECONDS[[0, 1, 1, 3]], [0.1, 1e300, np.nan, 3]),
        ([0, 1, 2, 4], np.arange(4) / 10, [1, 2, 3, 4]),
        ([5], SECONDS[:1], [0.1]),
    ],
)
def test_a_page_gives_back_exactly_what_it_was_given(tmp_path, rows, time, score):
    chunk, score = Chunk(np.empty(0), np.array(rows), time=time), np.array(score, float)
    journal = Journal(tmp_path)
    journal.add(ScoredPart(Scored(chunk, score, score > 1, np.arange(len(rows))), []))
    journal.flush()
    ((replayed, _),) = Journal(tmp_path).replay()
    for ours, given in (
        (replayed.chunk.rows, chunk.rows),
        (replayed.chunk.time, time),
        (replayed.score, score),
    ):
        np.testing.assert_array_equal(ours, given, strict=True)
