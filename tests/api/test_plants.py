"""The default on the kinds of channel and of recording that plants have."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tsad
from tests.series import BRIEF, NO_NETWORKS, timed, waves

OF_OTHERS = {"members": [{"kind": "cred", "view": "others", "hidden": 0}]}


def wander(rows, seed):
    return lfilter([0.3], [1, -0.95], np.random.default_rng(seed).standard_normal(rows))


def noise(rows, seed, size=0.05):
    return size * np.random.default_rng([seed, 1]).standard_normal(rows)


def heating(rows, seed):
    weather = wander(rows, seed)
    return pd.DataFrame({"weather": weather, "supply": 50 - 8 * weather + noise(rows, seed, 0.5)})


def test_a_cold_day_is_no_event_and_a_wrong_response_to_it_is():
    model, later = tsad.train(heating(3000, 0), inputs="weather", config=BRIEF), heating(1500, 1)
    cold = 4 * np.exp(-(((later.index - 400) / 60) ** 2))
    later += np.c_[-cold, 8 * cold]
    later.loc[1000:1199, "supply"] += 4
    scores = model.score(later, details=True)
    assert scores["anomaly"][:950].mean() < 0.005
    assert scores["anomaly"][1010:1200].mean() > 0.95
    assert set(scores["top_channel"].dropna()) == {"supply"}
    assert (later["supply"] - scores["expected.supply"])[1010:1200].mean() == pytest.approx(4, abs=0.7)


def test_a_wrong_response_to_a_text_state_is_an_event():
    def chiller(seed):
        running = np.repeat(np.random.default_rng(seed).random(30) < 0.5, 50)
        return pd.DataFrame(
            {"mode": np.where(running, "cool", "idle"), "kw": 4 * running + noise(1500, seed)}
        )

    later = chiller(1)
    later.loc[700:749, "mode"] = "idle" if later["kw"][700] > 2 else "cool"
    scores = tsad.train(chiller(0), inputs="mode", config=BRIEF).score(later)
    assert scores["anomaly"][702:750].all()
    assert scores["anomaly"].sum() < 75


def test_a_counter_that_restarts_and_a_vane_that_passes_north_are_quiet():
    def station(seed):
        counts = np.random.default_rng(seed).poisson(20, 2000).cumsum()
        return pd.DataFrame({"requests": counts, "wind_dir": 300 + 5 * wander(2000, seed)})

    later = station(1)
    later.loc[900:, "requests"] -= later["requests"][900]
    later["wind_dir"] = (later["wind_dir"] + 60) % 360
    later.loc[1500:, "requests"] = later["requests"][1500]
    scores = tsad.train(station(0), config=BRIEF).score(later)
    assert scores["anomaly"][:1450].sum() <= 3
    assert scores["anomaly"][1520:].all()


def test_a_trend_that_goes_on_is_quiet_and_hides_no_fault_in_its_neighbour():
    frame = heating(9000, 0).assign(water=lambda rows: rows.index / 3000 + noise(9000, 2))
    frame.loc[8000:8099, "supply"] += 6
    scores = tsad.train(frame[:3000], config=BRIEF).score(frame)
    assert scores["anomaly"][3000:7950].mean() < 0.01
    assert scores["anomaly"][8010:8100].all()


@pytest.mark.parametrize("rows", [1, 5, 30, 300])
@pytest.mark.parametrize("start", [1000, 1021])
def test_an_event_starts_and_ends_with_its_fault(wave_model, rows, start):
    frame = waves(2500, seed=1)
    frame.loc[start : start + rows - 1, "b"] += 4
    flags = wave_model.score(frame)["anomaly"][start - 300 : start + rows + 300]
    assert flags[300:-300].mean() >= 0.8
    assert flags.sum() - flags[300:-300].sum() <= 20


def test_a_live_model_flags_a_spike_briefly_and_a_longer_fault_throughout():
    model, frame = tsad.train(waves(3000), preset="live", config=BRIEF), waves(2500, seed=1)
    spikes = np.arange(200, 1800, 97)
    frame.loc[spikes, "b"] += np.resize([1, -1], len(spikes))
    frame.loc[2000:2019, "b"] += 1
    flags = model.score(frame)["anomaly"].to_numpy()
    assert flags[spikes].all()
    assert flags[spikes[:, None] + np.arange(5, 40)].mean() < 0.04
    assert flags[2000:2020].all()


def test_an_offset_smaller_than_the_noise_shows_in_the_mean_of_the_errors():
    normal, later = (pd.DataFrame({"a": noise(3000, seed), "b": noise(3000, seed + 9)}) for seed in (0, 1))
    later.loc[1000:1499, "b"] += 0.048

    score = tsad.train(normal, config=[BRIEF, OF_OTHERS]).score(later)["score"]
    assert (score[1000:1500] > score[:1000].quantile(0.99)).mean() > 0.4


@pytest.mark.parametrize("blank", [["b"], ["a", "b"]])
def test_scattered_blanks_hide_no_offset_from_a_mean_and_raise_no_alarm(blank):
    def pump(seed):
        flow = np.sin(np.arange(3000) / 2) + wander(3000, seed)
        return pd.DataFrame({"a": flow + noise(3000, seed), "b": flow + noise(3000, seed + 9)})

    model, later = tsad.train(pump(0), config=[BRIEF, OF_OTHERS]), pump(1)
    later.loc[2000:2499, "b"] += 0.5
    later.loc[::6, blank] = np.nan
    flags = model.score(later)["anomaly"][later["b"].notna()]
    assert flags.loc[:1990].mean() < 0.005
    assert flags.loc[2010:2499].mean() > 0.95


@pytest.mark.parametrize(("rows", "widths"), [(2000, [1, 4, 16]), (150, [1, 4])])
def test_fewer_errors_are_averaged_where_rows_are_few(rows, widths):
    model = tsad.train(waves(rows), config=[BRIEF, OF_OTHERS])
    assert model._fitted.ensemble.members[0].widths("error") == widths


def test_a_dead_sensor_is_not_put_down_to_its_neighbour():
    def pump(seed):
        flow = np.sin(np.arange(2000) / 8) + noise(2000, seed)
        return pd.DataFrame({"flow": flow, "head": flow**2 + noise(2000, seed + 9)})

    later = pump(1)
    later.loc[500:899, "flow"] = np.nan
    scores = tsad.train(pump(0), config={"trainer": {"epochs": 3}}).score(later)
    assert scores["anomaly"][500:920].sum() <= 1
    assert scores.events[["top_channel", "reason"]].iloc[-1].tolist() == ["flow", "missing"]


def test_fewer_decimals_in_an_export_are_no_fault_and_hide_none():
    def network(seed):
        frame = waves(2000, seed=seed)
        return frame.assign(pressure=2.972 + 0.0008 * frame["a"] + noise(2000, seed, 0.0002))

    model, later = tsad.train(network(0), config=BRIEF), network(1)
    later.loc[1500:1599, "pressure"] += 0.05
    scores = model.score(later.round(2))
    assert scores["anomaly"][:1450].mean() < 0.01
    assert scores["anomaly"][1502:1600].all()
    assert model.score(later.assign(pressure=2.97))["anomaly"][40:].all()  # one round channel is stuck


def test_a_round_value_beside_channels_that_were_always_round_is_a_reading():
    def pump(seed):
        return pd.DataFrame(
            {
                "pressure": (50 + noise(2000, seed, 0.03)).round(3),
                "rpm": (900 + 9 * wander(2000, seed)).round(),
            }
        )

    later = pump(1)
    later.loc[1500:, "pressure"] = 50.0
    reasons = tsad.train(pump(0), config=NO_NETWORKS).score(later)["reason"]
    assert "missing" not in reasons.tolist()
    assert set(reasons[1531:]) == {"stuck"}


def test_the_clock_is_an_input_where_it_helps_and_the_first_row_does_not_matter():
    def shop(rows, seed):
        hour = np.arange(rows) % 24
        return timed(pd.DataFrame({"sales": np.sin(hour * np.pi / 12) + noise(rows, seed)}), step="1h")

    model, later = tsad.train(shop(2400, 0), config=BRIEF), shop(1224, 1)
    assert model.describe()["calendar"][0] == 24
    assert max(model.score(later[hour : hour + 1200])["anomaly"].mean() for hour in range(0, 24, 5)) <= 0.005
    assert model.score(later.assign(time=later["time"] + pd.Timedelta("6h")))["anomaly"].mean() > 0.5
    assert not tsad.train(timed(heating(2400, 0), step="1h"), config=BRIEF).describe()["calendar"]


def test_aligned_windows_keep_to_the_clock_wherever_a_recording_starts_or_skips(tmp_path):
    members = [{"kind": "encoder_decoder", "window": 40, "downsample": 2, "aligned": True}]
    frame = timed(waves(3000))
    tsad.train(frame[:2000], config=[BRIEF, {"members": members}], out=tmp_path / "aligned.tsad")
    model, later = tsad.load(tmp_path / "aligned.tsad"), frame[2000:]
    whole = model.score(later, keep_index=True)["score"]
    torn = model.score(later[17:-9].drop(2500), keep_index=True, chunk_rows=128)["score"]
    untouched = np.r_[2040:2480, 2520:2960]
    np.testing.assert_allclose(torn[untouched], whole[untouched], rtol=1e-3, atol=1e-4)
    assert torn.max() < 3 * whole.max()
    with pytest.raises(tsad.TsadError, match=r"\(aligned\) cannot be exported"):
        tsad.export(model, out=tmp_path / "aligned.onnx")


def test_thirteen_rows_a_day_and_four_years_of_months_train():
    days = pd.bdate_range("2031-03-03", periods=60)
    times = [day + pd.Timedelta(minutes=570 + 30 * row) for day in days for row in range(13)]
    shop = heating(780, 0).assign(time=times)
    shop.loc[700, "supply"] += 15
    flags = tsad.train(shop[:650], config=BRIEF).score(shop)["anomaly"]
    assert flags[700] == 1
    assert flags.sum() < 15

    months = timed(waves(72, period=12), step="MS")
    months.loc[60, "a"] += 3
    assert tsad.train(months[:48], config=BRIEF).score(months)["anomaly"][60] == 1


@pytest.mark.parametrize("every", [2, 3])
def test_rows_with_regular_blanks_train_a_model_that_finds_faults(every):
    frame = heating(1200, 0)
    frame.loc[::every] = np.nan
    model = tsad.train(frame[:800], config=BRIEF)
    frame.loc[1000:1029, "supply"] += 60
    flags = model.score(frame)["anomaly"][frame["supply"].notna()]
    assert flags.loc[1000:1029].all()
    assert flags.loc[800:980].mean() < 0.02


def test_a_limit_that_was_set_by_hand_is_left_out_with_its_member(tmp_path):
    members = [{"kind": "zscore", "window": 30}, {"kind": "chart"}, {"kind": "chart"}]
    config = {"members": members, "rules": {"member": {"limits": {"": [0, 50, 50]}}}}
    tsad.train(waves(60), config=config, out=tmp_path / "model.tsad")
    assert "member" not in set(tsad.load(tmp_path / "model.tsad").score(waves(60))["reason"])
    with pytest.raises(tsad.TsadError, match="one for each member"):
        tsad.update(tmp_path / "model.tsad", waves(60), config={"rules": {"member": {"limits": {"": [1]}}}})


def test_a_narrow_training_range_is_told_with_both_its_ends(caplog):
    well = pd.DataFrame({"heat": 111.8 + noise(600, 0, 0.002)})
    tsad.train(well, config=NO_NETWORKS).score(well - 1)
    assert "range of 111.79 to 111.81" in caplog.text


def test_a_member_that_does_not_fit_is_left_out_and_named(caplog):
    members = [{"kind": "chart"}, {"kind": "zscore", "window": 30}]
    assert len(tsad.train(waves(60), config={"members": members}).describe()["members"]) == 1
    assert "left out" in caplog.text
    assert "zscore" in caplog.text
