import re


def test_the_demo_finds_and_attributes_every_fault_and_ends_with_a_report(cli, tmp_path):
    outcome = cli("demo", "--out", tmp_path)
    assert outcome.status == 0
    planted_and_named = re.findall(r"(\w+) +\d{4}-\d\d-\d\d \d\d:\d\d +yes +(\w+)", outcome.out)
    assert len(planted_and_named) == 6
    assert all(planted == named for planted, named in planted_and_named)
    assert "Found 6 of 6" in outcome.out
    assert (tmp_path / "report.html").exists()
