import numpy as np
import pytest

import tsad
from tests.alarms.plant import DAY, changed, day, plant, trained
from tests.graphs import assert_same_results
from tests.series import NO_NETWORKS
from tsad.io.chunk import Chunk
from tsad.preprocessing.channels import Channels
from tsad.training.input_bounds import input_rule


def broken(value):
    frame = plant(10)
    frame.loc[3 * DAY : 6 * DAY - 1, "load"] = value
    return frame


@pytest.mark.parametrize(("value", "named"), [(47.0, 61), (-900.0, 72)])
def test_a_broken_input_takes_the_blame(plant_model, value, named):
    scores = plant_model.score(broken(value))
    rows = scores[scores["reason"] == "input"]
    assert rows.index.tolist() == list(range(6 * DAY - named, 6 * DAY))
    assert set(zip(rows["top_channel"], rows["anomaly"], strict=True)) == {("load", 1)}
    worst = scores.events.iloc[0]
    assert (worst["reason"], worst["top_channel"]) == ("input", "load")
    assert worst["summary"].startswith("The input load was frozen or impossible")
    assert "2024-01-05" not in scores.health["day"].astype(str).tolist()


def test_a_new_load_is_not_a_broken_input(plant_model):
    frame = plant(5)
    frame[["load", "power", "bearing", "flow"]] += [60, 240, 30, 60]
    assert "input" not in set(plant_model.score(frame)["reason"])


def test_an_input_may_rest_as_long_as_training_shows():
    wind = np.random.default_rng(0).uniform(1, 9, 2000)
    wind[np.arange(2000) % 200 < 20] = 0
    values = np.column_stack([wind, np.repeat([1.0, 2, 3, 2, 1], 400)])
    rule = input_rule(Channels(roles={"wind": "input", "set": "input"}), [Chunk(values, np.arange(2000))])
    assert [(each.rows, each.rows_at_ends) for each in rule.bounds.values()] == [(12, 60), (None, None)]


def test_the_graph_knows_a_broken_input_too(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    from tsad.onnx.export import feed_of

    plant_model = tsad.train(plant(30, seed=0), inputs="load", config=NO_NETWORKS)
    tsad.export(plant_model, out=tmp_path / "model.onnx")
    session, frame = runtime.InferenceSession(tmp_path / "model.onnx"), broken(47.0)
    chunk = Chunk(
        frame[list(plant_model.channels)].to_numpy(), np.arange(len(frame)), time=frame["time"].to_numpy()
    )
    (reason,) = session.run(["reason"], feed_of(session, plant_model._fitted, chunk))
    assert ((reason == 13) == (plant_model.score(frame)["reason"] == "input")).all()


def test_a_frozen_input_hides_no_fault_in_a_channel_that_it_does_not_explain():
    def with_level(days, seed):
        return plant(days, seed).assign(level=np.random.default_rng(seed + 9).normal(0, 1, days * DAY))

    model, frame = trained(with_level(40, 0)), with_level(10, 1)
    frame.loc[2 * DAY : 8 * DAY - 1, "load"] = 47.0
    assert "Meanwhile" not in model.score(frame).events["summary"][0]
    scores = model.score(frame := changed(frame, "level", 10, 5, 6))
    assert scores.events["summary"][0].endswith("cannot be judged. Meanwhile level was too high.")
    health = scores.health[scores.health["day"] == day(5)]
    assert dict(zip(health["channel"], health["deviation"].round(), strict=True)) == {"level": 10}
    values, time = frame[list(model.channels)].to_numpy(), frame["time"].to_numpy("M8[ns]")
    assert_same_results(model._fitted, [Chunk(values, np.arange(len(frame)), time=time)])


def test_a_long_fault_is_not_worded_as_the_input_that_froze_within_it(plant_model):
    frame = changed(plant(10), "power", -200, 1, 9)
    frame.loc[4 * DAY : 4 * DAY + 14, "load"] = 47.0
    summary = plant_model.score(frame).events["summary"][0]
    assert summary.startswith("power ran")
    assert summary.endswith("In that time the input load was frozen or impossible.")
