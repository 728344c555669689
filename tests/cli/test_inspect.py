import json
import subprocess
import sys

import pandas as pd
import pytest

import tsad
from tests import interface
from tests.io.reading.files import assert_reads_as, plant, read, written
from tsad.io.arguments import flag_of
from tsad.io.options import ReadArguments


@pytest.fixture
def export(tmp_path):
    frame = plant(100).drop(range(40, 60)).assign(operator="Ada")
    frame.loc[3, "flow"] = -9999
    return written(tmp_path, frame.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"))


def test_inspect_shows_what_was_understood(cli, export):
    outcome = cli("inspect", export)
    for words in ["semicolon", "day first", "1min", "the longest 21min", "operator (text)", "heat"]:
        assert words in outcome.out
    assert "--missing -9999" in outcome.err


def test_json_and_the_api_agree(cli, export):
    found = json.loads(cli("inspect", export, "--json", "--missing", "-9999").out)
    assert found == tsad.inspect(export, missing=-9999)
    assert (found["rows"], found["channels"], found["missing"], found["gaps"]) == (80, ["flow", "heat"], 1, 1)
    assert (found["start"], found["step_seconds"]) == ("2024-03-14T06:00:00", 60)


@pytest.mark.parametrize("name", ["clean.csv", "clean.parquet"])
def test_the_clean_table_reads_as_the_export(cli, export, tmp_path, name):
    assert cli("inspect", export, "--out", tmp_path / name).status == 0
    clean = (
        pd.read_csv(tmp_path / name, parse_dates=["time"])
        if "csv" in name
        else pd.read_parquet(tmp_path / name)
    )
    assert_reads_as(read(export), clean)


def test_mistakes_get_one_line(cli, export, tmp_path):
    assert "is an input" in cli("inspect", export, "--out", export).refusal
    assert ".csv or .parquet" in cli("inspect", export, "--out", tmp_path / "a.xls").refusal
    assert "no such file" in cli("inspect", tmp_path / "nowhere.csv").refusal


def test_every_reading_option_has_a_flag():
    assert set(map(flag_of, ReadArguments.__annotations__)) <= set(interface.flags()["inspect"])


def test_inspecting_data_needs_no_torch(export):
    code = "import sys, tsad; tsad.inspect(sys.argv[1]); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, export], check=False).returncode == 0
