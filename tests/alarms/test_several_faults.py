"""One fault must not hide, excuse or be taken for another."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.alarms.plant import DAY, changed, day, plant, trained
from tests.alarms.test_years import HOT, flagged, repair, slow, standing
from tests.graphs import assert_same_results
from tsad.io.chunk import Chunk


def test_a_settled_fault_does_not_disturb_channels_that_are_curves_of_the_load():
    def pump(days, seed):
        frame = plant(days, seed)
        return frame.assign(power=frame["power"] + (frame["load"] - 50) ** 2 / 20)

    model = tsad.train(pump(130, 0), inputs="load", preset="live")
    scores = model.score(changed(pump(90, 1), "bearing", 20, 10))
    assert flagged(scores, 40, 90) < 0.01
    assert slow(scores)["top_channel"].tolist() == ["bearing"]


@pytest.mark.parametrize("size", [3, 10])
def test_of_two_faults_that_begin_together_both_are_told_and_neither_is_learnt(plant_model, size):
    frame = changed(HOT, "flow", size, 20)
    assert sorted(slow(plant_model.score(frame))["top_channel"]) == ["bearing", "flow"]
    with pytest.raises(tsad.TsadError, match="would go blind"):
        tsad.update(plant_model, frame, accept="bearing")


def test_a_channel_on_its_harmless_side_hides_no_fault_in_another():
    model, cool = trained(alarm_on="bearing:high"), changed(plant(12), "bearing", -20, 2)
    assert flagged(model.score(cool), 0, 12) < 0.01
    frame = changed(cool, "flow", 6, 8, 10)
    assert flagged(model.score(frame), 8, 10) > 0.85
    chunk = Chunk(
        frame[list(model.channels)].to_numpy(), np.arange(len(frame)), time=frame["time"].to_numpy("M8[ns]")
    )
    assert_same_results(model._fitted, [chunk])


def test_an_acknowledgement_does_not_cover_a_fault_that_has_grown_since(plant_model):
    answer = repair("acknowledged", 40)
    assert standing(plant_model.score(HOT, repairs=answer))["state"] == "watch"
    assert standing(plant_model.score(changed(HOT, "bearing", 20, 50), repairs=answer))["state"] == "alarm"


@pytest.mark.parametrize(("fault", "state"), [(10, "alarm"), (0, "watch")])
def test_a_channel_that_goes_blank_has_not_returned(plant_model, fault, state):
    frame = changed(changed(plant(10), "bearing", fault, 5), "bearing", np.nan, 8)
    assert standing(plant_model.score(frame))[["state", "top_channel"]].tolist() == [state, "bearing"]


def test_a_fault_that_comes_every_day_is_watched_in_between(plant_model):
    frame = plant(8)
    frame.loc[frame["time"].dt.hour.between(2, 6), "bearing"] += 10
    asset = standing(plant_model.score(frame))
    assert (asset["state"], asset["since"].normalize()) == ("watch", day(0))
    assert standing(plant_model.score(frame[7 * DAY :]))["state"] == "ok"


def test_noise_is_not_worded_as_an_offset(plant_model):
    frame = plant(10)
    frame.loc[3 * DAY : 7 * DAY - 1, "flow"] += np.random.default_rng(0).normal(0, 6, 4 * DAY)
    assert plant_model.score(frame).events["summary"][0].startswith("flow behaved unusually")


def test_the_readings_of_a_channel_that_is_read_seldom_stand_for_the_rows_between():
    def seldom(frame):
        return frame.assign(flow=(frame["flow"] - frame["load"]).where(frame.index % 4 == 0))

    model = trained(seldom(plant(130, seed=0)))
    event = model.score(changed(seldom(plant(12)), "flow", 10, 3, 9)).events.iloc[0]
    assert event["excess"] == pytest.approx(10 * 6 * DAY, rel=0.15)


def test_a_channel_is_not_blamed_for_the_fault_of_one_that_it_is_told_from():
    def twins(days, seed):
        frame, unmeasured = plant(days, seed), np.random.default_rng(seed + 9).normal(0, 12, days * DAY)
        return frame.assign(bearing=frame["bearing"] + unmeasured, flow=frame["flow"] + unmeasured)

    model = trained(twins(40, 0))
    for channel in ("flow", "bearing"):
        scores = model.score(changed(twins(5, 1), channel, 36, 2, 4))
        assert (scores["top_channel"][2 * DAY : 4 * DAY] == channel).mean() > 0.8


def test_assets_in_one_state_are_ordered_by_their_distance_from_training(plant_model):
    steps = {"small": 6, "settled": 20, "new sensor": 30, "sound": 0}
    rows = pd.concat(changed(plant(40), "bearing", by, 2).assign(pump=name) for name, by in steps.items())
    rows.loc[(rows["pump"] == "sound") & (rows["time"] >= day(39)), "flow"] += 1
    answer = repair("replaced", 2) | {"series": "new sensor"}
    assets = plant_model.score(rows, series="pump", repairs=answer).assets
    assert assets["series"].tolist() == ["settled", "small", "sound", "new sensor"]
