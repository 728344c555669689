import logging
import pickle

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.errors import TsadError
from tsad.io.files import find_files
from tsad.io.opening import open_recording, open_recordings
from tsad.io.options import ReadOptions


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("tsad.io.formats.columnar.block_rows", lambda columns: 7)


def runs(table):
    return [(len(chunk), chunk.active) for chunk in table.chunks]


def test_newest_first_is_read_in_time_order(small_blocks):
    table = read(plant(700)[::-1].reset_index(drop=True))
    assert_reads_as(table, plant(700))
    assert table.rows.tolist() == list(range(699, -1, -1))


@pytest.mark.parametrize("seed", range(4))
def test_disorder_is_a_stable_sort(small_blocks, monkeypatch, caplog, seed):
    monkeypatch.setattr("tsad.io.stages.order.BUFFER_ROWS", 256)
    frame = plant(1200)
    frame["time"] += pd.to_timedelta(np.random.default_rng(seed).integers(0, 3 + 20 * seed, 1200), "min")
    assert read(frame).rows.tolist() == sorted(range(1200), key=frame["time"].tolist().__getitem__)
    assert "back in time order" in caplog.text
    frame.loc[1100, "time"] = frame["time"][0]
    assert "row 1,100 is too far out of time order" in refusal(frame)


@pytest.mark.parametrize("step", ["1min", "15min", "1h"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_repeated_hour_stays_in_order(small_blocks, step, direction):
    frame = plant(200, "2024-10-26 23:00", step)
    local = frame.assign(
        time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    )
    (recording,) = open_recordings(local[::direction], ReadOptions())
    assert [chunk.offset for chunk in recording.chunks()].count(0) == 1
    assert (recording.tally.repeated_hours, recording.tally.duplicates, recording.tally.out_of_order) == (
        1,
        0,
        0,
    )
    assert_reads_as(read(local[::direction]), local)
    assert_reads_as(read(local[::direction], zone="Europe/Berlin"), frame)


def test_a_long_gap_starts_a_stretch(small_blocks):
    frame = plant(100).drop([*range(10, 15), *range(40, 60)])
    assert runs(read(frame)) == [(35, True), (40, True)]
    assert runs(read(frame, max_gap="1h")) == [(75, True)]


def test_irregular_rows_are_not_cut_to_shreds():
    pauses = np.random.default_rng(0).choice([1, 1, 1, 2, 3, 30], 500)
    assert runs(read(plant(500).assign(time=pd.Timestamp(0) + pd.to_timedelta(pauses.cumsum(), "min")))) == [
        (500, True)
    ]


def test_the_models_step_decides_what_a_gap_is():
    (recording,) = open_recordings(plant(100).iloc[[0, 30, 60]], ReadOptions(), step=60)
    assert [chunk.offset for chunk in recording.chunks()] == [0, 0, 0]
    (recording,) = open_recordings(plant(100, step="1h"), ReadOptions(), step=60)
    assert [chunk.offset for chunk in recording.chunks()] == [0]


def test_stopped_rows_are_inactive(small_blocks):
    table = read(plant(30).assign(on=["on"] * 5 + ["OFF"] + [""] * 9 + ["1"] * 15), running="on")
    assert (runs(table), table.channels) == ([(5, True), (10, False), (15, True)], ("flow", "heat"))
    assert np.isnan(table.values[5:15]).all()


def test_from_and_to():
    frame = plant(72, "2024-03-14", "1h")
    assert read(frame, start="2024-03-14 22:00", end="2024-03-15").rows.tolist() == list(range(22, 48))
    assert read(frame.drop(columns="time"), start=3, end=5).rows.tolist() == [3, 4, 5]
    assert read(frame.set_index("time").tz_localize("Asia/Tokyo"), start="2024-03-14T00:00Z").rows[0] == 9
    assert "no rows" in refusal(frame, start="2030-01-01")
    assert "'soon'" in refusal(frame, start="soon")
    assert "before --from" in refusal(frame, start="2024-03-16", end="2024-03-15")
    assert "--zone" in refusal(frame, start="2024-03-14T00:00Z")


@pytest.mark.parametrize(
    "log",
    [
        "start,end\n2024-03-14 06:10,2024-03-14 06:19\n",
        "Work;Von;Bis\nSeal;14.03.2024 06:10;14.03.2024 06:15\nTest;14.03.2024 06:12;14.03.2024 06:19\n",
        "2024-03-14 06:10,2024-03-14 06:19\n",
        "Date,Start time,End time,Hours\n3/14/2024,06:10,06:19,1\n",
    ],
)
def test_a_maintenance_log_excludes_or_labels(tmp_path, log):
    path = written(tmp_path, log)
    assert runs(read(plant(), exclude=path)) == [(10, True), (10, False), (30, True)]
    assert np.flatnonzero(read(plant(), labels=path).label).tolist() == list(range(10, 20))


def test_periods_may_be_pairs_open_empty_or_wrong(tmp_path):
    assert runs(read(plant(), exclude=[(pd.Timestamp("2024-03-14 06:40"), None)])) == [
        (40, True),
        (10, False),
    ]
    assert runs(read(plant(), exclude=written(tmp_path, "start,end\n"))) == [(50, True)]
    assert "ends before" in refusal(plant(), exclude=[("2024-03-15", "2024-03-13")])
    assert "start and end" in refusal(plant(), labels=plant())


def test_a_fleet_in_one_table(small_blocks):
    fleet = pd.concat([plant().assign(pump=name) for name in "AB"]).sort_values("time", kind="stable")
    log = pd.DataFrame({"pump": ["b"], "start": ["2024-03-14 06:45"], "end": ["2024-03-14"]})
    table = read(fleet, series="pump", exclude=log)
    assert [(chunk.series, len(chunk)) for chunk in table.chunks] == [("A", 50), ("B", 45), ("B", 5)]
    assert (table.rows.tolist(), table.plan.step) == ([*range(0, 100, 2), *range(1, 100, 2)], 60)


def test_an_interleaved_fleet_comes_in_chunks_of_a_useful_size(small_blocks):
    (recording,) = open_recordings(plant(300).assign(pump=list("ABC") * 100), ReadOptions.of(series="pump"))
    assert [len(chunk) for chunk in recording.chunks()] == [100] * 3


def test_mixed_assets_are_pointed_out(caplog):
    read(pd.concat([plant(), plant()]))
    assert "--series" in caplog.text


def test_daily_files_join_in_time_order(tmp_path):
    frame = plant(72, "2024-03-14", "1h")
    frame.loc[:23, "heat"] = np.nan
    for pump in "AB":
        for day, name in enumerate(["thu", "fri", "sat"]):
            written(tmp_path, frame[24 * day : 24 * day + 24].to_csv(index=False), f"{pump}/{name}.csv")
    first, second = open_recordings(tmp_path, ReadOptions.of(series="folder", continuous=True))
    assert [path.stem for path in first.paths] == ["thu", "fri", "sat"]
    chunks = list(pickle.loads(pickle.dumps(second)).chunks())
    assert [(c.series, c.source, c.offset, c.rows[0]) for c in chunks] == [
        ("B", day, 24 * day, 0) for day in range(3)
    ]
    assert_reads_as(read(tmp_path / "A", continuous=True), frame)
    assert open_recording(find_files(tmp_path / "A"), ReadOptions()).estimated_rows == 72
    assert {each.plan.channels for each in open_recordings(tmp_path, ReadOptions())} == {("flow", "heat")}
    with pytest.raises(tsad.TsadError, match="--continuous"):
        tsad.detect(tmp_path)


def test_resampling_averages_onto_a_grid(small_blocks):
    frame = plant(200, "2024-03-14 06:02").drop(range(20, 40))
    frame.loc[50:52, "flow"] = np.nan
    table, expected = read(frame, resample="5min"), frame.set_index("time").resample("5min").mean()
    np.testing.assert_allclose(table.values, expected)
    np.testing.assert_array_equal(table.time, expected.index)
    assert (table.plan.step, table.rows.tolist()) == (300, list(range(len(expected))))
    assert "60 rows of each one" in refusal(frame, resample="1s")
    assert "needs a time column" in refusal(frame[["flow"]], resample="1s")


def test_a_note_is_not_repeated_for_every_file(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    for number in range(8):
        written(tmp_path, "flow,who\n1,Ada\n2,Ada\nbroken,Ada\n4,Ada\n", f"{number}.csv")
    options = ReadOptions()
    for file in find_files(tmp_path):
        list(open_recording(file, options).chunks())
    assert (caplog.text.count("left out"), caplog.text.count("as missing")) == (1, 3)


def test_finding_files(tmp_path):
    for name in [
        "b/day10.csv",
        "b/day2.CSV.gz",
        "a.parquet",
        ".hidden.csv",
        ".git/x.csv",
        "README.txt",
        "x.png",
    ]:
        written(tmp_path, "1\n", f"in [1]/{name}")
    found = find_files([tmp_path / "in [1]", tmp_path / "in [1]/a.parquet"])
    assert [str(file.relative) for file in found] == ["a.parquet", "b/day2.CSV.gz", "b/day10.csv"]
    assert [str(file.relative) for file in find_files(f"{tmp_path}/*/b/../b/*.csv")] == [
        "in [1]/b/b/day10.csv"
    ]
    with pytest.raises(TsadError, match="no such file"):
        find_files(tmp_path / "nowhere.csv")
