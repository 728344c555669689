"""A job replaces nothing of its user's, and publishes nothing that its input does not bear out."""

import os

import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, faulty, fleet, write
from tsad.archive.tasks import ScoreTask


@pytest.fixture
def meanwhile(monkeypatch):
    """Sets what happens after a file is scored, and before its result is published."""
    run = ScoreTask.run

    def arrange(happen):
        monkeypatch.setattr(ScoreTask, "run", lambda *arguments: (run(*arguments), happen())[0])

    return arrange


@pytest.mark.parametrize("was_a_result", [False, True])
@pytest.mark.parametrize("is_table", [False, True])
def test_a_file_of_the_users_is_not_replaced(cli, model_path, tmp_path, was_a_result, is_table):
    data, own = write(faulty(300), tmp_path / "pump.csv"), tmp_path / "pump.parquet"
    if was_a_result:
        assert cli("score", model_path, data, "--out", tmp_path).status == 0
    write(faulty(50), own) if is_table else own.write_text("my notes")
    before = own.read_bytes(), sorted(tmp_path.iterdir())
    assert "pump.parquet is not a result" in cli("score", model_path, data, "--out", tmp_path).refusal
    assert (own.read_bytes(), sorted(tmp_path.iterdir())) == before
    assert cli("score", model_path, data, "--out", own).status == 0


def test_nor_is_one_that_appears_during_the_job(model, tmp_path, meanwhile):
    data, own = write(faulty(300), tmp_path / "pump.csv"), tmp_path / "out/pump.parquet"
    meanwhile(lambda: own.write_text("my notes"))
    assert "is not a result" in tsad.score(model, data, out=own.parent).failed[data]
    assert own.read_text() == "my notes"


def test_another_inputs_result_is_never_replaced(model, tmp_path, monkeypatch):
    out = tmp_path / "out"
    for rows in (300, 400):
        monkeypatch.chdir(write(faulty(rows), tmp_path / "north/day.csv").parent)
        tsad.score(model, "day.csv", out=out)
    monkeypatch.chdir(write(faulty(300), tmp_path / "south/day.csv").parent)
    for _ in range(2):
        with pytest.raises(tsad.TsadError, match=r"holds the result of .*north.day\.csv"):
            tsad.score(model, "day.csv", out=out)
        assert len(pd.read_parquet(out / "day.parquet")) == 400
        (out / ".tsad/manifest.jsonl").unlink(missing_ok=True)  # the result itself knows its input


CHANGES = {
    "truncated": lambda text: text[: len(text) // 2],
    "one digit": lambda text: text[:200_000] + text[200_000:].replace("7", "8", 1),
    "longer": lambda text: faulty(9000, seed=2).to_csv(index=False),
}


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_an_input_that_is_rewritten_gets_no_result(model, tmp_path, meanwhile, change, continuous):
    data = write(faulty(6000), tmp_path / "pump.csv")
    meanwhile(lambda: data.write_text(CHANGES[change](data.read_text())))
    with pytest.raises(tsad.TsadError, match=r"pump\.csv: it changed while it was being read"):
        tsad.score(model, data, out=tmp_path / "scores.csv", continuous=continuous)
    assert list(tmp_path.iterdir()) == [data]


def test_an_input_that_grows_is_scored_as_far_as_it_went(model, tmp_path, meanwhile):
    frame = faulty(6000)
    data = write(frame[:5000], tmp_path / "pump.csv")
    meanwhile(lambda: write(frame[5000:], data, mode="a", header=False))
    assert tsad.score(model, data, out=tmp_path / "out").files["rows"].tolist() == [5000]
    assert tsad.score(model, data, out=tmp_path / "out").files["rows"].tolist() == [6000]


@pytest.mark.parametrize("name", ["res.xlsx", "res.JSON", "res.csv.gz", "res.tsv"])
def test_the_name_of_a_file_makes_no_folder(cli, model_path, tmp_path, name):
    data = write(faulty(300), tmp_path / "pump.csv")
    assert ".csv or .parquet" in cli("score", model_path, data, "--out", tmp_path / name).refusal
    assert list(tmp_path.iterdir()) == [data]
    assert cli("score", model_path, data, "--out", tmp_path / "run.v2").status == 0


def test_file_names_need_not_be_utf_8(cli, model, model_path, tmp_path):
    good, bad = (tmp_path / "in" / os.fsdecode(name) for name in (b"k\xfchler.csv", b"l\xfcfter.csv"))
    write(faulty(1200), good)
    write(faulty(300).drop(columns="b"), bad)
    arguments = "score", model_path, good.parent, "--out", tmp_path / "out", "--events", tmp_path / "e.csv"
    for words in ("1 scored", "1 skipped"):
        done = cli(*arguments)
        assert words in done.out
        assert r"l\xfcfter.csv: no column" in done.err
    assert set(pd.read_csv(tmp_path / "e.csv")["file"]) == {r"k\xfchler.csv"}
    with (tmp_path / "out" / f"{good.stem}.parquet").open("rb") as result:
        assert_same_scores(pd.read_parquet(result), model.score(good))


@pytest.mark.parametrize("continuous", [False, True])
def test_a_blank_series_costs_only_its_row(fleet_model, tmp_path, caplog, continuous):
    frame = fleet(600)
    frame.loc[701, "unit"] = None
    tsad.score(
        fleet_model, write(frame, tmp_path / "in.csv"), out=tmp_path / "o.parquet", continuous=continuous
    )
    scores = pd.read_parquet(tmp_path / "o.parquet")
    assert pd.isna(scores["score"][701])
    assert_same_scores(scores.drop(701).reset_index(drop=True), fleet_model.score(frame.drop(701)))
    assert "series is blank" in caplog.text
