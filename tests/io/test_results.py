import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import plant, written
from tsad.errors import TsadError
from tsad.io.chunk import Scored
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.io.results import files as result_files
from tsad.io.results import writer as results
from tsad.io.results.tables import Columns, results_frame

CHANNELS = ["=flow", "NA"]
FRAME = plant(300, step="1500ms").assign(flow=lambda frame: frame["flow"].mask(frame.index == 5))
FLEET = FRAME.assign(pump=["-1", "007", "NA"] * 100)
CASES = {
    "in order": (FRAME, {}),
    "newest first": (FRAME[::-1], {}),
    "shuffled": (FRAME.sample(frac=1, random_state=0), {}),
    "zoned": (FRAME.assign(time=FRAME["time"].dt.tz_localize("Asia/Kolkata")), {}),
    "no time": (FRAME.drop(columns="time"), {}),
    "fleet": (FLEET, {"series": "pump"}),
}


def scored(recording):
    for chunk in recording.chunks(17):
        score = chunk.values[:, 0]
        yield Scored(chunk, score, score > 55, np.where(np.isnan(score), -1, score > 50))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("group_rows", [40, 1000])
def test_rows_come_back_in_the_inputs_order(tmp_path, monkeypatch, case, name, group_rows):
    monkeypatch.setattr(results, "_GROUP_ROWS", group_rows)
    frame, reading = CASES[case]
    (recording,) = open_recordings(frame, ReadOptions.of(**reading))
    with results.ResultWriter(
        tmp_path / name, recording.plan, columns=Columns(CHANNELS), metadata={"a": "b"}
    ) as writer:
        for part in scored(recording):
            writer.write(part)
    assert list(tmp_path.iterdir()) == [tmp_path / name]
    assert result_files.is_result(tmp_path / name)
    assert result_files.result_metadata(tmp_path / name) == ({} if name == "out.csv" else {"a": "b"})
    stored = pd.concat(result_files.read_results(tmp_path / name, rows=64))
    in_memory = results_frame(scored(recording), recording.plan, Columns(CHANNELS))
    if name == "out.parquet":
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / name), in_memory)
    for result in stored, in_memory:
        np.testing.assert_array_equal(result["score"], frame["flow"])
        assert result["anomaly"].tolist() == (frame["flow"] > 55).tolist()
        assert result["top_channel"].value_counts()["NA"] == (frame["flow"] > 50).sum()
        assert set(result["top_channel"].dropna()) == set(CHANNELS)
        assert list(result.get("time", result.get("row"))) == list(frame.get("time", range(300)))
        assert list(result.get("series", [])) == list(frame.get("pump", []))


def test_a_failure_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_GROUP_ROWS", 10)
    (recording,) = open_recordings(FRAME, ReadOptions())

    def fail():
        with results.ResultWriter(
            tmp_path / "out.csv", recording.plan, columns=Columns(CHANNELS), metadata={}
        ) as writer:
            writer.write(next(scored(recording)))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("content", [b"", b"time,flow\n1,2\n", b"PAR1 and no more", b"score\nhigh\n"])
def test_what_is_no_result_is_refused(tmp_path, content):
    path = written(tmp_path, content)
    assert not result_files.is_result(path)
    with pytest.raises(TsadError, match="tsad score"):
        list(result_files.read_results(path))
