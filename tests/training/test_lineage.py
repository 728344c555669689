import tsad
from tests.series import NO_NETWORKS, timed, waves


def test_a_model_records_its_files_dates_and_ancestors(tmp_path, cli):
    timed(waves(600)).to_csv(tmp_path / "january.csv", index=False)
    first = tsad.train(tmp_path / "january.csv", config=NO_NETWORKS, out=tmp_path / "first.tsad")
    second = tsad.calibrate(tmp_path / "first.tsad", timed(waves(400, seed=1), start="2024-02-01"))
    third = tsad.calibrate(second, waves(400, seed=2), out=tmp_path / "third.tsad")

    digests = tuple(each.describe()["digest"] for each in (second, first))
    assert third._fitted.provenance.ancestors == digests
    assert first.describe()["parent"] is None
    shown = cli("inspect", tmp_path / "third.tsad").out
    assert "600 rows of january.csv, 2024-01-01 00:00:00 to 2024-01-01 09:59:00" in shown
    assert "400 rows, 2024-02-01" in shown
    assert f"child of {digests[0][:12]}" in shown
