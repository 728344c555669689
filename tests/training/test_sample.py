import numpy as np
import pandas as pd

from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.training.sample import sample_stretches


def sample(frames, max_rows, seed=0, **reading):
    return sample_stretches(open_recordings(frames, ReadOptions.of(**reading)), max_rows, seed)


def numbered(rows, file=0):
    return pd.DataFrame({"x": np.arange(rows) * 0.5 + np.arange(rows) % 2 / 8, "file": file + 0.5})


def test_small_data_is_kept_whole():
    (chunk,) = sample([numbered(70_000)], 70_000)
    np.testing.assert_array_equal(chunk.values, numbered(70_000))


def test_large_data_gives_contiguous_blocks_from_all_files_and_dates():
    chunks = sample([numbered(400_000), numbered(3000, 1), numbered(3000, 2)], 40_000)
    assert 36_000 < sum(map(len, chunks)) <= 40_000
    assert {chunk.values[0, 1] for chunk in chunks} == {0.5, 1.5, 2.5}
    assert all((np.diff(chunk.rows) == 1).all() and chunk.offset == chunk.rows[0] for chunk in chunks)
    assert {chunk.offset // 100_000 for chunk in chunks} == {0, 1, 2, 3}


def test_the_seed_decides_the_sample():
    first, again, other = (
        [each.offset for each in sample([numbered(200_000)], 20_000, seed)] for seed in (1, 1, 2)
    )
    assert first == again != other


def test_no_series_of_a_large_fleet_is_dropped():
    chunks = sample([numbered(80_000).assign(pump=np.arange(80_000) // 4000)], 10_000, series="pump")
    assert sorted(map(len, chunks)) == [500] * 20


def test_a_small_series_and_a_rare_anomaly_are_not_crowded_out():
    frame = numbered(300_000).assign(pump="big", label=0)
    frame.loc[:3999, "pump"], frame.loc[123_456, "label"] = "small", 1
    chunks = sample([frame], 20_000, series="pump", label="label")
    assert sum(len(chunk) for chunk in chunks if chunk.series == "small") == 4000
    assert any(chunk.label.any() for chunk in chunks)
