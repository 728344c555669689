"""A remedy is a flag on the command line, and a keyword in Python."""

import pickle

import pytest

import tsad
from tsad.errors import log, on_command_line


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("try --resample or a longer --max-gap", "try resample= or a longer max_gap="),
        ("--max-gap joins them", "max_gap= joins them"),
        (
            "--to 2024-03-15 08:30 is before --from 17; swap",
            'end="2024-03-15 08:30" is before start=17; swap',
        ),
        ("pass --missing -999.9", "pass missing=-999.9"),
        ("use --resample 1min.", 'use resample="1min".'),
        ("pass --decimal , or --decimal .", 'pass decimal="," or decimal="."'),
        ("pass --series COL, or --time none to go on", 'pass series=COL, or time="none" to go on'),
        ("pass --series site,line; or --zone 'Mars'", "pass series=\"site,line\"; or zone='Mars'"),
        ("train without --resume, or drop --no-faults", "train without resume=True, or drop faults=False"),
        ("use `tsad calibrate MODEL DATA --out MODEL2`", "use `tsad.calibrate(MODEL, DATA, out=MODEL2)`"),
        ("see `tsad report`, or run `tsad doctor`", "see `tsad.write_report`, or run `tsad doctor`"),
        ("--old.csv, a--b.csv: the file's 'flow --raw'", "--old.csv, a--b.csv: the file's 'flow --raw'"),
    ],
)
def test_errors_and_warnings_are_worded_for_their_reader(caplog, written, in_python):
    error = pickle.loads(pickle.dumps(tsad.TsadError(written)))
    log.warning(written)
    assert str(error) == caplog.messages[-1] == str(tsad.TsadError(in_python)) == in_python
    with on_command_line():
        log.warning(written)
        assert str(error) == caplog.messages[-1] == written


def test_one_mistake_in_both_places(cli):
    assert "--chunk-rows must" in cli("score", "m", "in", "--out", "out", "--chunk-rows", 0).refusal
    with pytest.raises(tsad.TsadError, match="chunk_rows= must"):
        tsad.score("m", "in", out="out", chunk_rows=0)
