from pathlib import Path

import pandas as pd
import pytest

from tsad import TsadError
from tsad.io.feedback import Feedback


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def marked(names, given):
    """The given files that a verdict on the first of these names is about."""
    verdicts = ["normal"] + [""] * (len(names) - 1)
    table, paths = (
        pd.DataFrame({"start": 1, "end": 5, "verdict": verdicts, "file": names}),
        [*map(Path, given)],
    )
    feedback = Feedback.read(table, None).among(paths)
    return [path.as_posix() for path in paths if feedback.marked("normal", (path,)).starts]


@pytest.mark.parametrize(
    ("names", "given", "meant"),
    [
        (["A/day.csv"], ["P/A/day.csv", "P/B/day.csv", "P/BA/day.csv"], ["P/A/day.csv"]),
        (["day.csv"], ["P/A/day.csv", "P/day.csv"], ["P/day.csv"]),
        (["A/day.csv"], ["moved/day.csv", "moved/night.csv"], ["moved/day.csv"]),
        (["A/day.csv"], ["B/day.csv", "C/day.csv"], []),
        (["A/day.csv", "B/day.csv"], ["B/day.csv"], []),
        ([""], ["A/day.csv", "B/day.csv"], ["A/day.csv", "B/day.csv"]),
    ],
)
def test_a_name_means_one_file(names, given, meant):
    assert marked(names, given) == meant


def test_a_file_that_is_still_there_has_not_moved():
    Path("A").mkdir()
    Path("A/day.csv").touch()
    assert marked(["A/day.csv"], ["B/day.csv"]) == []


def test_a_name_that_could_be_either_file_is_refused():
    with pytest.raises(TsadError, match="write its folder too"):
        marked(["day.csv"], ["A/day.csv", "B/day.csv"])
