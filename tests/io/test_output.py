import csv

import pandas as pd
import pytest

from tests.io.reading.files import read, written
from tsad.errors import TsadError
from tsad.io.output import atomic, check_output, unescape, write_table


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = written(tmp_path, "old")

    def fail():
        with atomic(path) as temporary:
            temporary.write_text("half")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        fail()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_an_input_is_not_overwritten_under_any_name(tmp_path):
    path = written(tmp_path, "old")
    (tmp_path / "link.csv").symlink_to(path)
    for target, words in [
        (tmp_path / "link.csv", "is an input"),
        (tmp_path, "a folder"),
        (path / "x", "not a folder"),
    ]:
        with pytest.raises(TsadError, match=words):
            check_output(target, [path])


def test_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", " =x", "\t=x", "'=x", 'a;=b,"c"', "plain"]
    write_table(pd.DataFrame({"=name": -1.5, "text": texts}), tmp_path / "new" / "a.csv")
    with (tmp_path / "new" / "a.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert (header[0], rows[0][0]) == ("'=name", "-1.5")
    assert not any(row[1].lstrip().startswith(tuple("=+-@")) for row in rows)
    assert [unescape(row[1]) for row in rows] == texts
    assert read(tmp_path / "new" / "a.csv").channels == ("=name",)
