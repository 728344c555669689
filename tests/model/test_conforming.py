"""Data at another step or in another unit is converted where that is certain, and else refused."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.conftest import model
from tests.archive.recordings import assert_same_scores, write
from tests.series import NO_NETWORKS, timed, waves

__all__ = ["model"]


def streamed(model, frame, size):
    stream = tsad.Stream(model)
    return pd.concat(
        [*(stream.push(frame[at : at + size]) for at in range(0, len(frame), size)), stream.finish()]
    )


def test_finer_rows_are_averaged_to_the_models_step(model):
    frame = timed(waves(1800, period=240), "10s")
    expected = model.score(frame, resample="1min")
    assert len(expected) == 300
    assert_same_scores(model.score(frame), expected)
    assert_same_scores(streamed(model, frame, 7), expected)


@pytest.mark.parametrize(("step", "words"), [("10min", "train a model at this step"), ("40s", "resample=")])
def test_another_step_is_refused_before_any_score(model, step, words):
    frame, stream = timed(waves(100), step), tsad.Stream(model)
    with pytest.raises(tsad.TsadError, match=words):
        model.score(frame)
    assert all(stream.push(frame[at : at + 2]).empty for at in range(0, 20, 2))
    with pytest.raises(tsad.TsadError, match=words):
        stream.push(frame[20:22])
    with pytest.raises(tsad.TsadError, match="not the model's step"):
        model.score(frame, resample=step)


def test_a_step_that_changes_later_is_refused_too(model, tmp_path):
    first, later = timed(waves(300)), timed(waves(300), "10s", "2024-01-01 05:00")
    with pytest.raises(tsad.TsadError, match="come every 10s"):
        streamed(model, pd.concat([first, later]), 50)
    days = [write(first, tmp_path / "1.csv"), write(later, tmp_path / "2.csv")]
    with pytest.raises(tsad.TsadError, match=r"2\.csv: its rows come every 10s"):
        model.score(days, continuous=True)


@pytest.mark.parametrize("step", ["10s", "5min"])
def test_a_step_that_changes_within_a_file_is_refused(model, step):
    frame = pd.concat([timed(waves(1500)), timed(waves(500), step, "2024-01-02 01:00")], ignore_index=True)
    for rows in (None, 64):
        with pytest.raises(tsad.TsadError, match=f"around 2024-01-02.*come every {step}"):
            model.score(frame, chunk_rows=rows)
    assert model.score(frame, resample="1min")["score"][:1500].notna().all()
    later = pd.DataFrame({"start": ["2024-01-02 01:00"], "end": ["2024-02-01 00:00"]})
    assert model.score(frame, exclude=later)["score"].count() == 1500


@pytest.mark.parametrize("first_rows", [500, 1500])
@pytest.mark.parametrize("is_long", [False, True])
def test_training_and_long_tables_notice_a_change_of_step_too(model, first_rows, is_long):
    first = timed(waves(first_rows))
    frame = pd.concat([first, timed(waves(450), "5min", "2024-01-03")], ignore_index=True)
    data = frame.melt("time", var_name="tag") if is_long else frame
    for use in (model.score, lambda data: tsad.train(data, config=NO_NETWORKS)):
        with pytest.raises(tsad.TsadError, match="come every 5min"):
            use(data)
    assert tsad.inspect(data)["rows"] == len(frame)


def test_training_files_must_have_one_step():
    with pytest.raises(tsad.TsadError, match="table 2: its rows come every 5min"):
        tsad.train([timed(waves(500)), timed(waves(500), "5min", "2024-02-01")], config=NO_NETWORKS)


def test_copies_a_coarse_clock_and_a_stub_are_no_other_step(model):
    frame = timed(waves(1500))
    copied = pd.concat([frame, frame[900:1400]]).sort_values("time", kind="stable")
    coarse = frame.assign(time=frame["time"].dt.floor("h"))
    for data, rows in ((copied, 2000), (coarse, 1500), ([frame[:61:60], frame[120:]], 1382)):
        learnt = tsad.train(data, config=NO_NETWORKS)._fitted.provenance
        assert (learnt.rows, learnt.step) == (rows, pytest.approx(60, rel=0.05))
    assert len(streamed(model, copied, 500)) == 2000


def test_tags_may_each_keep_a_step_of_their_own():
    long = timed(waves(2000)).melt("time", var_name="tag")
    long = long[(long["tag"] != "a") | (long["time"].dt.minute % 5 == 0)].sort_values("time")
    long["time"] += pd.to_timedelta(30 * (long["tag"] == "c"), "s")
    assert len(tsad.train(long, config=NO_NETWORKS).score(long)) == 4000


def test_holes_and_a_repeated_hour_are_no_other_step(model):
    frame = timed(waves(1000), start=pd.Timestamp("2024-10-26 21:30", tz="Europe/Berlin"))
    frame["time"] = frame["time"].dt.tz_localize(None)
    assert len(model.score(frame.drop([*range(500, 700), *range(705, 1000, 5)]))) == 741


def test_a_feed_with_no_fixed_step_may_have_a_busy_time(model):
    pauses = np.r_[np.random.default_rng(0).choice([20, 40, 80, 160], 1200), np.full(500, 20)]
    frame = waves(len(pauses)).assign(time=pd.Timestamp("2024") + pd.to_timedelta(pauses.cumsum(), "s"))
    assert len(model.score(frame)) == len(streamed(model, frame, 300)) == len(frame)


def test_a_stream_tells_once_of_a_channel_that_stays_outside_its_range(model, caplog):
    frame = timed(waves(900, seed=1))
    frame.loc[100:130, "b"] += 9
    streamed(model, frame, 20)
    assert not caplog.text
    frame.loc[300:, "b"] = frame["b"] * 1.8 + 32
    streamed(model, frame, 20)
    assert caplog.text.count("b is above its training range") == 1


def test_tags_at_times_of_their_own_need_aligning_for_a_model_of_whole_rows(model):
    frame = timed(waves(300, seed=1))
    long = frame.melt("time", var_name="tag")
    assert len(model.score(long[:620])) == 300  # the last tag falls silent
    long["time"] += pd.to_timedelta(long["tag"].map({"a": 0, "b": 7, "c": 31}), "s")
    with pytest.raises(tsad.TsadError, match="seldom share a time"):
        model.score(long)
    assert_same_scores(model.score(long, resample="1min"), model.score(frame))


def stated(frame, pressure="bar", factor=1, heat="°C"):
    text = {"a": [f"{each * factor:.9f} {pressure}" for each in frame["a"]]}
    return frame.assign(**text, b=[f"{each:.6f} {heat}" for each in frame["b"]])


def test_units_are_converted_or_refused():
    model, frame = tsad.train(stated(timed(waves(1000))), config=NO_NETWORKS), timed(waves(300, seed=1))
    expected = model.score(stated(frame))
    for other in (stated(frame, "psi", 14.503774), stated(frame, "kPa", 100, "degC")):
        assert_same_scores(model.score(other), expected)
        assert_same_scores(streamed(model, other, 100), expected)
    for score in (model.score, tsad.Stream(model).push):
        with pytest.raises(tsad.TsadError, match="'b' is in '°F'"):
            score(stated(frame, heat="°F"))


def test_training_files_are_read_in_the_units_of_the_first():
    first, second = timed(waves(500)), timed(waves(500, seed=1), start="2024-02-01")
    alike, mixed = (
        tsad.train([stated(first), other], config=NO_NETWORKS)
        for other in (stated(second), stated(second, "mbar", 1000))
    )
    assert_same_scores(mixed.score(stated(first)), alike.score(stated(first)))


@pytest.fixture(scope="module")
def gauges():
    """A model of a pressure in bar and a temperature in °C, and later rows."""
    frame = timed(waves(1400) * [0.5, 10, 1] + [5, 60, 0])
    return tsad.train(frame[:1000], config={"members": [{"kind": "zscore"}]}), frame[1000:]


@pytest.mark.parametrize(
    ("units", "factor", "offset"), [("a=psi:bar", 14.503774, 0), ("b=°F:°C", 1.8, 32), ("a=kW:W", 1e-3, 0)]
)
def test_a_unit_that_is_not_stated_is_refused_until_it_is_named(gauges, units, factor, offset):
    model, frame = gauges
    other = frame.assign(**{units[0]: frame[units[0]] * factor + offset})
    for use in (model.score, lambda data: streamed(model, data, 7), lambda data: tsad.update(model, data)):
        with pytest.raises(tsad.TsadError, match=units):
            use(other)
    assert_same_scores(model.score(other, convert=units), model.score(frame))
    assert model.score(other, convert="none")["anomaly"].mean() > 0.9


@pytest.mark.parametrize(("factor", "offset"), [(14.5, 0), (1.8, 32), (1e-3, 0)])
def test_training_refuses_a_channel_that_changes_its_unit(factor, offset):
    frame = timed(waves(1200) + 20)
    frame.loc[703:, "b"] = frame["b"] * factor + offset
    for data in frame, [frame[:703], frame[703:]]:
        with pytest.raises(tsad.TsadError, match=r"'b' reads .* at first and then .* one unit"):
            tsad.train(data, config=NO_NETWORKS)
    assert "b" in tsad.train(frame, config=NO_NETWORKS, convert="none").channels


def test_a_counter_a_ramp_and_a_new_level_are_no_change_of_unit():
    frame = timed(waves(3000) + 20).assign(meter=np.arange(3000.0))
    frame["a"] += np.arange(3000) - 20
    frame.loc[1500:, "b"] += 48
    assert len(tsad.train([frame[:200], frame[400:]], config=NO_NETWORKS).channels) == 4


def test_a_fault_from_the_first_row_is_no_other_unit(gauges):
    model, frame = gauges
    later = frame["a"].where(frame.index < 1010, frame["a"] * 14.5)
    for fault in ({"b": frame["b"] + 80}, {"b": 140.0}, {"a": frame["a"] + 67}, {"a": 0.0}, {"a": later}):
        assert model.score(frame.assign(**fault))["anomaly"].mean() > 0.9


def test_nor_is_a_fault_that_moves_another_channel_too(gauges):
    model, frame = gauges
    assert model.score(frame.assign(a=frame["a"] * 14.5, b=frame["b"] + 30))["anomaly"].mean() > 0.9


def test_a_conversion_must_name_a_column_which_need_not_be_read(gauges):
    assert tsad.inspect(gauges[1], columns="b", convert="a=psi:bar")["channels"] == ["b"]
    with pytest.raises(tsad.TsadError, match="no column 'z'"):
        tsad.inspect(gauges[1], convert="z=psi:bar")


def test_a_job_finds_another_unit_in_any_small_file(gauges, tmp_path):
    model, frame = gauges
    for number, factor in enumerate([1, 1, 100, 1]):
        frame.assign(a=frame["a"] * factor).to_parquet(tmp_path / f"{number}.parquet", index=False)
    job = tsad.score(model, tmp_path / "*.parquet", out=tmp_path / "out")
    assert job.files["error"].notna().tolist() == [False, False, True, False]


def test_a_stream_of_mixed_assets_is_refused(model):
    frame = timed(waves(300))
    mixed = pd.concat([frame, frame.assign(a=frame["a"] + 9, b=frame["b"] - 9)]).sort_values(
        "time", kind="stable"
    )
    with pytest.raises(tsad.TsadError, match="several assets"):
        streamed(model, mixed, 30)


def test_a_restart_within_a_fault_is_no_other_unit(gauges, tmp_path):
    model, frame = gauges
    failed = frame.assign(a=frame["a"].where(frame.index < 1100, frame["a"] * 14.5))
    for state in "fault", "unit":
        tsad.Stream(model, state=tmp_path / state).push((failed if state == "fault" else frame)[:200])
    assert tsad.Stream(model, state=tmp_path / "fault").push(failed[200:])["anomaly"].mean() > 0.9
    with pytest.raises(tsad.TsadError, match="psi"):
        tsad.Stream(model, state=tmp_path / "unit").push(failed[200:])


def test_a_blockage_that_fills_a_range_of_spikes_is_no_other_unit():
    frame = timed(waves(1400) * 0.05 + 0.4)
    frame.loc[[100, 500], "a"] = 0, 1.6
    model = tsad.train(frame[:1000], config={"members": [{"kind": "zscore"}]})
    assert len(model.score(frame[1000:].assign(a=np.linspace(5, 25, 400)))) == 400


def test_units_are_noticed_beside_one_that_tsad_does_not_know(gauges):
    model, frame = gauges
    with pytest.raises(tsad.TsadError, match="psi"):
        model.score(frame.assign(a=frame["a"] * 14.5, b=frame["b"] * 1.8 + 32, c=frame["c"] + 99))
    with pytest.raises(tsad.TsadError, match="MPa"):
        model.score(frame.assign(a=frame["a"] / 10))
