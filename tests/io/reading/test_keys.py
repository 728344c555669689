"""Long tables whose readings are told apart by several columns, or marked invalid."""

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import plant, read, refusal, written


def sites(column="site", lag="0s"):
    """Two fields at two places, whose flows are about 50 and 150."""
    north = plant().melt("time", var_name="_field", value_name="_value").assign(**{column: "north"})
    south = north.assign(
        **{column: "south"}, _value=north["_value"] + 100, time=north["time"] + pd.Timedelta(lag)
    )
    return pd.concat([north, south], ignore_index=True).assign(_measurement="plant")


@pytest.mark.parametrize("column", ["site", "wing"])
@pytest.mark.parametrize("lag", ["0s", "7s"])
def test_every_key_names_the_channels(column, lag):
    table = read(sites(column, lag))
    assert table.channels == ("flow north", "heat north", "flow south", "heat south")
    assert np.nanmean(table.values[:, 2]) == pytest.approx(plant()["flow"].mean() + 100)
    assert read(sites(column, lag), series=column).channels == ("flow", "heat")


def test_names_depend_on_neither_the_order_of_columns_nor_a_total(tmp_path):
    text = sites().iloc[:, ::-1].to_csv(index=False) + "Total,,123.5,,\n"
    assert read(written(tmp_path, text)).channels == read(sites()).channels


def test_one_field_at_two_places_is_two_channels():
    assert read(sites("wing", "7s").query("_field == 'flow'")).channels == ("north", "south")


def test_a_number_may_be_a_key():
    frame = sites("cpu").assign(cpu=lambda frame: (frame["cpu"] == "south").astype(int))
    assert read(frame).channels == ("flow 0", "heat 0", "flow 1", "heat 1")


def test_a_batch_or_a_remark_is_no_key(caplog):
    frame = sites().query("site == 'north'")
    frame = frame.assign(batch=np.where(frame["time"].dt.minute < 20, "a", "b"), comment=["x", "y"] * 50)
    assert read(frame).channels == ("flow", "heat")
    assert not caplog.records


def test_a_key_that_is_not_used_is_refused():
    assert "--series 'site'" in refusal(sites(lag="7s"), tag="_field")
    assert len(read(sites(), tag="site,_field").channels) == 4


def test_a_model_finds_its_channels_where_a_key_is_constant():
    table = read(sites().query("site == 'south'"), ["flow south", "heat south", "flow north"])
    assert table.values[:, 0].min() > 100


def test_only_a_tag_of_few_whole_numbers_is_taken_for_labels():
    frame = plant().rename(columns={"heat": "y"}).assign(fault=[0, 1] * 25)
    assert read(frame.melt("time", var_name="tag")).channels == ("flow", "y")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Validity", 1, 0), ("IsGood", True, False), ("Quality", 192, 24), ("Status", "Good", "BadTimeout")],
)
def test_readings_marked_invalid_are_missing(tmp_path, caplog, name, good, bad):
    long = plant().melt("time", var_name="tag").assign(**{name: [good] * 97 + [bad] * 3})
    path = written(tmp_path, long.to_csv(index=False))
    assert np.isnan(read(path).values).sum(axis=0).tolist() == [0, 3]
    assert f"3 values marked invalid as missing; --ignore '{name}'" in caplog.text
    assert not np.isnan(read(path, ignore=name).values).any()


def test_a_wide_table_marks_the_channel_that_its_quality_is_named_after():
    frame = plant().assign(flow_quality=["Good"] * 48 + ["Bad"] * 2, air_quality=["Good", "Bad"] * 25)
    for channels in (None, ["flow", "heat"]):
        assert np.isnan(read(frame, channels).values).sum(axis=0).tolist() == [2, 0]


@pytest.mark.parametrize("slip", ["FLOW", "flow.", "ｆｌｏｗ"])
def test_a_tag_spelled_in_two_ways_is_refused(slip):
    long = plant().melt("time", var_name="tag")
    long.loc[3, "tag"] = slip
    assert f"'flow', '{slip}' may be one" in refusal(long)
    assert read(long, columns=["flow", slip]).channels == ("flow", slip)


def fleet(names, column, rows=50, lag="0s"):
    """Assets one below another, whose flows are about 50, 150 and so on."""
    parts = [plant(rows).assign(**{column: name}) for name in names]
    for number, part in enumerate(parts):
        part["flow"] += 100 * number
        part["time"] += number * pd.Timedelta(lag)
    return pd.concat(parts, ignore_index=True)


def flows(table):
    return {chunk.series: round(chunk.values[:, 0].mean(), -1) for chunk in table.chunks}


@pytest.mark.parametrize(
    ("column", "names", "lag"),
    [
        ("itemid", [40117, 40123], "0s"),
        ("WTG", [1, 2], "0s"),
        ("Pumpe", ["P1", "P2"], "7s"),
        ("unit", [3, 4], "0s"),
    ],
)
@pytest.mark.parametrize(("rows", "by_time"), [(50, True), (50, False), (1200, False)])
def test_interleaved_assets_are_series(tmp_path, column, names, lag, rows, by_time):
    frame = fleet(names, column, rows, lag)[[column, "time", "flow", "heat"]]
    path = written(tmp_path, (frame.sort_values("time") if by_time else frame).to_csv(index=False))
    table = read(path)
    assert (table.channels, table.plan.series) == (("flow", "heat"), column)
    assert flows(table) == dict(zip(map(str, names), (50, 150), strict=True))
    assert f"--series '{column}'" in refusal(path, channels=["flow", "heat"])


def test_two_columns_may_name_an_asset():
    frame = pd.concat([fleet(["a", "b"], "disk").assign(host=host) for host in ("north", "south")])
    assert flows(read(frame)) == {"a north": 50, "b north": 150, "a south": 50, "b south": 150}
    assert "--series 'host,disk'" in refusal(frame, series="host")


def test_modes_batches_and_fast_loggers_are_one_asset():
    frame = plant(600).assign(mode=["fill", "mix", "drain"] * 200, part_id=range(600), line=["a", "b"] * 300)
    assert not read(frame.assign(line=sorted(frame["line"]))).plan.fleet
    counts = np.random.default_rng(0).integers(0, 30, 600)
    fast = plant(600).assign(
        time=plant(60)["time"].repeat(10).to_numpy(), sample=[*range(10)] * 60, adc=counts
    )
    assert not read(fast).plan.fleet


@pytest.mark.parametrize("registers", [["Import", "Export"], [180, 280]])
@pytest.mark.parametrize("tag", [None, "Register"])
def test_a_serial_number_beside_the_key_is_no_reading(tmp_path, registers, tag):
    frame = (
        fleet(registers, "Register").drop(columns="heat").assign(Connection=990011223344556677, Meter=4711)
    )
    table = read(written(tmp_path, frame.to_csv(index=False)), tag=tag)
    assert table.channels == tuple(map(str, registers))
    np.testing.assert_array_equal(table.values[:, 0], plant()["flow"])


@pytest.mark.parametrize(
    "marks", [("flow_qc", "heat_qc"), ("Q_flow", "Q_heat"), ("Flag", "Flag"), ("flowQuality", "heat status")]
)
def test_quality_codes_beside_each_reading_are_no_channels(tmp_path, marks):
    frame = plant().assign(one=[8] * 49 + [5], other=8, air_quality=[1, 2] * 25)
    frame = frame[["time", "flow", "one", "heat", "other", "air_quality"]]
    names = ["time", "flow (l/s)", marks[0], "heat", marks[1], "air_quality"]
    table = read(written(tmp_path, frame.to_csv(index=False, header=names)))
    assert table.channels == ("flow (l/s)", "heat", "air_quality")


@pytest.mark.parametrize("by_time", [False, True])
def test_assets_with_no_column_to_name_them_are_refused(by_time):
    frame = fleet("ab", "site").drop(columns="site")
    frame = frame.sort_values("time", kind="stable") if by_time else frame
    assert "several assets" in refusal(frame)
    assert len(read(frame, tag="none")) == 100


def test_a_repeated_hour_and_times_of_day_are_one_asset():
    night = plant(150).assign(
        time=pd.date_range("2024-10-27 01:45", periods=150, freq="min", tz="Europe/Berlin")
    )
    assert len(read(night.assign(time=night["time"].dt.tz_localize(None)))) == 150
    days = plant(72, step="1h")
    assert len(read(days.assign(time=days["time"].dt.strftime("%H:%M")))) == 72


def scanned(keys, lag):
    """A logger goes round its assets every 15 minutes."""
    frame = fleet(keys, "adr", lag=lag).assign(heat=np.random.default_rng(1).normal(size=50 * len(keys)))
    frame["time"] += (frame.index % 50) * pd.Timedelta("14min")
    return frame.sort_values("time", kind="stable")


@pytest.mark.parametrize("lag", ["0s", "1s", "5min"])
def test_a_number_that_goes_round_with_the_readings_is_a_key(lag):
    frame = scanned([11, 12, 13], lag).assign(a=lambda frame: frame["flow"] / 2)
    assert flows(read(frame[["time", "flow", "a", "heat", "adr"]])) == {"11": 50, "12": 150, "13": 250}
    wide = frame.assign(b=frame["a"], c=frame["a"])[["time", "flow", "a", "b", "adr", "heat", "c"]]
    assert read(wide).plan.series == "adr"
    assert read(frame[["time", "adr", "flow"]]).channels == ("11", "12", "13")


def test_keys_may_be_fractions_or_several_bare_numbers():
    assert read(scanned([0.5, 1.5], "0s").drop(columns="heat")).channels == ("0.5", "1.5")
    frame = pd.concat([fleet([40001, 40002], "Reg").assign(Dev=device) for device in (1, 2)])
    assert read(frame.drop(columns="heat")).channels == ("1 40001", "1 40002", "2 40001", "2 40002")


def test_assets_take_turns_in_a_table_with_no_time():
    frame = scanned([1, 2], "0s").drop(columns="time").rename(columns={"adr": "unit"})
    assert flows(read(frame)) == {"1": 50, "2": 150}


def test_numbered_sensors_and_the_calendar_are_no_keys():
    counts = np.random.default_rng(0).integers(0, 20, (2, 300))
    frame = plant(300, step="1D").assign(sensor_1=counts[0], pump2=counts[1] % 2, dow=np.arange(300) % 7)
    frame[["flow", "heat"]] += 100 * np.isin(frame[["dow"]], (1, 4))
    assert read(frame).channels == ("flow", "heat", "sensor_1", "pump2", "dow")


def test_a_quality_may_precede_its_channels_name_or_rate_the_whole_row():
    frame = plant().assign(**{"Quality heat": ["Good"] * 48 + ["Bad"] * 2})
    assert np.isnan(read(frame).values).sum(axis=0).tolist() == [0, 2]
    assert np.isnan(read(plant().assign(Quality=[192] * 47 + [0] * 3)).values).sum(axis=0).tolist() == [3, 3]
