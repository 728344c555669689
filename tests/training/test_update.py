from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tsad
from tests.conftest import ROOT
from tests.graphs import assert_same_results
from tests.series import BRIEF, NO_NETWORKS, assert_agree, timed, waves
from tsad.io.chunk import Chunk
from tsad.training.replay import interleaved, repeated_rows, thinned


def second_mode(rows, seed):
    frame = waves(rows, seed=seed)
    return frame.assign(a=frame["a"] + 3, b=frame["b"] / 2)


def bumped(frame, *starts, by=2.0, rows=12, channel="a"):
    frame = frame.copy()
    for start in starts:
        frame.loc[start : start + rows - 1, channel] += by
    return frame


def flagged(model, frame, start=0, end=None):
    return model.score(frame)["anomaly"][start:end].mean()


def verdicts(*periods):
    return pd.DataFrame(periods, columns=["start", "end", "verdict"])


@pytest.fixture(scope="module")
def corrected(wave_model, tmp_path_factory):
    data, path = bumped(waves(2000, seed=7), 500, 1313), tmp_path_factory.mktemp("update") / "model.tsad"
    feedback = verdicts((500, 511, "normal"), (1313, 1324, "Normal"))
    tsad.update(wave_model, data, feedback=feedback, out=path)
    return tsad.load(path)


@pytest.fixture(scope="module")
def small_model():
    return tsad.train(waves(1500), config=NO_NETWORKS)


def test_a_second_mode_is_learnt_and_the_first_is_not_forgotten(corrected, tmp_path, cli):
    corrected.save(tmp_path / "old.tsad")
    pd.concat([waves(1000, seed=1), second_mode(2000, 2)]).to_csv(tmp_path / "new.csv", index=False)
    outcome = cli(
        "update",
        tmp_path / "old.tsad",
        tmp_path / "new.csv",
        "--accept",
        "all",
        "--out",
        tmp_path / "new.tsad",
    )
    assert "before: 2,0" in outcome.err
    assert "of new.csv" in outcome.out
    model = tsad.load(tmp_path / "new.tsad")
    assert model.describe()["parent"] == corrected.describe()["digest"]
    assert flagged(model, bumped(waves(2000, seed=7), 500), 480, 530) == 0  # nor is the feedback
    for frame in (waves(1200, seed=3), second_mode(1200, 4)):
        assert flagged(model, frame) < 0.02
        for channel in "bc":
            assert flagged(model, bumped(frame, 600, by=1, rows=200, channel=channel), 600, 800) > 0.6


def test_a_harmless_event_marked_twice_does_not_alarm_a_third_time(wave_model, corrected):
    third = bumped(waves(1200, seed=1), 627, by=1.9)
    assert flagged(wave_model, third, 627, 639) == 1
    assert flagged(corrected, third, 560, 700) == 0
    assert_agree(corrected.score(third)["score"], wave_model.score(third)["score"], wave_model.threshold)


@pytest.mark.parametrize(
    "fault", [{"by": 5}, {"by": -2}, {"rows": 200}, {"by": 0.8, "rows": 60}, {"channel": "b"}], ids=str
)
def test_a_real_fault_still_alarms(corrected, fault):
    assert (
        flagged(corrected, bumped(waves(1200, seed=1), 600, **fault), 600, 600 + fault.get("rows", 12)) > 0.5
    )


def test_withdrawn_alarms_do_not_depend_on_chunks(corrected):
    frame = bumped(bumped(waves(1200, seed=2), 300), 700, rows=200)
    assert corrected.score(frame, chunk_rows=97)["anomaly"].equals(corrected.score(frame)["anomaly"])


def test_a_fault_narrows_the_margin_of_a_harmless_event_like_it(corrected):
    larger = bumped(waves(1200, seed=3), 600, by=2.7)
    assert flagged(corrected, larger, 600, 612) == 0
    model = tsad.update(corrected, larger, feedback=verdicts((600, 611, "fault")))
    assert flagged(model, larger, 600, 612) > 0.5
    assert flagged(model, bumped(waves(2000, seed=7), 500), 450, 600) == 0
    assert model.describe()["feedback"] == {"normal": 2, "fault": 1}


def test_a_fault_is_not_learnt_with_the_mode_around_it(small_model):
    data = bumped(second_mode(1500, 1), 700, by=3, rows=300)
    model = tsad.update(small_model, data, feedback=verdicts((0, 1499, "normal"), (700, 999, "fault")))
    assert flagged(model, second_mode(1000, 2)) < 0.05
    assert flagged(model, bumped(second_mode(1000, 2), 300, by=3, rows=300), 300, 600) > 0.8


def noise(rows, seed):
    return pd.DataFrame(np.random.default_rng(seed).standard_normal((rows, 3)), columns=[*"abc"])


def pulse(seed):
    return bumped(noise(1200, seed), 500, by=10, rows=15)


def blanked(frame):
    return frame.assign(c=frame["c"].mask((frame.index >= 200) & (frame.index < 900)))


@pytest.fixture(scope="module")
def noise_model():
    return tsad.train(noise(3000, 0), preset="live", config=BRIEF)


@pytest.fixture(scope="module")
def knows_the_pulse(noise_model):
    return tsad.update(noise_model, pulse(1), feedback=verdicts((500, 514, "normal")))


@pytest.mark.parametrize("by", [7, -10])
def test_a_fault_in_another_channel_does_not_hide_behind_a_harmless_event(knows_the_pulse, by):
    frame = bumped(pulse(2), 502, by=by, rows=10, channel="b")
    assert flagged(knows_the_pulse, pulse(2), 500, 515) < 0.2
    assert flagged(knows_the_pulse, frame, 502, 512) > 0.7


def test_a_harmless_event_is_known_again_at_any_phase_among_channels_that_explain_each_other():
    plant = tsad.generate(rows=16_000, channels=4, faults=False).drop(columns=["time", "label"])
    first, second = plant.columns[:2]
    cleaned = partial(bumped, by=2.5 * plant[first].std(), rows=15, channel=first)
    model = tsad.train(plant[:6000], preset="live", config=BRIEF)
    past = cleaned(plant[6000:8000].reset_index(drop=True), 500, 1400)
    model = tsad.update(model, past, feedback=verdicts((500, 514, "normal"), (1400, 1414, "normal")))
    starts = np.arange(8200, 15_800, 377)
    later = cleaned(plant, *starts)
    both = bumped(later, *starts, by=3 * plant[second].std(), rows=15, channel=second)
    alone, beside = (
        model.score(frame)["anomaly"].to_numpy()[starts[:, None] + np.arange(15)] for frame in (later, both)
    )
    assert alone.any(axis=1).mean() <= 0.1
    assert beside.any(axis=1).mean() >= 0.9


def test_the_last_rows_of_a_harmless_event_are_withdrawn_with_it(knows_the_pulse):
    starts = np.arange(200, 30_000, 300)
    flags = knows_the_pulse.score(bumped(noise(30_000, 5), *starts, by=10, rows=15))["anomaly"].to_numpy()
    assert flags[starts[:, None] + np.arange(40)].any(axis=1).mean() <= 0.02
    for fault in ({"by": 25, "rows": 15}, {"by": -10, "rows": 15}, {"by": 10, "rows": 150}):
        assert flagged(knows_the_pulse, bumped(noise(1200, 2), 500, **fault), 500, 500 + fault["rows"]) > 0.5


def twins(rows, seed):
    random = np.random.default_rng(seed)
    load = lfilter([0.3], [1, -0.95], random.standard_normal(rows))
    return pd.DataFrame({name: load + 0.05 * random.standard_normal(rows) for name in "ab"})


@pytest.mark.parametrize("preset", ["live", "default"])
def test_of_two_redundant_channels_a_harmless_rise_in_one_does_not_hide_a_fall_in_the_other(preset):
    model = tsad.train(twins(3000, 0), preset=preset, config=BRIEF)
    model = tsad.update(model, bumped(twins(1200, 1), 500), feedback=verdicts((500, 511, "normal")))
    starts = np.arange(300, 6000, 400)
    rises, falls = bumped(twins(6000, 2), *starts), bumped(twins(6000, 2), *starts, by=-2, channel="b")
    rows = starts[:, None] + np.arange(12)
    assert model.score(rises)["anomaly"].to_numpy()[rows].mean() < 0.1
    assert model.score(falls)["anomaly"].to_numpy()[rows].mean() > 0.9
    assert model.score(falls, chunk_rows=97)["anomaly"].equals(model.score(falls)["anomaly"])
    assert_same_results(model._fitted, [Chunk(each.to_numpy(), np.arange(6000)) for each in (rises, falls)])
    told = tsad.update(model, falls, feedback=verdicts((300, 311, "fault")))
    assert told.score(rises)["anomaly"].to_numpy()[rows].mean() < 0.2


def test_a_blank_sensor_neither_cancels_feedback_nor_loses_its_notice(knows_the_pulse):
    scores = knows_the_pulse.score(blanked(pulse(2)))
    assert scores["anomaly"][500:515].mean() < 0.2
    assert (scores["reason"][400:800] == "missing").mean() > 0.8


def test_a_notice_does_not_lengthen_the_signature_of_an_alarm(noise_model):
    model = tsad.update(noise_model, blanked(pulse(1)), feedback=verdicts((500, 514, "normal")))
    (alarm,) = model._fitted.suppression.normal.signatures
    assert alarm.rows < 64
    assert flagged(model, pulse(2), 500, 515) < 0.2


def test_an_exported_model_withdraws_the_same_alarms(knows_the_pulse):
    frames = blanked(pulse(2)), bumped(pulse(2), 502, by=7, rows=10, channel="b")
    assert_same_results(knows_the_pulse._fitted, [Chunk(each.to_numpy(), np.arange(1200)) for each in frames])


def learnt(model, frame, start, end):
    """The share of these rows that the model keeps as normal."""
    kept = np.concatenate([chunk.values for chunk in model._fitted.replay.stretches])
    return frame["a"][start:end].isin(kept[:, 0]).mean()


@pytest.mark.parametrize(("start", "end"), [(600, 1200), (600, 605), (0, 5), (1495, 1500)])
def test_a_later_update_does_not_learn_a_period_marked_fault(small_model, start, end):
    data = bumped(waves(1500, seed=1), start, rows=end - start)
    model = tsad.update(small_model, data, feedback=verdicts((start, end - 1, "fault")))
    later = tsad.update(model, data, accept="all", config={"data": {"screen": False}})
    assert learnt(later, data, start, end) == 0
    assert learnt(later, data, 100, 500) == 1


def test_a_later_verdict_of_normal_overrides_a_fault_for_good(small_model):
    data = bumped(waves(1500, seed=1), 600, rows=600)
    model = tsad.update(small_model, data, feedback=verdicts((600, 1199, "fault")))
    model = tsad.update(model, data, feedback=verdicts((590, 1210, "normal")))
    assert learnt(model, data, 600, 1200) > 0.8
    assert learnt(tsad.update(model, data), data, 600, 1200) > 0.8


def test_feedback_does_not_teach_a_lasting_alarm_that_nobody_marked(small_model):
    data = bumped(bumped(waves(1500, seed=1), 300), 900, by=3, rows=600, channel="b")
    model = tsad.update(small_model, data, feedback=verdicts((300, 311, "normal")))
    assert flagged(model, data, 900) > 0.9


def test_feedback_on_a_file_says_nothing_of_its_namesake(small_model, tmp_path):
    for folder, channel in zip("AB", "ab", strict=True):
        (tmp_path / folder).mkdir()
        bumped(waves(900, seed=1), 400, by=4, channel=channel).to_csv(
            tmp_path / folder / "day.csv", index=False
        )
    model = tsad.update(
        small_model, tmp_path, feedback=verdicts((400, 411, "normal")).assign(file="A/day.csv")
    )
    assert [flagged(model, tmp_path / folder / "day.csv", 400, 412) for folder in "AB"] == [0, 1]


def test_an_events_file_with_verdicts_is_feedback_and_names_its_data(small_model, tmp_path, cli):
    small_model.save(tmp_path / "model.tsad")
    for name in ("a.csv", "b.csv"):
        timed(bumped(waves(900, seed=1), 400, by=4)).to_csv(tmp_path / name, index=False)
    job = tsad.score(small_model, [tmp_path / "a.csv", tmp_path / "b.csv"], out=tmp_path / "scores")
    job.events.assign(verdict=job.events["file"].map({"a.csv": "normal"})).to_csv(tmp_path / "marked.csv")
    outcome = cli(
        "update", tmp_path / "model.tsad", "--feedback", tmp_path / "marked.csv", "--out", tmp_path / "2"
    )
    assert "now:    0 of 900 rows flagged" in outcome.err


def test_a_stuck_sensor_can_be_marked_normal(small_model):
    data = waves(900, seed=1)
    data.loc[400:449, "b"] = data.loc[400, "b"]
    assert "stuck" in set(small_model.score(data)["reason"].dropna())
    model = tsad.update(small_model, data, feedback=verdicts((400, 449, "normal")))
    assert flagged(model, data, 400, 450) == 0


@pytest.mark.parametrize(
    ("feedback", "complaint"),
    [
        (verdicts((1, 5, "maybe")), "write normal or fault"),
        (verdicts((1, 5, "")), "no period has a verdict"),
        (pd.DataFrame({"start": [1], "end": [5]}), "add a column verdict"),
        (verdicts((5000, 5005, "normal")), "none of its marked periods lies in"),
    ],
)
def test_bad_feedback_is_refused(small_model, feedback, complaint):
    with pytest.raises(tsad.TsadError, match=complaint):
        tsad.update(small_model, waves(300), feedback=feedback)


def test_a_model_that_keeps_no_rows_says_so():
    model = tsad.train(waves(600), config=[NO_NETWORKS, {"data": {"keep_values": 0}}])
    with pytest.raises(tsad.TsadError, match="no replay buffer"):
        tsad.update(model, waves(600, seed=1))
    with pytest.raises(tsad.TsadError, match="give the data"):
        tsad.update(model)


def test_a_model_of_format_1_takes_feedback_but_no_new_rows():
    saved = ROOT / "tests/fixtures/format-1/rules"
    model, rows = tsad.load(saved / "default.tsad"), pd.read_csv(saved / "rows.csv")
    events = model.score(rows).events
    updated = tsad.update(model, rows, feedback=events.assign(verdict="normal"))
    assert flagged(updated, rows) == 0 < flagged(model, rows)
    with pytest.raises(tsad.TsadError, match="give those too"):
        tsad.update(model, rows)


def test_the_kept_rows_are_bounded_and_shared_between_regimes():
    model = tsad.train(waves(1500), config=[NO_NETWORKS, {"data": {"keep_values": 4000}}])
    assert 900 < model.describe()["kept_rows"] <= 1000
    regimes = tsad.update(model, second_mode(3000, 1), accept="all")._fitted.replay.regimes
    assert [450 < sum(map(len, each)) <= 500 for each in regimes] == [True, True]


def test_an_update_keeps_what_calibrating_added(small_model):
    fleet = pd.concat([waves(700, seed=1).assign(unit="x"), second_mode(700, 2).assign(unit="y")])
    model = tsad.calibrate(small_model, fleet, series="unit", false_alarm_rate=0.02, merge_gap=3)
    facts = tsad.update(model, waves(700, seed=3).assign(unit="x")).describe()
    assert set(facts["threshold"]) == {"x", "y"}
    assert (facts["threshold_rule"], facts["merge_gap"]) == ("a false-alarm rate of 0.02", 3)


def test_regimes_are_mixed_evenly_and_rows_given_again_are_known():
    old, new = (
        Chunk(waves(rows, seed=rows).to_numpy(), np.arange(rows), source=rows) for rows in (4000, 2100)
    )
    sources = np.concatenate([[each.source] * len(each) for each in interleaved([[old], [new]], None)])
    assert [abs((part == 2100).mean() - 21 / 61) < 0.02 for part in np.array_split(sources, 16)] == [
        True
    ] * 16
    assert sum(map(len, thinned([old, new], 2048, None))) == 2048
    (again,) = repeated_rows([old], [new, old[100:200]])
    assert np.flatnonzero(again).tolist() == list(range(100, 200))


def test_calibrating_on_a_new_set_point_points_to_update(wave_model):
    with pytest.raises(tsad.TsadError, match=r"would miss faults.*tsad.update"):
        tsad.calibrate(wave_model, second_mode(1000, 1))
    assert tsad.calibrate(wave_model, second_mode(1000, 1), accept="all").threshold > wave_model.threshold


def test_calibrating_on_rows_that_hold_a_fault_is_refused(wave_model):
    with pytest.raises(tsad.TsadError, match="would miss faults"):
        tsad.calibrate(wave_model, bumped(waves(3000, seed=1), 1000, by=8, rows=100))


def test_a_stricter_rate_on_healthy_rows_is_not_taken_for_blindness(wave_model):
    eager = tsad.calibrate(wave_model, waves(3000, seed=1), false_alarm_rate=0.2)
    assert tsad.calibrate(eager, waves(3000, seed=2), false_alarm_rate=0.001).threshold > 4 * eager.threshold


def test_the_refusal_to_go_blind_names_the_series(wave_model):
    units = [waves(1000, seed=seed).assign(unit=f"pump {seed}") for seed in range(6)]
    fleet = tsad.calibrate(wave_model, pd.concat(units), series="unit")
    units[4] = second_mode(1000, 9).assign(unit="pump 4")
    with pytest.raises(tsad.TsadError, match="in series 'pump 4', "):
        tsad.calibrate(fleet, pd.concat(units))


def test_calibrating_admits_that_a_rule_still_flags_its_rows(small_model, caplog):
    tsad.calibrate(small_model, waves(1000, seed=1).assign(b=0.5), accept="all")
    assert "is not met" in caplog.text
    assert "by the rule stuck" in caplog.text


def test_a_stream_goes_on_with_an_updated_model(wave_model, corrected, tmp_path):
    frame, state = bumped(waves(1500, seed=1), 1000), tmp_path / "state"
    first = tsad.Stream(wave_model, state=state).push(frame[:700])
    stream = tsad.Stream(corrected, state=state)
    scores = pd.concat([first, stream.push(frame[700:]), stream.finish()])
    assert len(scores) == len(frame)
    assert not scores["anomaly"][950:1100].any()


def test_a_saved_model_keeps_a_numeric_clock_for_its_aligned_windows(tmp_path):
    members = [{"kind": "encoder_decoder", "window": 40, "downsample": 2, "aligned": True}]
    frame = waves(1600).assign(time=np.arange(1600) / 8)
    model = tsad.train(frame[:800], config=[BRIEF, {"members": members}], out=tmp_path / "aligned.tsad")
    ours, saved = (tsad.update(each, frame[817:]) for each in (model, tmp_path / "aligned.tsad"))
    assert_agree(saved.score(frame)["score"], ours.score(frame)["score"], ours.threshold)


def test_a_fleet_too_large_for_its_kept_rows_is_not_forgotten():
    fleet = pd.concat([waves(400, seed=seed).assign(unit=f"pump {seed}") for seed in range(3)])
    model = tsad.train(fleet, series="unit", config=[NO_NETWORKS, {"data": {"keep_values": 200}}])
    with pytest.raises(tsad.TsadError, match=r"keeps only \d+ rows of a series.*keep_values = \d"):
        tsad.update(model, waves(400, seed=5).assign(unit="pump 0"))
