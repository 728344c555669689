"""A file that is read by a cached plan gives what the reader gives, and any other is left to the reader."""

import numpy as np
import pandas as pd
import pytest

from tests.series import timed, waves
from tsad.archive.plan_cache import CachedPlan
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions


def frame(seed=2):
    return timed(waves(200, seed=seed), start=f"2024-01-0{seed}")


def zoned(table, zone="Europe/Rome"):
    return table.assign(time=table["time"].dt.tz_localize(zone))


def with_cell(table, column, value):
    return table.assign(**{column: table[column].mask(table.index == 50, value)})


def saved(table, path):
    table.to_parquet(path)
    return path


def read_usually(path, options):
    recording = open_recording(path, options, channels=("a", "b", "c"))
    return recording.plan, *recording.chunks()


def cached_plan_of(table, folder, **reading):
    options = ReadOptions.of(**reading)
    plan, chunk, *_ = read_usually(saved(table, folder / "first.parquet"), options)
    return CachedPlan.of(plan, chunk, options)


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table[:21],
        lambda table: table[["c", "a", "time", "b"]],
        lambda table: table.set_index("time"),
        lambda table: table.assign(time=table["time"].dt.as_unit("ms")),
        lambda table: table.astype({"a": "float32", "b": "int16"}),
        lambda table: with_cell(table, "a", np.nan).assign(b=np.nan),
    ],
)
def test_a_like_file_is_read_as_usual(tmp_path, change, zone):
    path = saved(change(zoned(frame(), zone)), tmp_path / "next.parquet")
    chunk = cached_plan_of(zoned(frame(1), zone), tmp_path).read(path)
    _, usual = read_usually(path, ReadOptions())
    np.testing.assert_equal(vars(chunk), vars(usual))
    assert (chunk.values.dtype, chunk.time.dtype) == (usual.values.dtype, usual.time.dtype)


@pytest.mark.parametrize(
    "change",
    [
        zoned,
        lambda table: table[:0],
        lambda table: table[:20],
        lambda table: table[::2].reset_index(drop=True),
        lambda table: table[::-1].reset_index(drop=True),
        lambda table: table.drop(index=70).reset_index(drop=True),
        lambda table: table.drop(columns="b"),
        lambda table: table.assign(**{"c valid": 0}),
        lambda table: table.astype({"a": str}),
        lambda table: table.astype({"time": str}),
        lambda table: with_cell(table, "time", pd.NaT),
        lambda table: with_cell(table, "a", np.inf),
        lambda table: with_cell(table, "c", -9999),
    ],
)
def test_an_unlike_file_is_left_to_the_reader(tmp_path, change):
    assert cached_plan_of(frame(1), tmp_path).read(saved(change(frame()), tmp_path / "next.parquet")) is None


@pytest.mark.parametrize("zone", [None, "UTC", "+02:00"])
@pytest.mark.parametrize(
    "written",
    [
        lambda time: time.dt.as_unit("s").astype("int64"),
        lambda time: time.dt.as_unit("ms").astype("int64"),
        lambda time: time.astype(str),
        lambda time: time.dt.tz_localize("UTC").astype(str),
        lambda time: time.dt.tz_localize("+02:00").astype(str),
    ],
)
def test_times_written_otherwise_lend_no_zone_to_the_next_file(tmp_path, written, zone):
    cached = cached_plan_of(frame(1).assign(time=written(frame(1)["time"])), tmp_path)
    path = saved(zoned(frame(), zone), tmp_path / "next.parquet")
    if cached and (chunk := cached.read(path)):
        np.testing.assert_equal(vars(chunk), vars(read_usually(path, ReadOptions())[1]))


def test_what_is_not_whole_parquet_is_left_to_the_reader(tmp_path):
    cached = cached_plan_of(frame(1), tmp_path)
    frame().to_csv(tmp_path / "text.csv")
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "first.parquet").read_bytes()[:-100])
    assert [cached.read(tmp_path / name) for name in ("text.csv", "cut.parquet", "absent")] == [None] * 3


@pytest.mark.parametrize(
    "reading", [{"missing": "0"}, {"zone": "UTC"}, {"end": "2024-01-02"}, {"series": "folder"}]
)
def test_options_that_change_the_rows_allow_no_cached_plan(tmp_path, reading):
    assert cached_plan_of(frame(1), tmp_path, **reading) is None
