import numpy as np
import pandas as pd
import pytest

from tsad import TsadError
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions

TABLE = pd.DataFrame(
    {
        "time": pd.date_range("2024-01-01", periods=6, freq="10min"),
        "wind speed": [1.5, 3.5, np.nan, 3.0, 7.25, 2.0],
        "power": [0.5, 20.5, 30.5, 1.5, 400.5, 2.5],
        "mode": ["Idle", "grid", "Grid ", "", "test", "grid"],
    }
)
LONG = TABLE.drop(columns="mode").melt("time", var_name="tag")


def read(table, running):
    recording = open_recording([table], ReadOptions.of(running=running))
    return recording.plan.channels, [int(each.active) for each in recording.chunks() for _ in each.rows]


@pytest.mark.parametrize(
    ("table", "running", "active"),
    [
        (TABLE, "wind speed > 3", [0, 1, 1, 0, 1, 0]),
        (TABLE, "Wind Speed>=3", [0, 1, 1, 1, 1, 0]),
        (TABLE, "mode = grid", [0, 1, 1, 1, 0, 1]),
        (TABLE, "mode != 'idle'", [0, 1, 1, 1, 1, 1]),
        (LONG, "wind speed > 3", [0, 1, 1, 0, 1, 0]),
    ],
)
def test_a_condition_marks_stops_and_leaves_its_column_a_channel(table, running, active, tmp_path):
    table.to_csv(tmp_path / "rows.csv", index=False)
    assert read(table, running) == read(tmp_path / "rows.csv", running) == (("wind speed", "power"), active)


@pytest.mark.parametrize(
    ("running", "complaint"),
    [
        ("wind > 3", "'wind'"),
        ("power > 3 and mode = run", "one comparison"),
        ("power > high", "one comparison"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(running, complaint):
    with pytest.raises(TsadError, match=complaint):
        read(TABLE, running)
