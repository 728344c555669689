"""The examples in the README and docs run as written, with training cut short, and their links hold."""

import io
import re
import shlex
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.conftest import ROOT
from tsad.training.recipe import load_recipe

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LIFE, EXTENDING, ONNX = (ROOT / f"docs/{name}.md" for name in ("life-cycle", "extending", "onnx"))


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block, rows):
    """Each line's `tsad` command, and its input: the file after `<`, or `rows`. A cluster is left out."""
    for line in block.splitlines():
        command, _, redirects = line.rpartition("| ")[2].partition(" < ")
        words = shlex.split(command, comments=True)
        if words[:1] == ["tsad"] and "--scheduler" not in words:
            feed = Path(redirects.split()[0]).read_text() if redirects else rows.to_csv(index=False)
            yield words[1:], feed.encode()


@pytest.fixture
def follow(desk, cli, monkeypatch):
    """Runs a page from top to bottom, and gives the names that it defined."""

    def run(page):
        names = {"tsad": tsad, "rows": desk}
        for language, block in blocks(page):
            if language == "python":
                exec(block, names)
            elif language == "toml":
                load_recipe("default", [tomllib.loads(block)])
            elif language == "sh":
                for arguments, feed in commands(block, desk):
                    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(feed)))
                    outcome = cli(*arguments)
                    assert outcome.status == 0, (arguments, outcome.err)
        return SimpleNamespace(**names)

    return run


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page not in (LIFE, EXTENDING, ONNX)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, follow):
    follow(page)


def test_a_live_alarm_is_corrected_as_the_life_cycle_says(follow):
    page = follow(LIFE)
    backtest = tsad.evaluate("past.parquet", failures="failures.csv", horizon="10min")
    assert backtest["median_lead_rows"] > 190
    assert backtest["false_events"] >= 2
    starts = pd.to_datetime(page.alarms["start"])
    assert {page.monday.index[700], page.tuesday.index[1000]} <= {*starts}
    assert not starts.between(*page.tuesday.index[[290, 330]]).any()
    for season in ("spring.csv", "summer.csv"):
        assert tsad.load("third.tsad").score(season)["anomaly"].mean() < 0.01


def test_the_onnx_page_reads_any_name_and_a_blank_among_whole_numbers(follow):
    page = follow(ONNX)
    Path("whole.csv").write_text("time,Bearing 1\n1970-01-01 00:00:00,3\n1970-01-01 00:01:00,\n")
    ((values, time),) = page.csv_blocks("whole.csv", ["Bearing 1"])
    np.testing.assert_array_equal(np.column_stack([time, values]), [[0, 3], [60, np.nan]])


def test_a_network_of_ones_own_finds_faults(follow):
    page = follow(EXTENDING)
    figures = tsad.evaluate(page.details["member.gru"], page.later)
    assert figures["auc_pr"] > 10 * figures["flag_all_auc_pr"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/python-api.md").read_text()
    assert [name for name in tsad.__all__ if not re.search(rf"`{name}\b", text)] == []
