"""Small files for the reader's tests, and a short way to read them."""

import numpy as np
import pandas as pd
import pytest

from tsad.errors import TsadError
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.io.table import Table


def read(data, channels=None, **reading):
    (recording,) = open_recordings(data, ReadOptions.of(**reading), channels=channels)
    return Table.of(recording)


def written(folder, content, name="data.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def refusal(data, **reading):
    with pytest.raises(TsadError) as caught:
        read(data, **reading)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def plant(rows=50, start="2024-03-14 06:00", step="1min"):
    values = np.random.default_rng(0).normal(50, 5, (rows, 2)).round(2)
    time = pd.date_range(start, periods=rows, freq=step)
    return pd.DataFrame({"time": time, "flow": values[:, 0], "heat": values[:, 1]})


def times(*texts):
    return np.array(texts, "datetime64[ns]")


def assert_reads_as(table, frame):
    assert table.channels == tuple(frame.columns[1:])
    np.testing.assert_array_equal(table.values, frame.iloc[:, 1:])
    np.testing.assert_array_equal(table.time, frame["time"].to_numpy("datetime64[ns]"))
