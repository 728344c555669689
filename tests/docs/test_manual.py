"""The examples in the README and docs run as written, with training cut short, and their links hold."""

import io
import re
import shlex
import tomllib

import pytest

import tsad
from tests.conftest import ROOT
from tsad.training.recipe import load_recipe

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    """Each line's `tsad` command, and whether it reads a pipe. A cluster needs other machines."""
    for line in block.splitlines():
        feed, _, command = line.rpartition("| ")
        words = shlex.split(command, comments=True)
        if words[:1] == ["tsad"] and "--scheduler" not in words:
            yield words[1:], bool(feed)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, desk, cli, monkeypatch):
    names = {"tsad": tsad, "rows": desk}
    for language, block in blocks(page):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            load_recipe("default", [tomllib.loads(block)])
        elif language == "sh":
            for arguments, piped in commands(block):
                if piped:
                    feed = io.BytesIO(desk.to_csv(index=False).encode())
                    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(feed))
                outcome = cli(*arguments)
                assert outcome.status == 0, (arguments, outcome.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/python-api.md").read_text()
    assert [name for name in tsad.__all__ if not re.search(rf"`{name}\b", text)] == []
