"""Time never clears a fault, and files, jobs and streams tell the same of it."""

import json
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.alarms.plant import BRIEF, DAY, changed, day, plant, trained
from tests.archive.conftest import small_parts
from tests.archive.recordings import assert_same_events, assert_same_scores, write
from tests.archive.test_cards import ThreadWorker
from tsad.alarms.days import COUNT, FLAGGED, LEAN, SCORE, SETTLED, SPREAD, VALUE, Days
from tsad.alarms.limits import Limit, limits_of, split_limits
from tsad.alarms.shifts import Shifts
from tsad.alarms.terms import Terms
from tsad.archive import workers

__all__ = ["small_parts"]

HOT = changed(plant(90), "bearing", 10, 20)


def creeping(days, by):
    frame = plant(days)
    return frame.assign(bearing=frame["bearing"] + np.linspace(0, by, len(frame)))


def flagged(scores, first_day, last_day):
    return scores["anomaly"][first_day * DAY : last_day * DAY].mean()


def slow(scores):
    return scores.events[scores.events["reason"].isin(["shift", "trend"])]


def standing(result):
    return result.assets.iloc[0]


def repair(action, on_day):
    return {"time": day(on_day), "channel": "bearing", "action": action}


def test_a_sound_plant_gets_no_notice(plant_model):
    scores = plant_model.score(plant(365))
    assert slow(scores).empty
    assert standing(scores)["state"] == "ok"
    assert scores.health.groupby("channel")["z"].mean().abs().max() < 0.2
    assert len(scores.health) == 3 * 365


def test_an_event_says_what_was_read_expected_and_lost(plant_model):
    frame = changed(changed(plant(9), "power", -50, 2, 3), "power", -50, 6, 7)
    frame.loc[3 * DAY + 18 : 4 * DAY - 1, "power"] -= 50
    first, second, third = (
        plant_model.score(frame).events.nlargest(3, "rows").sort_values("start").itertuples()
    )
    assert first.value == frame.set_index("time")["power"][first.peak]
    assert first.value - first.expected == pytest.approx(-50, abs=4)
    assert first.excess == pytest.approx(-50 * DAY, rel=0.02)
    assert first.incident == second.incident == "power/low/2024-01-03T00:00:00" != third.incident
    assert first.summary.startswith("power ran 4")


def test_a_fault_that_stays_settles_and_hides_no_later_one(plant_model):
    scores = plant_model.score(changed(HOT, "bearing", 10, 60, 61))
    assert flagged(scores, 20, 34) == 1
    assert flagged(scores, 37, 60) <= 0.01
    assert (scores["reason"][37 * DAY : 60 * DAY] == "shift").mean() > 0.98
    assert flagged(scores, 60, 61) > 0.9
    (shift,) = slow(scores).itertuples()
    assert (shift.top_channel, shift.incident) == ("bearing", "bearing/high/2024-01-21T00:00:00")
    asset = standing(scores)
    assert (asset["state"], asset["since"], asset["top_channel"]) == ("alarm", day(20), "bearing")
    assert asset["deviation"] == pytest.approx(10, abs=0.5)


def test_an_alarm_does_not_settle_early_for_a_few_rows_that_are_excused():
    days, terms = np.arange(40), Terms(("a",), step=1, day=24)
    sums = np.zeros((40, SCORE + 1, 1))
    sums[:, [COUNT, SPREAD]] = 24
    sums[20:, VALUE], sums[20:35, FLAGGED], sums[20:35, SETTLED], sums[35:, SETTLED] = 240, 22, 2, 24
    sums[20:, LEAN] = 48
    shifts = Shifts()
    shifts.push(Days(None, days, days, 24 * days, 24 * days + 23, np.full(40, 24), sums), terms)
    assert [(each.is_alarm, each.event.start // 24) for each in shifts.standing] == [(True, 34)]


@pytest.mark.parametrize("last_day", [30, 60])
def test_the_end_of_a_fault_is_no_alarm(plant_model, last_day):
    scores = plant_model.score(changed(plant(90), "bearing", 10, 20, last_day))
    assert flagged(scores, last_day + 1, 90) <= 0.01
    assert (len(slow(scores)), standing(scores)["state"]) == (last_day > 35, "ok")


def test_a_faint_step_is_told_within_days(plant_model):
    scores = plant_model.score(changed(plant(90), "bearing", 1, 20))
    (notice,) = slow(scores).itertuples()
    assert (notice.reason, notice.top_channel) == ("shift", "bearing")
    assert day(20) < notice.start < day(30)
    assert standing(scores)["state"] == "watch"


def test_an_assets_deviation_is_the_one_in_its_sentence(plant_model):
    asset = standing(plant_model.score(changed(changed(plant(66), "bearing", 1.2, 20), "bearing", -2, 60)))
    assert asset["deviation"] < 0
    assert f"but is lately {-asset['deviation']:.2f} below" in asset["summary"]


def test_a_faint_shift_is_told_once_despite_a_lull_and_ends_when_it_has_gone(plant_model):
    scores = plant_model.score(changed(changed(plant(130), "bearing", 1.2, 20, 90), "bearing", -1.2, 50, 57))
    (notice,) = slow(scores).itertuples()
    assert day(90) < notice.end < day(110)
    assert standing(scores)["state"] == "ok"


def test_a_few_wild_rows_a_day_do_not_keep_a_faint_shift_standing(plant_model):
    frame = changed(plant(150, seed=3), "bearing", 1, 20, 50)
    frame.loc[50 * DAY :: DAY, "bearing"] += 20
    (shift,) = plant_model.score(frame).events.query("reason in ('shift', 'trend')").itertuples()
    assert shift.end < frame["time"][100 * DAY]


def test_a_creep_is_one_trend_with_its_size_and_rate(plant_model):
    scores = plant_model.score(creeping(365, 10))
    assert slow(scores)[["reason", "top_channel"]].to_numpy().tolist() == [["trend", "bearing"]]
    assert scores.health.query("channel == 'bearing'")["deviation"].iloc[-1] == pytest.approx(10, rel=0.1)
    assert standing(scores)["state"] == "watch"
    assert standing(scores)["trend"] == pytest.approx(10 / 365 * 30, rel=0.25)


def test_a_trend_is_not_worded_by_one_odd_day_nor_by_a_later_step(plant_model):
    odd_day = changed(changed(creeping(120, 3), "bearing", np.nan, 100, 110), "bearing", 30, 110, 111)
    assert slow(plant_model.score(odd_day))["score"].item() < 4
    step = changed(creeping(120, 3), "bearing", 40, 112)
    assert slow(plant_model.score(step))["summary"].item().startswith("bearing has been high")


def test_a_person_can_answer_a_fault(plant_model):
    assert standing(plant_model.score(HOT, repairs=repair("acknowledged", 25)))["state"] == "watch"
    new_sensor = plant_model.score(HOT, repairs=repair("replaced", 20))
    assert flagged(new_sensor, 20, 90) <= 0.01
    assert (len(slow(new_sensor)), standing(new_sensor)["state"]) == (0, "ok")
    in_vain = plant_model.score(HOT, repairs=repair("repaired", 50))
    assert flagged(in_vain, 50, 64) == 1
    assert (standing(in_vain)["state"], standing(in_vain)["since"]) == ("alarm", day(50))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"action": "fixed"}, "write repaired"),
        ({"channel": "gear"}, "no channel"),
        ({"time": "soon"}, "soon"),
    ],
)
def test_a_repair_that_cannot_be_meant_changes_nothing(plant_model, change, complaint):
    stream = tsad.Stream(plant_model)
    stream.push(HOT[:50])
    with pytest.raises(tsad.TsadError, match=complaint):
        stream.repair(repair("repaired", 1) | change)
    assert len(stream.push(HOT[50:100])) == 50


def test_a_repair_of_a_series_that_is_not_there_is_told(plant_model, tmp_path, caplog):
    rows, slip = plant(2).assign(pump="north"), repair("repaired", 1) | {"series": "nroth"}
    plant_model.score(rows, series="pump", repairs=slip | {"series": "North"})
    assert "neither" not in caplog.text
    plant_model.score(rows, series="pump", repairs=slip)
    data = write(rows, tmp_path / "rows.parquet")
    tsad.score(plant_model, data, out=tmp_path / "scores.parquet", series="pump", repairs=slip)
    stream = tsad.Stream(plant_model, series="pump")
    stream.push(rows)
    stream.repair(slip)
    assert caplog.text.count("nor the data has; did you mean 'north'?") == 3
    with pytest.raises(tsad.TsadError, match="data is of one asset"):
        plant_model.score(plant(2), repairs=[slip, slip | {"series": "south"}])


@pytest.mark.usefixtures("small_parts")
def test_jobs_and_restarted_streams_agree_with_one_pass(plant_model, tmp_path, monkeypatch):
    frame = changed(changed(plant(200), "bearing", 10, 20, 70), "flow", -1.2, 90)
    frame, repairs = changed(frame, "bearing", 6, 150), [repair("replaced", 150.3)]
    expected = plant_model.score(frame, repairs=repairs)
    assert slow(expected)["top_channel"].tolist() == ["bearing", "flow"]

    monkeypatch.setattr(workers, "Worker", ThreadWorker)
    data, result = write(frame, tmp_path / "rows.parquet"), tmp_path / "scores.parquet"
    tables = {name: tmp_path / f"{name}.parquet" for name in ("health", "assets")}
    job = tsad.score(plant_model, data, out=result, workers=2, chunk_rows=700, repairs=repairs, **tables)
    for events in (job.events, tsad.events(result)):
        assert_same_events(events, expected.events)
    for name, path in tables.items():
        pd.testing.assert_frame_equal(pd.read_parquet(path), getattr(expected, name), rtol=1e-3, atol=1e-3)

    def restored():
        return tsad.Stream(plant_model, state=tmp_path / "state", events=tmp_path / "events.jsonl")

    parts = [restored().push(frame[:100])]
    restored().repair(repairs)
    parts += [
        restored().push(frame[start:end]) for start, end in pairwise([100, 843, 850, 1700, 3000, 3610, 4800])
    ]
    assert_same_scores(pd.concat(parts, ignore_index=True), expected)
    pd.testing.assert_frame_equal(restored().assets, expected.assets, rtol=1e-3, atol=1e-3)
    assert restored().open_events["summary"].iloc[-1] == slow(expected)["summary"].iloc[-1]
    lines = pd.DataFrame(map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines()))
    alarm = lines[lines["id"] == "alarm/2024-01-21T00:00:00"]
    assert alarm["event"].tolist() == ["open", "settle", "clear"]
    assert day(70) < pd.Timestamp(alarm["time"].iloc[-1]) <= day(73)


def test_a_stream_escalates_a_fault_that_grows(plant_model, tmp_path):
    stream = tsad.Stream(plant_model, events=tmp_path / "events.jsonl")
    stream.push(changed(changed(plant(8), "flow", 3, 1, 6), "flow", 60, 4, 6))
    lines = pd.read_json(tmp_path / "events.jsonl", lines=True).query("rows > 30")
    assert lines["event"].tolist()[0] == "escalate"
    assert day(4) <= pd.Timestamp(lines["time"].iloc[0]) < day(5)


def test_only_the_named_side_matters_and_a_limit_never_settles(plant_model):
    rule = {"rules": {"limit": {"alarm_on": "bearing:+8,power:low"}}}
    model = tsad.calibrate(plant_model, plant(130, seed=5), config=rule)
    cool = model.score(changed(changed(plant(90), "bearing", -10, 20), "power", -20, 60, 61))
    assert max(flagged(cool, 20, 60), flagged(cool, 62, 90)) <= 0.01
    assert flagged(cool, 60, 61) > 0.9
    assert (len(slow(cool)), standing(cool)["state"]) == (0, "ok")
    crept = model.score(creeping(200, 12))
    assert "limit" not in set(crept["reason"][: 110 * DAY])
    assert set(crept["reason"][-20 * DAY :]) == {"limit"}
    assert standing(crept)["state"] == "alarm"

    new_sensor = model.score(HOT, repairs=repair("replaced", 20))
    assert flagged(new_sensor, 20, 90) <= 0.01
    assert standing(new_sensor)["state"] == "ok"
    reads_low = changed(creeping(200, 12), "bearing", -15, 5)
    asset = standing(crept := model.score(reads_low, repairs=repair("replaced", 5)))
    assert (len(slow(crept)), asset["state"], "past its limit" in asset["summary"]) == (1, "alarm", True)


def test_limits_are_read_and_checked_before_training():
    texts = split_limits("a, b:-10%, t:1:+0.5,c:LOW")
    assert limits_of(texts, ("a, b", "t:1", "c")) == (
        Limit(0, -1, 0.1, True),
        (1, 1, 0.5, False),
        (2, -1, np.inf, False),
    )
    for wrong, complaint in (("load:high", "none of the channels"), ("flow:8", "write it like")):
        with pytest.raises(tsad.TsadError, match=complaint):
            trained(alarm_on=wrong)


def test_an_update_learns_a_shift_only_if_it_is_accepted(plant_model, caplog):
    warm = changed(plant(130, seed=3), "bearing", 1.2, 90)
    with pytest.raises(tsad.TsadError, match="accept"):
        tsad.update(plant_model, warm[80 * DAY :], config=BRIEF)
    assert re.search(r"bearing has been high for 3\d days, and is lately 1\.", caplog.text)
    accepted = tsad.update(plant_model, warm, accept="bearing", config=BRIEF)
    assert accepted.describe()["kept_rows"] > 0.95 * 2 * len(warm)


def test_a_fault_in_training_hides_no_faint_step():
    model = trained(changed(plant(130, seed=0), "bearing", 5, 50, 56))
    (shift,) = slow(model.score(changed(plant(60), "bearing", 1, 20))).itertuples()
    assert day(20) < shift.start < day(50)


def test_a_channel_that_another_drags_gets_no_notice_of_its_own():
    def coupled(days, seed):
        frame, shared = plant(days, seed), np.random.default_rng(50 + seed).normal(0, 2, days * DAY)
        return frame.assign(bearing=frame["bearing"] + shared, flow=frame["flow"] + shared)

    model, later = trained(coupled(100, 0), alarm_on="bearing:high"), coupled(140, 3)
    assert slow(model.score(changed(later, "flow", 4, 20)))["top_channel"].tolist() == ["flow"]
    later, new_sensor = changed(later, "bearing", 12, 20), repair("replaced", 22.4)
    assert slow(model.score(later, repairs=new_sensor)).empty
    (shift,) = slow(model.score(changed(later, "flow", 3, 100), repairs=new_sensor)).itertuples()
    assert (shift.top_channel, shift.value > shift.expected) == ("flow", True)
    standing_fault = model.score(changed(later, "flow", -12, 1), repairs=new_sensor)
    assert standing(standing_fault)[["state", "top_channel"]].tolist() == ["alarm", "flow"]


def test_a_channel_that_wandered_in_training_may_wander_as_far_again():
    def wandering(days, seed):
        frame = plant(days, seed)
        return frame.assign(bearing=frame["bearing"] + 2 * np.sin(frame.index / (6 * DAY)))

    model, later = trained(wandering(90, 0)), wandering(90, 1)
    assert slow(model.score(later)).empty
    for channel, step in (("flow", 1), ("bearing", 4)):
        assert set(slow(model.score(changed(later, channel, step, 20)))["top_channel"]) == {channel}
