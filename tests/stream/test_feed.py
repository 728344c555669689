"""What a feed says of its rows."""

import io

import pandas as pd
import pytest

import tsad
from tests.io.reading.files import plant
from tsad.io.options import ReadOptions
from tsad.stream.feed import Feed, Memory
from tsad.stream.text import Pipe, PipedSource


@pytest.mark.parametrize("repeated_from", [0, 100, 150])
def test_a_late_row_keeps_its_number_when_seen_rows_are_skipped(tmp_path, caplog, repeated_from):
    frame = plant(300)
    frame.loc[200, "time"] -= pd.Timedelta("5min")
    tsad.Stream(state=tmp_path / "state").push(frame[:150])
    assert len(tsad.Stream(state=tmp_path / "state", skip_seen=True).push(frame[repeated_from:])) == 150
    (warning,) = (message for message in caplog.messages if "is earlier" in message)
    assert "row 200 " in warning
    assert "skip" not in warning.partition("row 200")[2]


def test_a_stream_with_a_time_for_each_channel_asks_which_to_use():
    frame, options = plant(), ReadOptions.of()
    frame.insert(2, "other", frame["time"] + pd.Timedelta("3h"))
    source = PipedSource(Pipe(io.BytesIO(), None), frame.to_csv(index=False).encode(), options)
    with pytest.raises(tsad.TsadError, match="one time for a row"):
        Feed(Memory(), options, None, None).understand(source)
