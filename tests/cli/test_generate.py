import pandas as pd
import pytest

import tsad


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_written_in_chunks_holds_what_python_returns(cli, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("tsad.api.generate._CHUNK_VALUES", 1)
    path = tmp_path / f"plant.{suffix}"
    assert cli("generate", "--out", path, "--rows", 11_000, "--channels", 2, "--first-row", 70).status == 0
    written = pd.read_csv(path, parse_dates=["time"]) if suffix == "csv" else pd.read_parquet(path)
    expected = tsad.generate(rows=11_070, channels=2)[70:].reset_index(drop=True)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)


def test_no_faults_and_the_papers_set(cli, tmp_path):
    cli("generate", "--out", tmp_path / "a.csv", "--rows", 5000, "--no-faults")
    cli("generate", "--out", tmp_path / "b.csv", "--kind", "paper")
    assert not pd.read_csv(tmp_path / "a.csv")["label"].any()
    assert pd.read_csv(tmp_path / "b.csv").shape == (240, 41)


@pytest.mark.parametrize(
    "flags", [("--rows", 0), ("--channels", -1), ("--kind", "x"), ("--first-row", 5, "--kind", "paper")]
)
def test_mistakes_are_named(cli, tmp_path, flags):
    assert flags[0].strip("-") in cli("generate", "--out", tmp_path / "a.csv", *flags).refusal
    assert not list(tmp_path.iterdir())
