import json
import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import timed, waves
from tsad.errors import log


@pytest.fixture
def brief(tmp_path):
    (tmp_path / "brief.toml").write_text("[trainer]\nepochs = 2\nbatches = 8\n")
    return "--config", tmp_path / "brief.toml"


def test_train_export_calibrate_and_inspect(cli, tmp_path, brief):
    data, model = tmp_path / "data.csv", tmp_path / "model.tsad"
    timed(waves(900)).to_csv(data, index=False)
    trained = cli("train", data, "--out", model, "--preset", "fast", "--window", "40min", *brief)
    assert (trained.status, "cycle of 40" in trained.out) == (0, True)
    assert cli("export", f"{model}.run", "--out", tmp_path / "again").status == 0
    assert cli("calibrate", model, data, "--out", tmp_path / "loose", "--false-alarm-rate", 0.1).status == 0
    first, again, loose = (
        json.loads(cli("inspect", tmp_path / name, "--json").out) for name in (model, "again", "loose")
    )
    assert first == again
    assert loose["threshold"] < first["threshold"]
    assert "is an input" in cli("train", data, "--out", data).refusal
    assert "is an input" in cli("calibrate", model, data, "--out", model).refusal


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ("", [], "data.csv"),
        ("a,b\n", [], "data.csv"),
        ("a,b\n1,2\n3,5\n", [], "too short"),
        ("a,b\n1,2\n", ["--label", "bad"], "'bad'"),
        ("a,b\n1,2\n", ["--preset", "best"], "default, fast, live, paper"),
        ("a,b\n1,2\n", ["--false-alarm-rate", "7"], "--false-alarm-rate"),
        ("a,b\n1,2\n", ["--device", "cuda:99"], "--device cpu"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(cli, tmp_path, content, flags, words):
    (tmp_path / "data.csv").write_text(content)
    assert words in cli("train", tmp_path / "data.csv", "--out", tmp_path / "model", *flags).refusal
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_a_command_leaves_logging_as_it_found_it(cli):
    cli("--version")
    assert (log.level, log.handlers) == (logging.NOTSET, [])


def test_help_imports_nothing_heavy():
    program = "import sys, tsad.cli\ntry: tsad.cli.main(['--help'])\nfinally: print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "calibrate" in printed
    assert not {"numpy", "pandas", "torch", "pydantic", "pyarrow"} & set(printed.split())


def test_a_pump_model_scores_in_a_new_process(cli, public_data, tmp_path, brief):
    model, result, later = tmp_path / "pump.tsad", tmp_path / "scores.csv", public_data / "skab/valve1/0.csv"
    normal = public_data / "skab/anomaly-free/anomaly-free.csv"
    assert cli("train", normal, "--out", model, "--max-train-rows", 2500, *brief).status == 0
    subprocess.run([sys.executable, "-m", "tsad", "score", model, later, "--out", result], check=True)
    score = pd.read_csv(result)["score"]
    assert len(score) == len(pd.read_csv(later, sep=";"))
    assert np.isfinite(score).all()


def test_every_export_trains_and_scores(cli, public_data, tmp_path):
    """Without a run folder, whose logs and plots would take half of the time."""
    paths = sorted((public_data / "exports").iterdir())
    assert len(paths) == 8
    for path in paths:
        model, result = tmp_path / "model", tmp_path / "scores.parquet"
        tsad.train(path, out=model, preset="fast", config={"trainer": {"epochs": 1, "batches": 1}})
        assert cli("score", model, path, "--out", result).status == 0
        assert pd.read_parquet(result)["score"].notna().mean() > 0.9, path.name
