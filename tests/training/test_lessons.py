"""An update learns no fault, and keeps the thresholds that labels or the user chose."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import timed, waves
from tsad.io.chunk import Chunk
from tsad.training.recipe import DataRecipe
from tsad.training.replay import replay_buffer

MEMBERS = {"members": [{"kind": "chart"}, {"kind": "neighbours", "longest": 32, "bank": 128}]}


def raised(frame, channel, start=0, end=None, by=6):
    frame = frame.copy()
    frame.loc[start:end, channel] += by
    return frame


def flagged(model, frame, start=0, end=None):
    return model.score(frame)["anomaly"][start:end].mean()


def fleet(units, seed=0):
    return pd.concat([timed(waves(700, seed=seed + ord(unit))).assign(unit=unit) for unit in units])


@pytest.fixture(scope="module")
def model():
    return tsad.train(waves(1500), config=MEMBERS)


@pytest.fixture(scope="module")
def fleet_model():
    return tsad.train(fleet("xy"), series="unit", config=MEMBERS, false_alarms_per="30d")


def test_a_flagged_episode_is_left_out_and_named(model, caplog):
    child = tsad.update(model, raised(waves(3000, seed=1), "b", 1000, 1400))
    assert flagged(child, raised(waves(900, seed=2), "b", 300, 600), 300, 600) > 0.9
    assert 3500 < child.describe()["kept_rows"] < 4100
    assert "not learnt, since the model flags them" in caplog.text
    assert " in 'b'" in caplog.text


def test_rows_that_are_mostly_flagged_need_accepting(model):
    summer = raised(waves(1500, seed=1), "a")
    with pytest.raises(tsad.TsadError, match=r'flags most of these rows.*accept="all"'):
        tsad.update(model, summer)
    assert flagged(tsad.update(model, summer, accept="all"), raised(waves(900, seed=2), "a")) < 0.05


def test_accepting_one_channel_accepts_no_other(model):
    files = [raised(waves(1500, seed=1), "a"), raised(waves(700, seed=2), "c")]
    child = tsad.update(model, files, accept="a")
    assert flagged(child, raised(waves(900, seed=3), "a")) < 0.05
    assert flagged(child, raised(waves(900, seed=3), "c")) > 0.9


def test_a_channel_is_accepted_in_the_named_series_only(fleet_model):
    warm = fleet("xy", 5).pipe(lambda rows: rows.assign(a=rows["a"] + 6))
    with pytest.raises(tsad.TsadError, match=r"no channel 'z/a'.*'x/a'"):
        tsad.update(fleet_model, warm, accept="x/a,z/a")
    child = tsad.update(fleet_model, [warm, fleet("y", 9)], accept=["x/a"])
    assert child.score(warm).groupby("series")["anomaly"].mean().round().tolist() == [0, 1]


@pytest.mark.parametrize("command", ["train", "update", "calibrate"])
def test_a_later_file_in_another_unit_is_converted_or_refused(tmp_path, command):
    def written(seed, unit, factor=1):
        frame = waves(900, seed=seed)
        frame["a"] = [f"{(value + 5) * factor:.4f} {unit}" for value in frame["a"]]
        frame.to_csv(path := tmp_path / f"{seed}.csv", index=False)
        return path

    def made(later):
        if command == "train":
            return tsad.train([written(1, "bar"), later], config=MEMBERS)
        return getattr(tsad, command)(parent, [written(1, "bar"), later], accept="all")

    parent = None if command == "train" else tsad.train(written(0, "bar"), config=MEMBERS)
    in_bar, in_psi = made(written(2, "bar")), made(written(2, "psi", 14.5038))
    assert in_psi.threshold == pytest.approx(in_bar.threshold, rel=0.02)
    assert in_psi.score(written(3, "bar", 3))["anomaly"].all()
    with pytest.raises(tsad.TsadError, match=r"2\.csv.*rpm"):
        made(written(2, "rpm"))


def test_the_lulls_of_a_fault_that_shows_only_at_times_are_not_learnt(model):
    frame = waves(3000, seed=5)
    for start in 1000, 1200, 1400:
        frame = raised(frame, "a", start, start + 10)
    learnt = tsad.update(model, frame).describe()["rows"] - model.describe()["rows"]
    assert 2400 < learnt < 2590


def test_an_update_that_would_blunt_a_channel_stops(monkeypatch):
    """These faults pass unflagged, as faint ones do."""
    lines = {"members": [{"kind": "cred", "view": "others", "width": 0, "hidden": 0}]}
    model, frame = tsad.train(waves(1000), config=lines), waves(3000, seed=5)
    frame.loc[frame.index % 300 < 30, "a"] += 1
    monkeypatch.setattr("tsad.training.lessons.Accepted.unanswered", lambda _, flags: flags.anomaly & False)
    monkeypatch.setattr("tsad.training.update.shifted_rows", lambda _, chunks, *__: [np.zeros(3000, bool)])
    with pytest.raises(tsad.TsadError, match=r"would miss an offset of under .* in '.'"):
        tsad.update(model, frame)
    assert tsad.update(model, frame, accept="all").describe()["rows"] > 3500


def test_adding_an_asset_keeps_the_fleets_rate(fleet_model):
    grown = tsad.calibrate(fleet_model, fleet("z"))
    for each in (grown, tsad.update(grown, fleet("x", 5))):
        assert each.describe()["threshold_rule"] == "one false alarm in 30d"
        assert each.threshold["y"] > tsad.calibrate(each, fleet("y", 7), false_alarm_rate=0.01).threshold["y"]


def test_a_rate_for_one_asset_stays_its_own(fleet_model):
    eager = tsad.calibrate(fleet_model, fleet("x", 5), false_alarm_rate=0.2)
    child = tsad.update(eager, fleet("y", 5))
    assert child.describe()["threshold_rule"] == "one false alarm in 30d"
    assert child.threshold["x"] == eager.threshold["x"] < fleet_model.threshold["x"] / 2
    assert child.threshold["y"] > fleet_model.threshold["y"] / 2


@pytest.mark.parametrize("command", ["update", "calibrate"])
def test_what_labels_tuned_stays_until_a_rate_is_asked_for(model, command):
    labelled = raised(waves(1500, seed=1), "a", 700, 799).assign(fault=lambda rows: rows.index // 100 == 7)
    tuned, change = tsad.calibrate(model, labelled, label="fault"), getattr(tsad, command)
    before, after = tuned.describe(), change(tuned, waves(900, seed=2)).describe()
    assert tuned.threshold != model.threshold
    for key in ("threshold", "threshold_rule", "rules"):
        assert after[key] == before[key]
    assert [each["weight"] for each in after["members"]] == [each["weight"] for each in before["members"]]
    anew = change(tuned, waves(900, seed=2), false_alarm_rate=0.01)
    assert anew.describe()["threshold_rule"] == "a false-alarm rate of 0.01"


def test_the_buffer_grows_to_hold_a_few_cycles_of_each_series_of_a_wide_fleet():
    wide = pd.DataFrame({f"c{number}": waves(300, 1, seed=number)["a"] for number in range(2000)})
    chunks = [Chunk(wide.to_numpy(), wide.index.to_numpy(), series=unit) for unit in "vwxyz"]
    assert [*map(len, replay_buffer([chunks], DataRecipe(), 50).stretches)] == [150] * 5
