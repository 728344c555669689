from unittest import mock

import pandas as pd

import tsad
from tests.archive.recordings import assert_same_scores, faulty, fleet, write
from tsad.alarms.model import FittedModel


def test_small_files_share_a_pass_and_a_bad_one_fails_alone(model, tmp_path):
    files = [write(faulty(rows, seed=rows), tmp_path / "in" / f"{rows}.csv") for rows in (1100, 1300, 1500)]
    bad = write(faulty(300).drop(columns="b"), tmp_path / "in" / "1200.csv")
    with mock.patch.object(FittedModel, "_scored", autospec=True, side_effect=FittedModel._scored) as passes:
        job = tsad.score(model, tmp_path / "in", out=tmp_path / "out", workers=1)
    assert passes.call_count == 1
    assert list(job.failed) == [bad]
    for file in files:
        ours = pd.read_parquet(job.files.set_index("source")["result"][file])
        assert_same_scores(ours, model.score(file))


def test_each_file_of_a_fleet_keeps_its_own_rows(fleet_model, tmp_path):
    files = [write(fleet(rows), tmp_path / "in" / f"{rows}.parquet") for rows in (200, 300, 400, 500)]
    job = tsad.score(fleet_model, files, out=tmp_path / "out", series="unit", workers=1, chunk_rows=900)
    for file, result in zip(job.files["source"], job.files["result"], strict=True):
        assert_same_scores(pd.read_parquet(result), fleet_model.score(file, series="unit"))
