"""What a model remembers of how its data was written, and what scoring says of data that is unlike it."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import NO_NETWORKS, timed, waves


@pytest.fixture(scope="module")
def model():
    return tsad.train(waves(800), config=NO_NETWORKS)


def written(path, pattern, rows=300, step="1min", start="2024-02-03"):
    frame = timed(waves(rows), step, start)
    frame.assign(time=frame["time"].dt.strftime(pattern)).to_csv(path, index=False)
    return frame["time"].tolist()


def test_a_time_format_is_a_hint(tmp_path):
    pattern, path = "%Hh%M on %Y|%j", tmp_path / "data.csv"
    times = written(path, pattern)
    tsad.train(path, config=NO_NETWORKS, time_format=pattern, delimiter=",", out=tmp_path / "model.tsad")
    model = tsad.load(tmp_path / "model.tsad")
    assert model.score(path)["time"].tolist() == times
    assert not tsad.score(model, path, out=tmp_path / "out").failed
    for other in ("%Y-%m-%d %H:%M", "%d %b %Y %H:%M"):
        written(path, other)
        assert model.score(path)["time"].tolist() == times
    assert len(model.score(waves(100))) == 100


def test_a_date_order_that_was_inferred_settles_only_doubtful_dates(tmp_path):
    path = tmp_path / "data.csv"
    written(path, "%d/%m/%Y %H:%M", step="2h")
    model = tsad.train(path, config=NO_NETWORKS)
    times = written(path, "%d/%m/%Y %H:%M", rows=12, step="2h")
    assert model.score(path)["time"].tolist() == times
    times = written(path, "%m/%d/%Y %H:%M", rows=60, step="2h")
    assert model.score(path)["time"].tolist() == times


def test_ignoring_a_validity_column_and_naming_a_tag_are_remembered():
    wide = timed(waves(300))
    long = wide.melt("time", var_name="point").assign(Validity=lambda rows: (rows.index % 3 > 0) * 1)
    model = tsad.train(long, config=NO_NETWORKS, tag="point", ignore="Validity")
    np.testing.assert_allclose(model.score(long)["score"], model.score(wide)["score"])


def test_another_unit_is_converted_in_any_file_of_a_job(tmp_path):
    for name, unit, factor in (("a.csv", "GiB", 1), ("b.csv", "MiB", 1024)):
        frame = timed(waves(300))
        frame["a"] = [f"{(value + 5) * factor:.9f} {unit}" for value in frame["a"]]
        frame.to_csv(tmp_path / name, index=False)
    model = tsad.train(tmp_path / "a.csv", config=NO_NETWORKS)
    job = tsad.score(model, [tmp_path / "a.csv", tmp_path / "b.csv"], out=tmp_path / "out")
    np.testing.assert_allclose(*(pd.read_parquet(each)["score"] for each in job.files["result"]), rtol=1e-3)


def test_a_mostly_flagged_file_is_explained(model, tmp_path, caplog):
    moved = waves(400, seed=1).assign(b=lambda frame: frame["b"] + 9)
    moved.to_csv(tmp_path / "moved.csv", index=False)
    model.score(moved)
    tsad.score(model, tmp_path / "moved.csv", out=tmp_path / "out")
    assert caplog.text.count("b is above its training range") == caplog.text.count("tsad.update") == 2
    model.score(waves(400, seed=1).assign(c=0.1))
    assert "the events are led by 'c'" in caplog.text


def test_notices_are_not_counted_as_events(model, tmp_path):
    frame = waves(400, seed=1)
    frame.loc[200:260, "a"] = np.nan
    frame.to_csv(tmp_path / "blank.csv", index=False)
    for printed in (model.score(frame), tsad.score(model, tmp_path / "blank.csv", out=tmp_path / "out")):
        assert "0 events, 1 notice of missing data" in repr(printed)


def test_rows_with_a_blank_series_get_no_score(model, caplog):
    frame = waves(400, seed=1).assign(unit="x")
    fleet = tsad.calibrate(model, frame, series="unit")
    frame.loc[100, "unit"] = None
    assert np.flatnonzero(fleet.score(frame)["score"].isna()).tolist() == [100]
    assert "their series is blank" in caplog.text


def test_keep_index_lines_results_up_with_the_frame(model):
    frame = timed(waves(200)).set_index("time")[::-1]
    frame["score"] = model.score(frame, keep_index=True)["score"]
    assert frame["score"].tolist() == model.score(frame)["score"].tolist()
    with pytest.raises(tsad.TsadError, match="keep_index needs a DataFrame"):
        model.score(waves(200).to_numpy(), keep_index=True)


@pytest.mark.parametrize("index", [["time"], ["series", "time"]])
def test_results_with_a_kept_index_are_an_ordinary_frame(index):
    data = pd.concat([timed(waves(300, seed=seed)).assign(series=name) for seed, name in enumerate("AB")])
    data.loc[150, "b"] += 9
    options = {"series": "series", "method": "zscore"}
    plain, kept = tsad.detect(data, **options), tsad.detect(data.set_index(index), keep_index=True, **options)
    assert kept.reset_index()["time"].tolist() == plain["time"].tolist()
    assert kept.sort_values("time").index.names == index
    pd.testing.assert_frame_equal(tsad.events(kept), tsad.events(plain))
    assert kept.plot(of="B").layout.title.text == "B"


def test_a_model_is_not_saved_under_a_name_that_promises_onnx(model, tmp_path):
    with pytest.raises(tsad.TsadError, match=r"`tsad\.export`"):
        model.save(tmp_path / "model.onnx")


def test_a_3d_array_is_recordings_and_a_transposed_one_is_named(model):
    array = waves(600).to_numpy()
    assert tsad.train(array.reshape(3, 200, 3), config=NO_NETWORKS).describe()["rows"] == 600
    for use in (model.score, tsad.train, tsad.detect):
        with pytest.raises(tsad.TsadError, match="looks transposed"):
            use(array.T)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"false_alarms_per": "soon"}, "not a length of time"),
        ({"min_duration": "-3"}, "neither a number of rows"),
        ({"out": f"{__file__}/model.tsad"}, "cannot write|is a file"),
        ({"callbacks": [3]}, "callbacks must be"),
        ({"logger": "tensorboard"}, "logger must be"),
        ({"config": {"rules": {"score": {"thresholds": {"pump": 1}}}}}, "names the series 'pump'"),
        ({"config": {"rules": {"member": {"limits": {"": [1]}}}}}, "one for each member"),
    ],
)
def test_bad_options_are_refused_before_any_training(options, complaint, caplog):
    caplog.set_level("INFO", "tsad")
    with pytest.raises(tsad.TsadError, match=complaint):
        tsad.train(waves(300), **options)
    assert "training on" not in caplog.text
