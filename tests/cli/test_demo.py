import re


def test_the_demo_finds_and_blames_every_fault_and_ends_with_a_report(cli, tmp_path):
    outcome = cli("demo", "--out", tmp_path)
    assert outcome.status == 0
    planted_and_blamed = re.findall(r"(\w+) +\d{4}-\d\d-\d\d \d\d:\d\d +yes +(\w+)", outcome.out)
    assert len(planted_and_blamed) == 6
    assert all(planted == blamed for planted, blamed in planted_and_blamed)
    assert "Found 6 of 6" in outcome.out
    assert (tmp_path / "report.html").exists()
