"""What each release saved must open, whole, in this one. These fixtures are never made again."""

import json
import re
import shutil

import pandas as pd
import pytest

import tsad
from tests import interface
from tests.conftest import ROOT
from tests.released import assert_same_but_for_rules
from tests.series import assert_agree
from tsad.io.options import ReadArguments
from tsad.members.registry import MEMBERS
from tsad.training.recipe import Recipe


@pytest.fixture(params=sorted((ROOT / "tests/fixtures").glob("format-*")), ids=lambda folder: folder.name)
def saved(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "saved")


def rows(saved):
    return pd.read_csv(saved / "rows.csv", parse_dates=["time"])


def expected(saved):
    return pd.read_parquet(saved / "scores.parquet")


def assert_same_scores(ours, theirs, threshold):
    check = assert_agree if "reason" in theirs else assert_same_but_for_rules
    check(ours["score"], theirs["score"], threshold)


def test_a_model_and_a_run_folder_give_the_scores_they_gave(saved):
    for model in (tsad.load(saved / "model.tsad"), tsad.export(saved / "run")):
        scores = model.score(rows(saved))
        assert_same_scores(scores, expected(saved), model.threshold)
        assert scores["anomaly"].equals(expected(saved)["anomaly"])


def test_a_stream_goes_on_from_its_state(saved):
    stream = tsad.Stream(saved / "model.tsad", state=saved / "model.state")
    rest = pd.concat([stream.push(rows(saved)[600:]), stream.finish()])
    assert len(rest) > len(rows(saved)) - 600
    assert_same_scores(rest, expected(saved)[-len(rest) :], tsad.load(saved / "model.tsad").threshold)


def test_dasrs_goes_on_from_its_states(saved):
    frame = rows(saved)
    whole = tsad.Dasrs(channels=4, low=-3, high=6, probation=100).update_many(
        frame.drop(columns="time").to_numpy()
    )[0]
    rest = tsad.Dasrs.load(saved / "dasrs.json").update_many(frame.drop(columns="time").to_numpy()[600:])[0]
    streamed = tsad.Stream(state=saved / "dasrs.state").push(frame[600:])["score"]
    assert rest.tolist() == streamed.tolist() == whole[600:].tolist()


def test_a_result_gives_events_and_a_report(saved):
    assert tsad.events(saved / "scores.parquet")["top_channel"][0] == "b"
    assert tsad.write_report(
        saved / "scores.parquet", data=saved / "rows.csv", out=saved / "report.html"
    ).exists()


def shown_names():
    """The words of the manual's examples, and those that it sets as code."""
    pages = "\n".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    return set(re.findall(r"--[\w-]+|\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", pages))))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/fixtures").rglob("interface.json")), ids=lambda path: path.parent.name
)
def test_the_released_names_that_the_manual_shows_are_still_there(path):
    released, signatures, shown = json.loads(path.read_text()), interface.signatures(), shown_names()
    for name, parameters in released["signatures"].items():
        if not shown.issuperset(name.split(".")):
            continue
        required = {key for key, _, default in parameters if "_empty" in default}
        for each in signatures[name]:  # gaining a default breaks no call
            if each[0] in required:
                each[2] = "<class 'inspect._empty'>"
        # A default may become None, which stands for the model's own value and is the old one in old models.
        today = [
            [key, kind] if default == "None" else [key, kind, default]
            for key, kind, default in signatures[name]
        ]
        assert all(each in today or each[:2] in today for each in parameters if each[0] in shown), name
        positional = [each for each in parameters if "POSITIONAL" in each[1]]
        assert signatures[name][: len(positional)] == positional, name
        added = [each for each in signatures[name] if each not in parameters and "VAR" not in each[1]]
        assert not parameters or all("_empty" not in default for _, _, default in added), name
    today = {
        "flags": interface.flags(),
        "recipe": interface.recipe_keys(Recipe, MEMBERS),
        "reading": {"keywords": ReadArguments.__annotations__},
    }
    for part, tables in today.items():
        for name, keys in released[part].items():
            assert name not in shown or shown & set(keys) <= set(tables[name]), name


def test_every_name_and_flag_that_the_manual_shows_is_there():
    pages = "\n".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    assert set(re.findall(r"(?<![\w./])tsad\.(?!service\b|env\b)(\w+)", pages)) <= set(tsad.__all__)
    flags = interface.flags()
    for command, words in re.findall(
        r"(?m)(?:^ *|[$|] |`)tsad ([a-z]+)( -[^`\n|#]*|(?: [^`\n|#]*)? --[^`\n|#]*)", pages
    ):
        assert set(re.findall(r"(?<= )--[\w-]+", words)) <= set(flags[command]), (command, words)
    assert set(re.findall(r"`(--[\w-]+)", pages)) <= {flag for own in flags.values() for flag in own}
