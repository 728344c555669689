"""Formats that are read through their own libraries, Prometheus's JSON, and partitioned folders."""

import datetime
import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

import tsad
from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # which wfdb uses

FRAME = plant(600, step="1s")
START = FRAME["time"][0].to_pydatetime()
FLOW, HEAT = FRAME["flow"].to_numpy(), FRAME["heat"].to_numpy()
EPOCH = FRAME["time"].to_numpy("datetime64[s]").astype(np.int64)


def tdms(folder, groups=None):
    nptdms = pytest.importorskip("nptdms")
    channels = []
    for group, waves in (groups or {"rig": {"flow": (FLOW, 1.0), "heat": (HEAT, 1.0)}}).items():
        for name, (values, step) in waves.items():
            about = {"wf_start_time": np.datetime64(START), "wf_increment": step, "unit_string": "bar"}
            channels.append(nptdms.ChannelObject(group, name, values, about))
    with nptdms.TdmsWriter(str(folder / "a.tdms")) as writer:
        writer.write_segment(channels)
    return folder / "a.tdms"


def edf(folder, heat=HEAT):
    edfio = pytest.importorskip("edfio")
    ranges = {"physical_range": (0, 100), "digital_range": (0, 10_000), "physical_dimension": "bar"}
    signals = [
        edfio.EdfSignal(values, len(values) / 600, label=name, **ranges)
        for name, values in (("flow", FLOW), ("heat", heat))
    ]
    recording = edfio.Recording(startdate=START.date())
    edfio.Edf(signals, recording=recording, starttime=START.time()).write(folder / "a.edf")
    return folder / "a.edf"


def wfdb(folder):
    scale = {"fmt": ["16"] * 2, "adc_gain": [100] * 2, "baseline": [0] * 2}
    pytest.importorskip("wfdb").wrsamp(
        "a",
        1,
        ["bar"] * 2,
        ["flow", "heat"],
        np.c_[FLOW, HEAT],
        base_datetime=START,
        write_dir=str(folder),
        **scale,
    )
    return folder / "a.hea"


def matlab(folder):
    run = {"time": EPOCH / 86_400 + 719_529, "flow": FLOW[:, None], "heat": HEAT, "rate": 1, "who": "me"}
    scipy.io.savemat(folder / "a.mat", {"run": run})
    return folder / "a.mat"


def new_matlab(folder):
    with pytest.importorskip("h5py").File(folder / "a.mat", "w", userblock_size=512) as file:
        file.update({"time": EPOCH[None] / 86_400 + 719_529, "flow": FLOW[None], "heat": HEAT[None]})
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return folder / "a.mat"


def hdf5(folder):
    with pytest.importorskip("h5py").File(folder / "a.h5", "w") as file:
        times = FRAME["time"].astype(str).to_numpy("S19")
        file.update({"run/time": times, "run/flow": FLOW, "run/heat": HEAT, "rate": 1})
    return folder / "a.h5"


def netcdf(folder, form="NETCDF4"):
    with pytest.importorskip("netCDF4").Dataset(folder / "a.nc", "w", format=form) as file:
        file.createDimension("obs", None)
        file.createDimension("depth", 1)
        file.createVariable("depth", "f8", ("depth",))[:] = 2
        time = file.createVariable("t", "f8", ("obs",))
        time.units, time[:] = "minutes since 2024-03-14 00:00", 360 + np.arange(600) / 60
        for name, values in (("flow", FLOW), ("heat", HEAT)):
            variable = file.createVariable(name, "i2", ("obs", "depth"), fill_value=-1)
            variable.scale_factor, variable[:] = 0.01, values[:, None]
    return folder / "a.nc"


def classic_netcdf(folder):
    return netcdf(folder, "NETCDF3_CLASSIC")


WRITERS = [tdms, edf, wfdb, matlab, new_matlab, hdf5, netcdf, classic_netcdf]


@pytest.mark.parametrize("write", WRITERS)
def test_a_signal_file_reads_as_its_table_in_blocks(tmp_path, monkeypatch, write):
    monkeypatch.setattr("tsad.io.formats.columnar.block_rows", lambda columns: 256)
    path = write(tmp_path)
    table = read(tmp_path)
    assert table.channels == ("flow", "heat")
    np.testing.assert_allclose(table.values, np.c_[FLOW, HEAT])
    np.testing.assert_array_equal(table.time, FRAME["time"])
    assert sum(map(len, pickle.loads(pickle.dumps(open_recording(path, ReadOptions()))).chunks())) == 600


@pytest.mark.parametrize("write", [edf, wfdb, matlab, hdf5, netcdf])
def test_a_damaged_signal_file_is_refused(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[: 20 if write is wfdb else 300])
    assert path.name in refusal(path)


def test_without_the_library_one_line_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nptdms", None)
    assert "pip install 'tspme-ad[formats]'" in refusal(written(tmp_path, b"TDSm" + bytes(40), "a.tdms"))


def test_a_slower_signal_is_held(tmp_path):
    for path in (
        edf(tmp_path, HEAT[::2]),
        tdms(tmp_path, {"rig": {"a": (FLOW, 1.0), "b": (HEAT[::2], 2.0)}}),
    ):
        table = read(path)
        np.testing.assert_allclose(table.values[:, 1], HEAT[::2].repeat(2))
        assert set(table.plan.units.values()) == {"bar"}


def test_one_of_several_groups_is_read_and_another_can_be_picked(tmp_path, caplog):
    caplog.set_level("INFO")
    assert "--sheet" in refusal(tdms(tmp_path, {"one": {"heat": (HEAT, 2.0)}, "two": {"flow": (FLOW, 1.0)}}))
    path = tdms(tmp_path, {"warm-up": {"heat": (HEAT[:99], 2.0)}, "test": {"flow": (FLOW, 1.0)}})
    assert read(path).channels == ("flow",)
    assert "--sheet picks another" in caplog.text
    assert (read(path, sheet="warm-up").channels, read(path, sheet="warm-up").plan.step) == (("heat",), 2)
    assert "'warm-up'" in refusal(path, sheet="cool-down")


def test_a_matrix_gives_a_channel_for_each_column_and_other_lengths_are_pointed_out(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "a.mat", {"axes": np.c_[FLOW, HEAT].T, "gains": np.ones(3)})
    table = read(tmp_path / "a.mat")
    assert table.channels == ("axes.0", "axes.1")
    np.testing.assert_array_equal(table.values, np.c_[FLOW, HEAT])
    assert "left out 'gains'" in caplog.text


def test_readings_of_another_length_must_be_chosen(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"flow": FLOW, "heat": HEAT, "slow": HEAT[::2]})
    assert "--sheet 'flow'" in refusal(path)
    assert [read(path, sheet=name).channels for name in ("flow", "slow")] == [("flow", "heat"), ("slow",)]


def test_a_stray_signal_file_among_tables_is_skipped(tmp_path):
    matlab(tmp_path)
    FRAME.to_csv(tmp_path / "b.csv", index=False)
    assert_reads_as(read(tmp_path), FRAME)


def prometheus(*metrics):
    values = [[int(time), str(flow)] for time, flow in zip(EPOCH, FLOW, strict=True)]
    result = [{"metric": metric, "values": values[number:]} for number, metric in enumerate(metrics)]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def test_prometheus_series_are_named_by_the_labels_that_tell_them_apart(tmp_path):
    metrics = [{"__name__": "load", "job": "plant", "cpu": cpu, "host": "a"} for cpu in ("0", "1")]
    path = written(tmp_path, prometheus(*metrics), "range.json")
    table = read(path)
    assert table.channels == ("load 0", "load 1")
    np.testing.assert_array_equal(table.values.T, [FLOW, [np.nan, *FLOW[1:]]])
    np.testing.assert_array_equal(table.time, FRAME["time"])
    assert tsad.inspect(path, series="cpu")["series"] == {"0": 600, "1": 599}
    assert read(written(tmp_path, prometheus({}))).channels == ("value",)
    assert "cut short" in refusal(written(tmp_path, prometheus({})[:500]))


def test_a_partition_key_names_the_series_and_is_no_channel(tmp_path):
    fleet = pd.concat([FRAME.assign(asset="pump 1/a"), FRAME[:100].assign(asset=None)])
    fleet.assign(day=datetime.date(2024, 3, 14)).to_parquet(
        tmp_path, partition_cols=["asset", "day"], index=False
    )
    for folder in ("_temporary", "asset=7"):
        (tmp_path / folder).mkdir()
        FRAME[:50].assign(asset=7).to_parquet(tmp_path / folder / "part.parquet")
    for data in (tmp_path, tmp_path / "**" / "*.parquet"):
        found = tsad.inspect(data, series="asset")
        assert found["series"] == {"7": 50, "(none)": 100, "pump 1/a": 600}
    assert found["channels"] == tsad.inspect(tmp_path)["channels"] == ["flow", "heat"]


def counted(folder, units, counts, form="NETCDF4", unit="K"):
    with pytest.importorskip("netCDF4").Dataset(folder / "a.nc", "w", format=form) as file:
        file.createDimension("time", len(counts))
        for name, values, about in (("time", np.array(counts), units), ("rain", FLOW[: len(counts)], unit)):
            variable = file.createVariable(name, values.dtype, ("time",))
            variable.units, variable[:] = about, values
    return folder / "a.nc"


@pytest.mark.parametrize(
    ("units", "counts", "second"),
    [
        ("nanoseconds since 1970-01-01", [17 * 10**17, 17 * 10**17 + 1], "2023-11-14T22:13:20.000000001"),
        ("months since 1990-01-01", [0, 1], "1990-02-01"),
        ("months since 1990-01-01", [0.5, 1.5], "1990-02-15"),
        ("years since 2000-07-01", [0, 1], "2001-07-01"),
        ("minutes since 2024-07-01 12:00:00 +02:00", [0, 1], "2024-07-01T10:01"),
        ("hours since 1-1-1 00:00:0.0", [17_067_066, 17_067_072], "1948-01-01"),
    ],
)
def test_cf_times(tmp_path, units, counts, second):
    table = read(counted(tmp_path, units, counts, unit="mm since midnight"))
    assert (table.time[1], table.channels) == (np.datetime64(second), ("rain",))


@pytest.mark.parametrize("write", [tdms, netcdf])
def test_times_that_are_utc_by_their_format_stay_so_under_a_zone(tmp_path, write):
    assert read(write(tmp_path), zone="Europe/Berlin").time[0] == np.datetime64(START)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_classic_netcdf_file_that_is_cut_short_is_refused(tmp_path, form):
    for path in (lambda: netcdf(tmp_path, form), lambda: counted(tmp_path, "s", np.arange(600.0), form)):
        whole = path().read_bytes()
        assert len(read(tmp_path / "a.nc")) == 600
        assert "cut short" in refusal(written(tmp_path, whole[:-8], "a.nc"))


def test_wfdb_differences_and_frames_keep_every_sample(tmp_path, monkeypatch):
    pytest.importorskip("wfdb")
    monkeypatch.setattr("tsad.io.formats.columnar.block_rows", lambda columns: 250)
    wave = (np.sin(np.arange(600) / 50) * 1000).astype(int)
    np.diff(wave, prepend=0).astype("i1").tofile(tmp_path / "a.dat")
    table = read(written(tmp_path, "a 1 250 600\na.dat 8 1/mV 12 0 0 0 0 ECG\n", "a.hea"))
    np.testing.assert_array_equal(table.values[:, 0], wave)
    np.c_[wave.reshape(-1, 4), np.arange(150)].astype("<i2").tofile(tmp_path / "b.dat")
    header = "b 2 125 150\nb.dat 16x4 1/mV 16 0 0 0 0 ECG\nb.dat 16 1/mmHg 16 0 0 0 0 ABP\n"
    table = read(written(tmp_path, header, "b.hea"))
    np.testing.assert_array_equal(table.values.T, [wave, np.arange(150).repeat(4)])
    assert table.plan.step == 1 / 500


def test_prometheus_histograms_warnings_and_errors(tmp_path):
    answer = json.loads(prometheus({"__name__": "load"})) | {"infos": ["might not be a counter"]}
    points = [[int(time), {"count": "3", "sum": "1.5"}] for time in EPOCH]
    answer["data"]["result"].append({"metric": {"__name__": "delay"}, "histograms": points})
    table = read(written(tmp_path, json.dumps(answer)))
    assert (table.channels, *table.values[0]) == (("load", "delay_count", "delay_sum"), FLOW[0], 3, 1.5)
    assert "no store" in refusal(written(tmp_path, json.dumps(answer | {"warnings": ["no store"]})))
    assert "partial" in refusal(written(tmp_path, json.dumps(answer | {"isPartial": True})))
    assert "too slow" in refusal(written(tmp_path, prometheus({}) + '{"status":"error","error":"too slow"}'))


def flux(field, tags, values):
    lines = ["#group,false,false,false", "#datatype,string,long,double", "#default,_result,,"]
    lines.append(",result,table,_time,_value,_field," + ",".join(tags))
    for time, value in zip(FRAME["time"], values, strict=True):
        lines.append(f",,0,{time.isoformat()}Z,{value},{field}," + ",".join(tags.values()))
    return "\r\n".join(lines) + "\r\n\r\n"


def test_influx_tables_may_each_have_their_own_tags(tmp_path):
    text = flux("flow", {"host": "a"}, FLOW) + flux("heat", {"cpu": "c0", "host": "a"}, HEAT)
    assert_reads_as(read(written(tmp_path, text)), FRAME)
    table = read(written(tmp_path, text + flux("heat", {"cpu": "c1", "host": "a"}, FLOW)))
    assert table.channels == ("flow", "heat c0", "heat c1")
    assert "error" in refusal(written(tmp_path, text + ",error,reference\r\n,out of memory,897\r\n"))
