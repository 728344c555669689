"""A model reads the time of day on the wall clock, however the times are written."""

import numpy as np
import pandas as pd
import pytest
from dateutil.tz import tzoffset

import tsad
from tests.series import BRIEF, assert_agree
from tsad.persistence.container import read_parts, write_parts

BERLIN = "Europe/Berlin"


def office(start, days, zone=BERLIN):
    time = pd.date_range(start, periods=24 * days, freq="1h", tz=zone)
    noise = 0.05 * np.random.default_rng(days).standard_normal(len(time))
    return pd.DataFrame({"time": time, "power": np.cos((time.hour - 13) * np.pi / 12) + noise})


def naive(frame):
    return frame.assign(time=frame["time"].dt.tz_localize(None))


def in_utc(frame):
    return frame.assign(time=frame["time"].dt.tz_convert("UTC"))


def as_text(frame):
    return frame.assign(time=frame["time"].map(pd.Timestamp.isoformat))


def as_epoch(frame):
    return frame.assign(time=frame["time"].dt.as_unit("s").astype("int64"))


def trained(frame, **options):
    """With no baseline, whose days start an hour apart in naive and in zoned times."""
    return tsad.train(frame, preset="live", config=BRIEF, settle_after="never", **options)


def flagged(model, frame, **options):
    return model.score(frame, **options)["anomaly"].mean()


WINTER, YEAR = office("2023-11-01", 100), office("2024-03-10", 250)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("zones") / "office.tsad"
    trained(WINTER, out=path)
    return tsad.load(path)


@pytest.mark.parametrize("written", [in_utc, as_text, as_epoch, naive])
def test_a_winter_model_is_quiet_in_summer(model, written):
    assert flagged(model, YEAR) < 0.005
    assert_agree(model.score(written(YEAR))["score"], model.score(YEAR)["score"], model.threshold)


def test_hours_that_do_not_move_with_the_clocks_are_flagged(model):
    assert model.describe()["zone"] == BERLIN
    assert flagged(model, office("2024-06-01", 20, "+01:00")) > 0.1


@pytest.mark.parametrize("written", [in_utc, as_text, as_epoch, naive])
def test_the_zone_of_training_is_remembered(written, caplog):
    assert flagged(trained(written(WINTER), zone=BERLIN), written(YEAR)) < 0.005
    assert "zone=" not in caplog.text


def test_the_zone_of_training_leaves_later_times_as_they_are_written():
    later = naive(YEAR[:200])
    assert trained(naive(WINTER), zone=BERLIN).score(later)["time"].tolist() == later["time"].tolist()


def test_an_offset_that_was_asked_for_draws_no_warning(caplog):
    trained(as_text(WINTER), zone="+01:00").score(as_text(office("2024-06-01", 5)))
    assert "zone=" not in caplog.text


def test_times_in_a_zone_with_a_made_up_name_keep_their_moments(model):
    later = YEAR[:200].assign(time=YEAR["time"][:200].dt.tz_convert(tzoffset("plant time", 3600)))
    scores = model.score(later)
    assert scores["time"].tolist() == later["time"].tolist()
    assert_agree(scores["score"], model.score(YEAR[:200])["score"], model.threshold)


def test_a_model_of_a_zone_that_is_not_known_here_is_refused(model, tmp_path):
    model.save(path := tmp_path / "far.tsad")
    parts = read_parts(path)
    write_parts(parts._replace(description=parts.description.replace(BERLIN, "Mars/Olympus")), path)
    with pytest.raises(tsad.TsadError, match=r"Mars/Olympus.*tzdata"):
        tsad.load(path)


def test_a_model_without_a_zone_takes_that_of_the_data(caplog):
    plain = trained(naive(WINTER))
    assert flagged(plain, YEAR) < 0.005
    assert flagged(plain, as_text(YEAR), zone=BERLIN) < 0.005
    assert "zone=" not in caplog.text
    plain.score(as_text(YEAR))
    assert "zone=" in caplog.text


def test_a_bare_offset_draws_warnings_until_an_update_names_the_zone(caplog):
    fixed, summer = trained(as_text(WINTER)), as_text(office("2024-06-01", 30))
    assert caplog.text.count("zone=") == 1
    fixed.score(summer)
    assert "its time zone is +02:00" in caplog.text
    caplog.clear()
    assert flagged(tsad.update(fixed, summer, zone=BERLIN, accept="all"), YEAR) < 0.005
    assert "zone=" not in caplog.text


@pytest.mark.parametrize("written", [in_utc, naive])
def test_an_update_keeps_the_zone(model, written, tmp_path):
    tsad.update(model, written(office("2024-06-01", 30)), out=tmp_path / "child.tsad")
    child = tsad.update(tmp_path / "child.tsad", office("2024-08-01", 20))
    assert child.describe()["zone"] == BERLIN
    assert flagged(child, YEAR) < 0.005
    assert flagged(child, office("2024-06-01", 20, "+01:00")) > 0.1


@pytest.mark.parametrize("written", [in_utc, as_text])
def test_a_stream_follows_the_clocks_across_restarts(model, written, tmp_path):
    rows = written(YEAR[400:700])
    parts = [
        tsad.Stream(model, state=tmp_path / "state").push(rows[first : first + 12])
        for first in range(0, len(rows), 12)
    ]
    assert_agree(pd.concat(parts)["score"], model.score(YEAR[400:700])["score"], model.threshold)


def test_files_of_a_job_may_differ_in_zone(model, tmp_path):
    (tmp_path / "in").mkdir()
    summer = office("2024-06-01", 10)
    for written in (in_utc, naive, as_text):
        written(summer).to_parquet(tmp_path / "in" / f"{written.__name__}.parquet")
    tsad.score(model, tmp_path / "in", out=tmp_path / "out", workers=1)
    for name in ("in_utc", "naive", "as_text"):
        scores = pd.read_parquet(tmp_path / "out" / f"{name}.parquet")["score"]
        assert_agree(scores, model.score(summer)["score"], model.threshold)


def test_aligned_windows_keep_to_the_wall_clock():
    members = [{"kind": "encoder_decoder", "window": 24, "aligned": True}]
    aligned, summer = tsad.train(WINTER, config=[BRIEF, {"members": members}]), office("2024-06-01", 20)
    in_winter = summer.assign(time=office("2024-01-01", 20)["time"])
    assert_agree(aligned.score(summer)["score"], aligned.score(in_winter)["score"], aligned.threshold)


def test_an_exported_graph_knows_when_the_clocks_change(model, tmp_path):
    import onnxruntime

    tsad.export(model, out=tmp_path / "office.onnx")
    feed = {
        "values": YEAR[["power"]].to_numpy(),
        "offset": np.array(0),
        "time": as_epoch(YEAR)["time"].to_numpy(float),
    }
    session = onnxruntime.InferenceSession(tmp_path / "office.onnx")
    (score,) = session.run(["score"], {each.name: feed[each.name] for each in session.get_inputs()})
    assert_agree(score, model.score(YEAR)["score"], model.threshold)


@pytest.mark.parametrize("zone", [BERLIN, "America/Chicago", "Australia/Sydney"])
def test_offsets_that_change_in_training_show_the_zone(zone):
    rows, config = as_text(office("2024-03-01", 50, zone)), {"members": [{"kind": "zscore"}]}
    for data in rows, [rows[:200], rows[-200:]]:
        assert tsad.train(data, config=config)._fitted.ensemble.preparation.channels.zone == zone
