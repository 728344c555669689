import numpy as np
import pandas as pd
import pytest

import tsad

LEVELS = {"alike": np.full(8, 5.0), "two groups": np.repeat([0.0, 10], 4), "spread": np.linspace(1, 10, 8)}


def calm_fleet(levels="two groups", rows=120):
    return pd.DataFrame(LEVELS[levels] + np.random.default_rng(0).normal(size=(rows, 8))).add_prefix("s")


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("change", [10, 60, np.tile([7, -7], 25)], ids=["shift", "leap", "noise"])
def test_the_sensor_that_changes_regime_is_named_first(levels, change):
    fleet = calm_fleet(levels)
    fleet.loc[70:, "s2"] += change
    assert tsad.sensors(fleet).instability["sensor"][0] == "s2"


def test_one_flicker_of_a_flat_sensor_is_no_change_of_regime():
    fleet = calm_fleet().assign(s0=0.0)
    fleet.loc[50, "s0"] = 0.1
    fleet.loc[70:, "s2"] += 5
    assert list(tsad.sensors(fleet).instability["sensor"].iloc[[0, -1]]) == ["s2", "s0"]


def test_a_cluster_appears_and_vanishes():
    fleet = calm_fleet()
    fleet.loc[60:89, ["s0", "s1"]] -= 12
    changes = tsad.sensors(fleet).changes[["start", "change"]]
    assert changes.to_numpy().tolist() == [[60, "appeared"], [90, "vanished"]]


def test_flat_sensors_are_stable():
    result = tsad.sensors(pd.DataFrame(np.ones((30, 4))).add_prefix("s"))
    assert (result.stability[["stability_fixed", "stability_free"]] == 1).all(axis=None)
    assert (result.instability["score"] == 0).all()
    assert "Reference clusters: 1" in repr(result)


def test_dead_and_late_sensors_do_not_disturb_the_rest():
    fleet = calm_fleet().assign(s7=np.nan)
    fleet.loc[:29, "s0"] = np.nan
    result = tsad.sensors(fleet)
    assert "s7" not in set(result.instability["sensor"])
    assert result.clusters.query("sensor == 's0'")["window"].min() == 5
    assert (result.stability["stability_fixed"] == 1).all()
    assert (result.instability["instability_fixed"] == 0).all()


def test_no_window_spans_a_gap():
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.r_[0:20, 1000:1020], "min")
    assert list(tsad.sensors(calm_fleet(rows=40).assign(time=time)).stability["start"]) == [
        0,
        6,
        12,
        20,
        26,
        32,
    ]


def test_a_fleet_of_series_is_the_same_as_one_column_each():
    wide = calm_fleet().assign(time=pd.date_range("2024-01-01", periods=120, freq="h"))
    wide.loc[70:, "s2"] += 10
    long = wide.melt("time", var_name="pump", value_name="flow").sort_values("time", kind="stable")
    pd.testing.assert_frame_equal(
        tsad.sensors(long, series="pump").instability, tsad.sensors(wide).instability
    )


def test_the_command_writes_tables_and_a_picture(cli, tmp_path):
    fleet = calm_fleet().rename(columns={"s2": r"$\odd$"})
    fleet.iloc[70:, 2] += 10
    fleet.to_csv(tmp_path / "fleet.csv", index=False)
    outcome = cli("sensors", tmp_path / "fleet.csv", "--out", tmp_path / "out")
    assert outcome.out.splitlines()[2].split()[0] == r"$\odd$"
    assert (tmp_path / "out/sensors.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv(tmp_path / "out/stability.csv")) == 20
    assert pd.read_csv(tmp_path / "out/hotelling.csv")["p_value"][0] < 0.05
    assert "input" in cli("sensors", tmp_path / "out/clusters.csv", "--out", tmp_path / "out").refusal


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (("--columns", "s0"), "tsad detect"),
        (("--window", 500), "shorter --window"),
        (("--window", 1), "at least 2"),
    ],
)
def test_mistakes_get_one_line(cli, tmp_path, flags, remedy):
    calm_fleet().to_csv(tmp_path / "fleet.csv", index=False)
    assert remedy in cli("sensors", tmp_path / "fleet.csv", "--out", tmp_path / "out", *flags).refusal
    assert not (tmp_path / "out").exists()
