"""Training as users meet it: labels, thresholds, fleets and bad input."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import BRIEF, NO_NETWORKS, assert_agree, timed, waves
from tsad.io.chunk import Chunk
from tsad.training.training_set import fresh_segments


def train(data, **options):
    return tsad.train(data, **{"config": NO_NETWORKS} | options)


def faulty(rows, seed):
    frame = waves(rows, seed=seed).assign(label=0)
    for start in range(300, rows - 100, 500):
        frame.loc[start : start + 29, "a"] += 1.5
        frame.loc[start : start + 29, "label"] = 1
    return frame


def test_the_seed_decides_the_model():
    first, again, other = (train(waves(600), config=BRIEF, preset="fast", seed=seed) for seed in (1, 1, 2))
    assert first.threshold == again.threshold != other.threshold


def test_labelled_anomalies_are_kept_out_and_tune_the_threshold():
    later = faulty(4000, 1)
    flagged = train(faulty(4000, 0), label="label").score(later)["anomaly"]
    assert 2 * (flagged & later["label"]).sum() / (flagged.sum() + later["label"].sum()) > 0.8


def test_labels_with_no_anomaly_fall_back_with_a_warning(caplog):
    assert train(waves(900).assign(label=0), label="label").threshold == train(waves(900)).threshold
    assert "no anomaly" in caplog.text


def test_labels_on_ordinary_rows_fall_back_with_a_warning(caplog):
    model = train(waves(3000).assign(label=lambda rows: rows.index == 1234), label="label")
    assert "no different" in caplog.text
    assert model.score(waves(3000, seed=1))["anomaly"].mean() < 0.01


def test_the_labels_may_be_in_the_validation_data_alone():
    model = train(waves(2000), validation=faulty(3000, 1), label="label")
    assert "labelled" in model.describe()["threshold_rule"]
    with pytest.raises(tsad.TsadError, match="'fault'"):
        train(waves(2000), validation=faulty(3000, 1), label="fault")


@pytest.mark.parametrize("holes", ["scattered", "mostly", 2, 5])
def test_training_on_sparse_data_does_not_make_whole_data_alarm(holes):
    frame, random = waves(4000), np.random.default_rng(0)
    if holes == "scattered":
        frame = frame.mask(random.random(frame.shape) < 0.35)
    else:
        frame.loc[slice(45, None) if holes == "mostly" else slice(None, None, holes), "b"] = np.nan
    assert train(frame, config=BRIEF).score(waves(4000, seed=1))["anomaly"].mean() < 0.02


def test_validation_rows_are_held_out_whole():
    model = train(waves(1500), validation=waves(1500, seed=1, noise=0.15))
    noisy = waves(1500, seed=2, noise=0.15)
    assert model.score(noisy)["anomaly"].mean() < 0.02
    assert train(waves(1500)).score(noisy)["anomaly"].mean() > 0.9


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (waves(20), "too short"),
        (waves(200).assign(label=1), "only 0 normal rows"),
        (waves(200) * np.nan, "normal rows|no .*channel"),
    ],
)
def test_data_with_too_few_normal_rows_is_refused(data, words):
    with pytest.raises(tsad.TsadError, match=words):
        tsad.train(data, label="label" if "label" in data else None)


def test_a_window_longer_than_the_data_is_refused():
    with pytest.raises(tsad.TsadError, match="window="):
        tsad.train(waves(200), window=500)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_least_data_that_is_accepted_trains(preset):
    model = tsad.train(waves(32), preset=preset, config={"trainer": {"epochs": 1, "batches": 1}})
    assert model.score(waves(32, seed=1))["score"][4:].notna().all()


def test_constant_duplicated_dead_and_huge_channels(caplog):
    def awkward(seed):
        frame = waves(1500, seed=seed)
        return frame.assign(twin=frame["a"], b=frame["b"] + 1e9, still=5.0, dead=np.nan)

    model, later = tsad.train(awkward(0), config=BRIEF), awkward(1)
    assert model.channels == ("a", "b", "c", "twin", "still")
    later.loc[400, "still"] = 5.01
    later.loc[1000:1020, "b"] += 3
    scores = model.score(later)
    assert scores["score"].notna().all()
    assert scores.loc[[400, 1010], ["anomaly", "top_channel"]].to_numpy().tolist() == [[1, "still"], [1, "b"]]
    assert not scores["anomaly"][:150].any()


def test_a_cycle_of_three_rows_trains():
    assert tsad.train(waves(600, period=3), config=BRIEF).describe()["period"] == 3


def test_a_wholly_flat_series_is_quiet_until_it_moves():
    model = tsad.train(np.full(300, 2.0), config=BRIEF)
    assert not model.score(np.full(300, 2.0))["anomaly"].any()
    assert model.score(np.r_[np.full(300, 2.0), 2.5])["anomaly"].iloc[-1] == 1


def test_scale_and_offset_do_not_matter():
    plain, shifted = (train(waves(900) * scale + level) for scale, level in ((1, 0), (1e3, 1e9)))
    later = waves(900, seed=1)
    assert_agree(shifted.score(later * 1e3 + 1e9)["score"], plain.score(later)["score"], plain.threshold)


@pytest.mark.parametrize("kind", ["spikes", "shifts"])
def test_one_per_cent_of_unlabelled_anomalies_does_not_blind_the_model(kind, caplog):
    def spoilt(seed):
        frame, random = waves(8000, seed=seed), np.random.default_rng(seed)
        rows = (
            random.choice(8000, 80)
            if kind == "spikes"
            else (random.choice(7000, (4, 1)) + np.arange(20)).ravel()
        )
        frame.loc[np.unique(rows), "a"] += 2.5
        return frame, rows

    model, (later, rows) = train(spoilt(0)[0]), spoilt(1)
    assert "contaminated" in caplog.text
    assert model.score(later)["anomaly"][rows].mean() > 0.9


def test_clean_data_draws_no_warning_and_drift_or_few_rows_do(caplog):
    train(waves(6000))
    assert not caplog.text
    model = train(
        timed(waves(1000).assign(c=lambda frame: frame["c"] + frame.index / 50)), false_alarms_per="30d"
    )
    assert "drifts in c" in caplog.text
    assert "too few" in caplog.text
    assert model.describe()["differenced"] == ["c"]


def test_calibrating_moves_the_threshold_and_retrains_nothing():
    model = train(waves(4000))
    loose = tsad.calibrate(model, waves(8000, seed=1), false_alarm_rate=0.05)
    later = waves(20_000, seed=2)
    assert (loose.score(later)["score"] == model.score(later)["score"]).mean() > 0.99
    assert 0.025 < loose.score(later)["anomaly"].mean() < 0.075


def test_calibrating_on_training_rows_does_not_match_them_to_themselves():
    model = train(waves(700))
    assert 0.8 < tsad.calibrate(model, waves(700)).threshold / model.threshold < 1.5
    parts = [Chunk(frame.to_numpy(), frame.index) for frame in (waves(700)[133:], waves(700, seed=1))]
    assert [piece.chunk.origin for piece in fresh_segments(parts, model._fitted.provenance.origins)] == [
        133,
        None,
    ]


def test_calibrating_with_labels_finds_new_weights():
    model = train(waves(4000))
    frame = waves(8000, seed=1).assign(label=lambda rows: rows.index // 300 % 3 == 1)
    frame["a"] += 0.6 * frame["label"]  # a long offset, in which only the level view sees anything
    shapes, levels = tsad.calibrate(model, frame, label="label").describe()["members"]
    assert levels["weight"] > shapes["weight"]


def pump_days(folder, pump, days, first_day=0, fault=None):
    """One file a day of a pump that stops for an hour every afternoon."""
    frame = timed(waves(1440 * days, seed=10 * pump + first_day), start=f"2024-01-{1 + first_day:02}")
    frame[["a", "b", "c"]] = frame[["a", "b", "c"]] * (1 + pump / 2) + 20 * pump
    frame["on"] = (frame["time"].dt.hour != 13 + pump).astype(int)
    frame.loc[frame["on"] == 0, ["a", "b", "c"]] = 0
    if fault is not None:
        frame.loc[fault : fault + 40, "b"] += 1 + pump / 2
    (folder / f"pump{pump}").mkdir(parents=True, exist_ok=True)
    for day, rows in frame.groupby(frame["time"].dt.day):
        rows.to_csv(folder / f"pump{pump}" / f"day{day}.csv", index=False)


def test_one_model_serves_a_fleet_with_stops_and_daily_files(tmp_path):
    for pump in range(5):
        pump_days(tmp_path / "past", pump, 4)
        pump_days(tmp_path / "now", pump, 2, first_day=4, fault=1700 if pump == 3 else None)
    model = tsad.train(
        tmp_path / "past",
        series="folder",
        running="on",
        continuous=True,
        false_alarms_per="30d",
        config=BRIEF,
    )
    assert list(model.threshold) == [f"pump{pump}" for pump in range(5)]
    results = [model.score(tmp_path / "now" / name, continuous=True) for name in model.threshold]
    events = pd.concat([scores.events for scores in results])
    assert events[["series", "top_channel"]].to_numpy().tolist() == [["pump3", "b"]], events.to_string()
    assert all(scores["score"].isna().sum() == 120 for scores in results)

    pump_days(tmp_path / "new", 7, 2)
    assert model.score(tmp_path / "new", continuous=True)["score"].notna().mean() > 0.9
    wider = tsad.calibrate(model, tmp_path / "new", continuous=True)
    assert wider.threshold.items() > model.threshold.items()
    assert wider.score(tmp_path / "new", continuous=True)["anomaly"].mean() < 0.01
