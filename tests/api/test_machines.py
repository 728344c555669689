"""Channels as machines really record them, and what the default makes of their faults."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tsad
from tests.graphs import assert_same_results
from tests.series import assert_agree, timed, waves
from tsad.io.chunk import Chunk

TRAIN = 2500
FAULT = slice(TRAIN + 300, TRAIN + 450)


def views(**sizes):
    kinds = {"stacked_lstm": "past", "encoder_decoder": "others", "cred": "inputs"}
    members = [{"kind": kind, "view": view, "hidden": 0, **sizes} for kind, view in kinds.items()]
    return {"members": members, "trainer": {"epochs": 4, "batches": 40}}


LINES = views(width=0)


def turbine(rows, seed):
    """Power is an S-curve of the wind, noisy in its middle and exact at its ends."""
    random = np.random.default_rng(seed)
    wind = random.uniform(0, 18, rows)
    share = 1 / (1 + np.exp(9 - wind))
    return pd.DataFrame(
        {"wind": wind, "power": 2000 * share + random.normal(0, 8 + 400 * share * (1 - share))}
    )


@pytest.fixture(scope="module")
def curved():
    return tsad.train(turbine(6000, 0), inputs=["wind"], config=views() | {"trainer": {"batches": 50}})


def test_the_curves_find_what_their_lines_alone_cannot(curved):
    frame = turbine(3000, 1)
    at_rated = frame.index.isin(range(1000, 2000)) & (frame["wind"] > 14)
    frame.loc[at_rated, "power"] -= 150
    linear = tsad.train(turbine(6000, 0), inputs=["wind"], config=LINES)
    assert linear.score(frame)["anomaly"][at_rated].mean() < 0.05
    flags = curved.score(frame)["anomaly"]
    assert flags[at_rated].mean() > 0.9
    assert flags[:1000].mean() < 0.01


def test_an_error_that_is_a_fault_at_one_load_is_noise_at_another(curved):
    frame = turbine(200, 1)
    frame.loc[[50, 150], ["wind", "power"]] = [[9, 1000 - 180], [17, 2000 - 180]]
    scores = curved.score(frame, details=True)
    assert scores["anomaly"][[50, 150]].tolist() == [0, 1]
    assert (abs(scores["expected.power"][[50, 150]] - [1000, 2000]) < [150, 20]).all()


def pump(seed=0, rows=TRAIN + 900):
    random = np.random.default_rng(seed)
    flow = lfilter([0.3], [1, -0.95], random.standard_normal(rows))
    values = np.c_[100 + 5 * flow, 5 + 0.2 * flow, 60 + 3 * flow] + random.normal(
        0, [0.3, 0.02, 0.2], (rows, 3)
    )
    return timed(pd.DataFrame(values, columns=["flow", "bar", "temp"]))


def flags_of(frame, config=LINES, **options):
    """The share of the fault's rows that is flagged, and how many others are."""
    model = tsad.train(frame[:TRAIN], config=config, **options)
    flags = pd.Series(model.score(frame[TRAIN:])["anomaly"].to_numpy(), frame.index[TRAIN:])
    inside = flags.loc[FAULT.start : FAULT.stop - 1]
    return inside.mean(), flags.sum() - inside.sum()


def with_offset(frame, channel, size):
    return frame.assign(**{channel: frame[channel] + size * frame.index.isin(range(FAULT.start, FAULT.stop))})


def test_a_channel_that_is_read_seldom():
    frame = with_offset(pump(), "temp", 30)
    frame.loc[frame.index % 12 > 0, "temp"] = np.nan
    found, others = flags_of(frame)
    assert found > 0.9
    assert others < 25


def test_a_channel_that_lags_its_cause_and_no_alarm_while_its_history_is_unknown():
    frame = pump()
    frame["temp"] = lfilter([1 / 25], [1, -24 / 25], frame["flow"] - 100) + np.random.default_rng(1).normal(
        60, 0.05, len(frame)
    )
    found, others = flags_of(with_offset(frame, "temp", 1.5), inputs=["flow"])
    assert found > 0.9
    assert others < 20


def pipe(dead_time):
    """The temperature is that of the flow so many rows ago."""
    frame = pump(rows=TRAIN + 1000)
    frame["temp"] = 0.6 * frame["flow"].shift(dead_time) + np.random.default_rng(1).normal(0, 0.2, len(frame))
    return frame[100:].reset_index(drop=True)


@pytest.mark.parametrize("dead_time", [20, 90])
def test_a_channel_with_a_dead_time_and_no_alarm_before_its_cause_is_known(dead_time):
    found, others = flags_of(with_offset(pipe(dead_time), "temp", 2), inputs=["flow"])
    assert found > 0.9
    assert others < 20


def test_a_faulty_channel_is_not_blamed_later_on_one_that_follows_it():
    frame = with_offset(pipe(60).drop(columns="bar"), "flow", 30)
    flagged = tsad.train(frame[:TRAIN], config=LINES).score(frame[TRAIN:]).query("anomaly == 1")
    assert len(flagged) > 100
    assert (flagged["top_channel"] == "flow").mean() > 0.95


def test_delays_are_saved_and_score_alike_by_every_route(tmp_path):
    frame = pipe(40)
    tsad.train(frame[:TRAIN], config=LINES, inputs=["flow"], out=tmp_path / "model.tsad")
    model, later = tsad.load(tmp_path / "model.tsad"), frame[TRAIN:].copy()
    assert model._fitted.ensemble.members[1].features.delays
    later.loc[TRAIN + 200 : TRAIN + 230, "flow"] = np.nan
    later.loc[TRAIN + 600 :, "time"] += pd.Timedelta("1D")
    whole = model.score(later)
    assert whole["anomaly"].sum() < 10
    assert_agree(model.score(later, chunk_rows=70)["score"], whole["score"], model.threshold)
    values = later[:600].drop(columns="time").to_numpy()
    assert_same_results(model._fitted, [Chunk(values, np.arange(600))])


def test_each_of_several_inputs_takes_its_own_delay(tmp_path):
    random = np.random.default_rng(0)
    load, flow, mode = (random.normal(size=200).repeat(rows)[:3500] for rows in (23, 37, 41))
    follow = np.c_[load + np.roll(flow, 30), np.roll(mode > 0, 50)] + random.normal(0, 0.05, (3500, 2))
    frame = pd.DataFrame(follow, columns=["temp", "bar"])
    frame = frame.assign(load=load, flow=flow, mode=np.where(mode > 0, "fill", "idle"))[50:]
    model = tsad.train(frame, inputs=["load", "flow", "mode"], config=LINES)
    assert {30, 50} <= {each.rows for each in model._fitted.ensemble.members[1].features.delays}
    expected = model.score(frame, details=True, keep_index=True)["expected.temp"]
    assert (expected - frame["temp"])[100:].std() < 0.07
    tsad.export(model, out=tmp_path / "model.onnx")  # which refuses a graph that disagrees


def test_no_delay_is_taken_where_there_is_none():
    members = tsad.train(pump()[:TRAIN], config=LINES)._fitted.ensemble.members
    assert [each.features.delays for each in members] == [(), (), ()]


def test_a_fault_that_training_saw_twice():
    frame = pump()
    for start in 600, 1700, FAULT.start, FAULT.start + 40, FAULT.start + 80, FAULT.start + 110:
        frame.loc[start : start + 39, "bar"] = pump()["bar"] + 0.25
    found, others = flags_of(frame)
    assert found > 0.9
    assert others < 20


def test_a_trickle_in_a_flow_that_rests_at_night_and_bursts_by_day():
    random, rows = np.random.default_rng(0), 144 * 26
    is_used = random.random(rows) < np.where(np.arange(rows) % 144 < 40, 0.01, 0.4)
    frame = timed(pd.DataFrame({"litres": is_used * random.lognormal(2, 1, rows).round()}), "10min")
    frame.loc[144 * 23 : 144 * 24 - 1, "litres"] += 3
    model = tsad.train(frame[: 144 * 21], config={"trainer": {"epochs": 4}})
    scores = model.score(frame[144 * 21 :], details=True)
    assert scores["anomaly"][288:328].mean() > 0.6
    assert scores["anomaly"][:288].mean() < 0.01
    assert scores["expected.litres"][300:320].abs().max() < 0.5
    later = frame[144 * 21 :]
    chunk = Chunk(later[["litres"]].to_numpy(), np.arange(len(later)), time=later["time"].to_numpy("M8[ns]"))
    assert_same_results(model._fitted, [chunk])


@pytest.mark.parametrize("rows", [4, 15, 200])
@pytest.mark.parametrize("inputs", [None, "a"])
def test_a_gap_in_one_channel_raises_no_alarm_in_those_that_read_it(rows, inputs):
    model, frame = tsad.train(waves(2000), config=LINES, inputs=inputs), waves(3000, seed=1)
    for start in range(200, 2800, 313):
        frame.loc[start : start + rows - 1, "a"] = np.nan
    assert model.score(frame)["anomaly"].mean() < 0.01


def test_a_constant_may_tick_by_its_last_digit_and_no_more():
    frame = pump().assign(disk=41.2, valve=2.0)
    model = tsad.train(frame[:TRAIN], config=LINES)
    for changed, flagged in ({"disk": 41.3}, 0), ({"disk": 41.5}, 1), ({"valve": 3.0}, 1):
        assert model.score(frame[TRAIN:].assign(**changed))["anomaly"].mean() == pytest.approx(
            flagged, abs=0.02
        )


def gains_of(model):
    ensemble = model._fitted.ensemble
    return {
        each.settings.name: own.gain for each, own in zip(ensemble.members, ensemble.normalisers, strict=True)
    }


def searched():
    past, *others = LINES["members"]
    search = {"kind": "neighbours", "name": "shapes", "sharp": 1.4, "power": 4}
    return LINES | {"members": [past | {"weight": 0.25}, *others, search]}


def test_a_forecast_of_a_quarter_of_the_weight_has_half_the_say():
    gains = gains_of(tsad.train(pump()[:TRAIN], config=searched()))
    assert gains == {"stacked_lstm": 0.5, "encoder_decoder": 1, "cred": 1, "shapes": 0.75}


def test_among_bursts_the_networks_yield_to_the_search_and_still_rank_and_flag_an_offset():
    random, rows = np.random.default_rng(1), TRAIN + 900
    frame = pump().assign(errors=random.normal(size=rows) + 30 * (random.random(rows) < 0.02))
    gains = gains_of(model := tsad.train(frame[:TRAIN], config=searched()))
    assert gains["cred"] < 0.5
    assert gains["shapes"] == 1
    usual = model.score(frame)["score"][TRAIN:].quantile(0.99)
    assert (model.score(with_offset(frame, "temp", 0.3))["score"][FAULT] > usual).mean() > 0.62
    found, others = flags_of(with_offset(frame, "temp", 0.6), searched())
    assert found > 0.8
    assert others < 30
    assert gains_of(tsad.train(frame[:TRAIN], config=searched(), inputs=["flow"]))["cred"] == 1


def test_networks_with_little_say_share_the_false_alarms_and_export_their_tiny_limits():
    phase, noise = np.arange(120_000) / 57, np.random.default_rng(0).normal(0, 0.002, 120_000)
    beats = np.exp(-(((phase % 1 - 0.3) / 0.03) ** 2)) + 0.3 * np.sin(2 * np.pi * phase) + noise
    model = tsad.train(beats[:20_000, None], config=searched())
    assert gains_of(model)["cred"] < 0.01
    assert model.score(beats[20_000:, None])["anomaly"].mean() < 0.0012
    beats[500::100] += 0.05
    assert_same_results(model._fitted, [Chunk(beats[:5000, None], np.arange(5000))])


def test_one_channel_is_predicted_from_no_others_unless_the_recipe_has_no_other_view():
    frame, (past, others, _) = pump()[["time", "flow"]], LINES["members"]
    assert [*gains_of(tsad.train(frame, config=LINES))] == ["stacked_lstm", "cred"]
    assert "encoder_decoder" in gains_of(tsad.train(frame, config=LINES | {"members": [past, others]}))


@pytest.mark.parametrize("factor", [0.05, 4])
def test_noise_that_changes_in_either_direction(factor):
    frame, hum = pump(), np.random.default_rng(1).normal(size=TRAIN + 900)
    hum[FAULT] *= factor
    found, others = flags_of(frame.assign(hum=hum))
    assert found > 0.5
    assert others < 30


@pytest.mark.parametrize(
    ("step", "rows", "busy"), [("15min", 96 * 35, "hour == 2"), ("1D", 1000, "day == 1")]
)
def test_a_short_fault_in_a_daily_or_monthly_pattern_flags_only_itself(step, rows, busy):
    frame = timed(pd.DataFrame({"jobs": np.random.default_rng(0).normal(10, 1, rows)}), step)
    is_busy = pd.DataFrame({"hour": frame["time"].dt.hour, "day": frame["time"].dt.day}).eval(busy)
    train, skipped = (
        3 * rows // 4,
        is_busy & (frame["time"].dt.date == frame["time"][is_busy].dt.date.unique()[-3]),
    )
    frame["jobs"] += 30 * (is_busy & ~skipped)
    flags = tsad.train(frame[:train], config={"trainer": {"epochs": 1, "batches": 2}}).score(frame[train:])[
        "anomaly"
    ]
    assert flags[skipped[train:].to_numpy()].all()
    assert flags.sum() - skipped.sum() <= 8


def test_a_job_of_one_row_a_week_is_learnt_though_it_hardly_moves_the_ranks():
    rows = np.arange(16 * 168)
    frame = timed(pd.DataFrame({"io": np.random.default_rng(0).normal(5, 0.5, len(rows))}), "1h")
    frame.loc[(rows % 168 == 147) ^ np.isin(rows, (2331, 2500)), "io"] += 80
    flags = tsad.train(frame[: 12 * 168]).score(frame)["anomaly"][12 * 168 :]
    assert flags[[2331, 2500]].all()
    assert flags.sum() < 15


def test_an_angle_is_never_off_by_more_than_half_a_turn():
    vane = np.random.default_rng(0).normal(0, 20, 3000).cumsum() % 360
    model = tsad.train(pump(rows=3000).assign(wind_direction=vane), config=LINES)
    wild = pump(rows=500).assign(wind_direction=np.random.default_rng(1).uniform(0, 360, 500))
    assert (
        model.score(wild, details=True)["expected.wind_direction"] - wild["wind_direction"]
    ).abs().max() <= 180


def test_the_model_says_what_it_explains_and_which_offset_it_flags():
    frame = pump().assign(hum=np.random.default_rng(1).normal(0, 7, TRAIN + 900))
    model = tsad.train(frame[:TRAIN], config=LINES)
    learnt = model.describe()["learnt"]
    assert learnt["temp"]["explained"] > 0.98 > 0.05 > learnt["hum"]["explained"]
    for channel in "temp", "hum":
        assert f"flags an offset of {learnt[channel]['smallest_offset']:g}" in repr(model)
        shares = [
            model.score(with_offset(frame, channel, times * learnt[channel]["smallest_offset"]))["anomaly"][
                FAULT
            ].mean()
            for times in (0.3, 1.3)
        ]
        assert shares[0] < 0.2 < 0.5 < shares[1]


def test_data_too_short_for_a_network_trains_its_lines_and_says_so(caplog):
    with caplog.at_level(logging.INFO, "tsad"):
        model = tsad.train(pump()[:200])
    assert "too few for a network, so it is linear" in caplog.text
    assert model.score(with_offset(pump(), "temp", 8))["anomaly"][FAULT].mean() > 0.9


def test_labels_of_one_kind_of_fault_do_not_weaken_another():
    frame = pump(rows=6000)
    model, labelled, later = (
        tsad.train(frame[:TRAIN], config=LINES),
        frame[TRAIN:4500].assign(label=0),
        frame[4500:].copy(),
    )
    labelled.loc[3000, ["temp", "label"]] = 500, 1
    later.loc[5000:5299, "bar"] = 10 - later["bar"]
    before = model.score(later)["anomaly"][500:800].mean()
    assert before > 0.8
    assert (
        tsad.calibrate(model, labelled, label="label").score(later)["anomaly"][500:800].mean()
        >= before - 0.02
    )


@pytest.mark.parametrize("key", ["linear", "trust", "drift", "average"])
def test_a_key_that_can_no_longer_be_trained_is_named(key):
    with pytest.raises(tsad.TsadError, match=f"{key} is no longer a key"):
        tsad.train(pump(), config={"members": [{"kind": "cred", key: 1}]})


def test_beyond_the_range_of_training_a_curve_goes_on_as_it_ended(curved):
    frame = (
        turbine(200, 1)
        .eval("wind = 18 + wind / 3")
        .assign(power=np.random.default_rng(0).normal(2000, 8, 200))
    )
    storm = curved.score(frame, details=True)
    assert abs(storm["expected.power"] - 2000).max() < 100
    assert not storm["anomaly"].any()


def test_every_regime_is_learnt_to_within_its_noise():
    random = np.random.default_rng(0)
    settings, levels = random.uniform(0, 10, (6, 3)), random.uniform(0, 1000, (6, 4))

    def flights(rows):
        regime = random.integers(6, size=rows)
        readings = np.c_[settings[regime], levels[regime]] + random.normal(0, [0.01] * 3 + [1] * 4, (rows, 7))
        return pd.DataFrame(readings, columns=[*"xyzabcd"]), regime

    model = tsad.train(flights(4000)[0], inputs=[*"xyz"], config={"members": views()["members"][2:]})
    frame, regime = flights(1200)
    errors = frame[[*"abcd"]] - model.score(frame, details=True).filter(like="expected.").to_numpy()
    assert errors.groupby(regime).mean().abs().max(axis=None) < 1


def test_an_alarm_ends_in_the_row_in_which_its_fault_does(curved):
    frame = turbine(400, 1).assign(wind=lambda each: 14 + each["wind"] / 5)
    frame["power"] = np.random.default_rng(0).normal(2000 / (1 + np.exp(9 - frame["wind"])), 8)
    frame.loc[faulty := [100, *range(200, 240)], "power"] -= 300
    flags = curved.score(frame)["anomaly"]
    assert flags[faulty].all()
    assert not flags[[101, 240, 241]].any()
    assert flags.sum() <= len(faulty) + 3
