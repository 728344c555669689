import numpy as np
import pytest

from tsad.archive.journal import Journal
from tsad.io.chunk import Chunk, Scored
from tsad.model.findings import ScoredPart

SECONDS = np.datetime64("2024-01-01", "ns") + np.arange(4) * np.timedelta64(1, "s")


@pytest.mark.parametrize(
    ("rows", "time", "score"),
    [
        ([7, 8, 9, 10], SECONDS, [0.5, np.nan, 2, 3]),
        ([9, 6, 3, 0], SECONDS[[0, 1, 1, 3]], [0.1, 1e300, np.nan, 3]),
        ([0, 1, 2, 4], np.arange(4) / 10, [1, 2, 3, 4]),
        ([0, 1, 5, 6], SECONDS[[0, 1, 0, 1]], [1, 2, 3, 4]),
        ([5], SECONDS[:1], [0.1]),
    ],
)
@pytest.mark.parametrize("cut", [1, 2, 4])
def test_a_page_gives_back_exactly_what_it_was_given(tmp_path, rows, time, score, cut):
    chunk, score = Chunk(np.empty(0), np.array(rows), time=time), np.array(score, float)
    whole, journal = Scored(chunk, score, score > 1, np.arange(len(rows))), Journal(tmp_path)
    given = [whole.part(slice(at, at + cut), chunk[at : at + cut]) for at in range(0, len(rows), cut)]
    for part in given:
        journal.add(ScoredPart(part, []))
    journal.flush()
    for (replayed, *_), part in zip(Journal(tmp_path).replay(), given, strict=True):
        np.testing.assert_array_equal(replayed.chunk.rows, part.chunk.rows, strict=True)
        np.testing.assert_array_equal(replayed.chunk.time, part.chunk.time, strict=True)
        np.testing.assert_array_equal(replayed.score, part.score, strict=True)
